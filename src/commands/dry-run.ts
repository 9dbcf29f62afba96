import type { Access } from '../audit/event.js';
import type { Patient } from '../context/patients.js';
import { toRefusal } from '../failure.js';
import type { PatientKey } from '../fhir/ownership/patient.js';
import { type Message, parseRequest } from '../fhir/request/parse.js';
import { type FhirRequest, isBundle } from '../fhir/request/request.js';
import type { Holder } from '../holder/holder.js';
import type { Runtime } from '../holder/request-scope.js';
import type { Exchange } from '../pipeline/exchange.js';
import { accessOf } from '../pipeline/record.js';
import { authorizeAndRebuild } from '../pipeline/stages.js';
import type { Caller } from '../policy/caller.js';
import { NOT_ASKED } from '../policy/decide.js';
import { guideInput } from '../policy/input.js';
import type { Policy } from '../policy/policy.js';
import { ANY_PATIENT } from '../policy/screen.js';
import { shapeInput } from '../policy/shapes.js';
import { PolicyTime } from '../policy/time-limit.js';
import { Refusal } from '../refusal.js';

export interface Scenario {
  readonly holder: Holder;
  readonly caller: Caller;
  readonly message: Message;
  readonly mitzPermits: boolean;
  /** The audit record, when a past request is explained. */
  readonly recorded?: Access;
}

export interface DryRun {
  readonly access: Access;
  /** Of the policy that allowed, or else of the first that had a say, in that policy's shape. */
  readonly input: object;
  readonly notes: readonly string[];
  readonly remedies: readonly string[];
}

/** Runs the proxy's own authorisation with a given answer of Mitz. It only reads, and forwards nothing. */
export async function dryRun(runtime: Runtime, scenario: Scenario): Promise<DryRun> {
  const { config } = runtime;
  const { caller, message, mitzPermits } = scenario;
  const request = parseRequest(message, scenario.holder.config.fhir.version, config.limits);
  if (isBundle(request)) {
    throw new Error('Each entry of a batch or transaction is decided as a lone request. Explain it as that.');
  }
  const notes = new Set<string>();
  const inputs = new Map<object, object>();
  const watched = (policy: Policy): Policy => ({
    ...policy,
    evaluate: (input, time) => {
      const verdict = policy.evaluate(input, time);
      // An object of its own, so that the record's reasons lead back to this input.
      const reasons = [...verdict.reasons];
      inputs.set(reasons, input);
      return { allow: verdict.allow, reasons };
    },
  });
  const holder: Holder = {
    ...scenario.holder,
    policies: scenario.holder.policies.map(watched),
    patients: {
      peek: () => undefined,
      find: (key) => lookUpPatient(scenario, key, notes),
      recordsOf: (patient) => scenario.holder.patients.recordsOf(patient),
    },
    mitz: { ask: async () => ({ permit: mitzPermits, cached: false }), probes: () => [] },
  };
  const policyTime = new PolicyTime(config.limits.policy_seconds);
  const scope = { runtime, holder, caller, limits: config.limits, tracing: {}, mitzAnswers: new Map(), policyTime };
  const exchange: Exchange = { sent: message, request };
  await authorizeAndRebuild(scope, request, exchange).catch((error: unknown) => {
    exchange.refusal = toRefusal(error);
  });
  const { refusal } = exchange;
  if (refusal && refusal.status >= 500) throw new Error(`${refusal.message} ${refusal.notes.reason ?? ''}`);
  const access = accessOf(exchange);
  const deciding = access.policies?.find(({ allow, mode }) => allow && mode === 'allow') ?? access.policies?.[0];
  const input = (deciding && inputs.get(deciding.reasons)) ?? unjudgedInput(scenario, request, access);
  if (JSON.stringify(input).match(new RegExp(`"(?:${ANY_PATIENT.id}|${ANY_PATIENT.bsn})"`))) {
    notes.add(`${ANY_PATIENT.id} and ${ANY_PATIENT.bsn} stand for an id and a BSN that were not looked up.`);
  }
  return { access, input, notes: [...notes], remedies: refusal ? remediesFor(refusal, scenario, access) : [] };
}

async function lookUpPatient({ holder, recorded }: Scenario, key: PatientKey, notes: Set<string>): Promise<Patient> {
  if (recorded?.patient?.id && recorded.patient.bsn) return { ...recorded.patient, known: true };
  return holder.patients.find(key).catch((error: unknown) => {
    if (!(error instanceof Refusal) || error.code !== 'lookup_unavailable') throw error;
    notes.add(`The patient could not be looked up (${error.notes.reason}), and is taken to be known here.`);
    return { id: key.id ?? ANY_PATIENT.id, bsn: key.bsn ?? ANY_PATIENT.bsn, known: true };
  });
}

/** What the first policy would have been given, had the request got that far. */
function unjudgedInput({ holder, caller, mitzPermits }: Scenario, request: FhirRequest, { patient }: Access): object {
  const qualifications = caller.properties.client_qualifications;
  const policy = holder.policies.find((candidate) => candidate.appliesTo(qualifications));
  const inputFor = guideInput(request, {
    holder: holder.config,
    subject: caller.properties,
    purpose: caller.purpose,
    patient,
  });
  return shapeInput(inputFor(policy?.capabilityChecked(request) ?? false, mitzPermits), policy?.input ?? 'gf');
}

function remediesFor({ code, notes }: Refusal, { holder, caller }: Scenario, access: Access): string[] {
  const { policies = [], mitz = [], request } = access;
  if (code === 'not_qualified') {
    const names = holder.policies.flatMap(({ name, mode }) => (mode === 'allow' ? name : []));
    return [`the token needs one of the scopes ${names.join(', ')}.`];
  }
  if (code === 'parameter_not_permitted')
    return [`leave the parameter out, or add it to the policy's permit_params. ${notes.detail}`];
  if (code === 'claim_missing') return [`the token needs more claims. ${notes.detail}`];
  if (code !== 'not_allowed') return [notes.detail ?? notes.reason ?? code];
  const granted = request?.id ? `${request.type}/${request.id}` : 'the patient';
  const advice = new Map([
    ['out_of_scope', 'the request must be one of the use case (docs/use-cases.md)'],
    ['resource_out_of_scope', 'the stored resource must be one that the use case reads (docs/use-cases.md)'],
    ['purpose_not_accepted', "the token's purpose of use must be one that the use case accepts, such as TREAT"],
    ['task_change_invalid', 'the update may only move the status of the Task forward (docs/use-cases.md)'],
    ['consent_missing', 'the patient must be known here by a BSN, and have given consent in Mitz'],
    [
      'grant_missing',
      `a grant in force must give ${granted} to URA ${caller.properties.subject_organization_id} (docs/grants.md)`,
    ],
  ]);
  const remedies = [
    ...mitz.flatMap(({ permit, category }) => (permit ? [] : `the patient must give consent in Mitz for ${category}.`)),
    ...policies.flatMap(({ name, mode, allow, reasons }) => {
      if (allow || mode === 'shadow' || reasons === NOT_ASKED.reasons) return [];
      const steps = reasons.map((reason) => advice.get(reason) ?? `${reason} must no longer hold`);
      return `for ${name}, ${steps.join('; ') || 'its rule allow must be true'}.`;
    }),
  ];
  return remedies.length > 0 ? remedies : [`the records at the FHIR server must change: ${notes.reason}.`];
}
