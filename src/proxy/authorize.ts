import type { Access } from '../audit/event.js';
import { LocalConsent } from '../context/local-consent.js';
import { missingMitzClaims } from '../context/mitz.js';
import { type Patient, PatientConflict } from '../context/patients.js';
import { flatten } from '../fhir/document.js';
import { narrowingParam } from '../fhir/naming.js';
import { readingBody } from '../fhir/parse.js';
import type { FhirRequest } from '../fhir/request.js';
import { type Decision, decide, judgeOf } from '../policy/decide.js';
import type { Facts } from '../policy/input.js';
import type { Need, Policy } from '../policy/policy.js';
import { refusalAfter, type Screening, screen } from '../policy/screen.js';
import type { Refusal } from '../refusal.js';
import { admit, namedPatient, selectsPatientData } from './admit.js';
import { Owners } from './owners.js';
import { tryShadows } from './shadow.js';
import { findTarget, newOwner, storedIdOf, type Target } from './target.js';
import type { Ask, Permit, Visit } from './visit.js';

/** Gathers the context, asks the policies, and notes all that in `access`. `owners` knows the rest of a transaction. */
export async function authorize(visit: Visit, ask: Ask, access: Access, owners = new Owners(visit)): Promise<Permit> {
  const { holder, caller } = visit;
  const { request } = ask;
  const named = namedPatient(visit, request);
  const key = named.owner.kind === 'patient' ? { id: named.owner.id, bsn: named.owner.bsn } : undefined;
  const cached = key && holder.patients.peek(key);
  access.patient = cached ? { id: cached.id, bsn: cached.bsn } : key;
  const policies = admit(visit, request, named.owner);
  const needs = (need: Need): boolean =>
    policies.some((policy) => policy.mode !== 'shadow' && policy.needs.includes(need));

  const subject =
    holder.directory && needs('directory') ? await holder.directory.complete(caller.properties) : caller.properties;
  let facts: Facts = { holder: holder.config, subject, patient: key };
  const screening = (): Screening => screen(policies, request, facts, missingMitzClaims(subject));
  const refuseIfHopeless = (): void => {
    const screened = screening();
    if (!screened.hopeless) return;
    note(access, screened.verdicts);
    throw refusalAfter(screened, 'no policy could allow it, whoever the patient is');
  };

  const fetches =
    (key && !cached) ||
    request.document ||
    storedIdOf(visit, request, named.owner) ||
    needs('grants') ||
    needs('local_consent');
  if (fetches) refuseIfHopeless();
  const resource = request.type && request.id && `${request.type}/${request.id}`;
  const local = new LocalConsent(holder, {
    holderUra: holder.config.ura,
    callerUra: subject.subject_organization_id,
    resource,
    now: Date.now(),
  });
  if (needs('grants')) {
    facts = { ...facts, grants: await local.grants() };
    access.grants = facts.grants;
    refuseIfHopeless();
  }
  // From here on a refusal may depend on the patient, so each one reads the same.
  const before = facts;
  const refuse = (reason: string): Refusal =>
    refusalAfter(screen(policies, request, before, missingMitzClaims(subject)), reason);

  const written = await readingBody(() => newOwner(request, owners));
  const target = await findTarget(visit, request, named.owner, written).catch((error: unknown) => {
    throw error instanceof PatientConflict ? refuse(error.message) : error;
  });
  const { patient } = target;
  access.patient = patient && { id: patient.id, bsn: patient.bsn };
  const isSelection = selectsPatientData(visit, request);
  if (isSelection && !patient?.known) throw refuse('the patient is not known here');
  facts = {
    ...facts,
    patient,
    grants: needs('grants') ? await local.grantsDespite(patient) : undefined,
    localConsent: needs('local_consent') ? await local.onRecordOf(patient) : undefined,
    content: needs('content') ? contentOf(request, target) : undefined,
  };
  Object.assign(access, { grants: facts.grants, local_consent: facts.localConsent });
  if (target.needsGrant && !facts.grants?.length) throw refuse('the owner cannot be told');

  const judge = judgeOf(request, facts);
  const decision = await decide(policies, judge, (policy) => askMitz(visit, policy, facts, patient, access));
  note(access, decision.verdicts);
  tryShadows(holder, policies, judge, decision.allow, access);
  if (!decision.allow) throw refuse(whyDenied(patient));

  const rule = holder.types.get(request.type ?? '');
  const narrowing = isSelection && !named.inRequest && rule && patient?.id && narrowingParam(rule, patient.id);
  const params = narrowing ? [...named.params, narrowing] : named.params;
  return { ...ask, patient, params, stored: target.stored };
}

/** The CapabilityStatement is public, so it takes no decision and hardly a parameter. */
export function permitMetadata({ request }: Ask): Permit {
  return {
    request,
    patient: undefined,
    params: request.params.filter(({ name }) => /^(?:mode|_summary|_pretty)$/.test(name)),
  };
}

async function askMitz(
  visit: Visit,
  policy: Policy,
  { subject }: Facts,
  patient: Patient | undefined,
  access: Access,
): Promise<boolean> {
  const { mitz } = visit.holder;
  if (!mitz || !patient?.known || !patient.bsn || missingMitzClaims(subject).length > 0) return false;
  const { category, purpose } = policy.mitz;
  const key = `${patient.bsn} ${category} ${purpose}`;
  const question = visit.questions.get(key) ?? mitz.ask({ bsn: patient.bsn, subject, category, purpose }, visit.lease);
  visit.questions.set(key, question);
  const { permit, cached } = await question;
  access.mitz ??= [];
  if (!access.mitz.some((known) => known.category === category && known.purpose === purpose)) {
    access.mitz.push({ category, purpose, permit, cached });
  }
  return permit;
}

function contentOf({ document, interaction }: FhirRequest, { stored }: Target): Facts['content'] {
  const current = stored?.status === 200 ? stored.document : undefined;
  return {
    stored: current && flatten(current.root),
    new: document && interaction !== 'patch' ? flatten(document.root) : undefined,
  };
}

function whyDenied(patient: Patient | undefined): string {
  if (patient && !patient.known) return 'the policies deny it; the patient is not known here';
  return patient && !patient.bsn ? 'the policies deny it; the patient has no BSN' : 'the policies deny it';
}

function note(access: Access, verdicts: Decision['verdicts']): void {
  access.policies = verdicts.map(([{ name, hash, mode }, { allow, reasons }]) => ({
    name,
    hash,
    mode,
    allow,
    reasons,
  }));
}
