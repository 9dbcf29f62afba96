import type { Access } from '../audit/event.js';
import { missingMitzClaims } from '../context/mitz/mitz.js';
import { type Patient, PatientConflict } from '../context/patients.js';
import type { Owner } from '../fhir/ownership/patient.js';
import { narrowingParam } from '../fhir/request/named-patient.js';
import { readingBody } from '../fhir/request/parse.js';
import { Owners } from '../holder/owners.js';
import type { Ask, Permit, Visit } from '../holder/request-scope.js';
import { type Decision, decide, judgeOf } from '../policy/decide.js';
import type { Facts } from '../policy/input.js';
import type { Policy } from '../policy/policy.js';
import { refusalAfter, type Screening, screen } from '../policy/screen.js';
import type { Refusal } from '../refusal.js';
import { admit, namedPatient, selectsPatientData } from './admit.js';
import { Inquiry, needs } from './context.js';
import { findTarget, newOwner, storedIdOf, type Target } from './find-patient.js';
import { withShadows } from './shadow.js';

/** Gathers the context, asks the policies, and notes all that in `access`. `owners` knows the rest of a transaction. */
export async function authorize(visit: Visit, ask: Ask, access: Access, owners = new Owners(visit)): Promise<Permit> {
  const { request, page } = ask;
  const { holder } = visit;
  const named = namedPatient(visit, request);
  const key = named.owner.kind === 'patient' ? named.owner : undefined;
  const cached = key && holder.patients.peek(key);
  notePatient(access, cached ?? key);
  const inquiry = new Inquiry(visit, request, key);
  const fetches = Boolean((key && !cached) || request.document || storedIdOf(visit, request, named.owner));

  const { patient, stored } = await withShadows(visit, inquiry, access, () =>
    enforce(visit, inquiry, named.owner, fetches, owners, access),
  );

  const rule = holder.types.get(request.type ?? '');
  const narrowing =
    !named.inRequest && selectsPatientData(visit, request) && rule && patient?.id && narrowingParam(rule, patient.id);
  return { request, page, patient, stored, params: narrowing ? [...named.params, narrowing] : named.params };
}

/** The CapabilityStatement is public, so it takes no decision and hardly a parameter. */
export function permitMetadata({ request }: Ask): Permit {
  return {
    request,
    patient: undefined,
    params: request.params.filter(({ name }) => /^(?:mode|_summary|_pretty)$/.test(name)),
  };
}

async function enforce(
  visit: Visit,
  inquiry: Inquiry,
  named: Owner,
  fetches: boolean,
  owners: Owners,
  access: Access,
): Promise<Target> {
  const { request } = inquiry;
  const policies = admit(visit, request, named);
  const screening = (): Screening => screen(policies, request, inquiry.early, missingMitzClaims(inquiry.early.subject));
  const refuseIfFinal = (): void => {
    const screened = screening();
    if (!screened.isFinal) return;
    noteVerdicts(access, screened.verdicts);
    throw refusalAfter(screened, 'no policy could allow it, whoever the patient is');
  };
  if (needs(policies, 'directory') && visit.holder.directory) await inquiry.addRequester();
  if (fetches || needs(policies, 'grants') || needs(policies, 'local_consent')) refuseIfFinal();
  if (needs(policies, 'grants')) {
    await inquiry.addGrants();
    access.grants = inquiry.early.grants;
    refuseIfFinal();
  }

  // From here on a refusal may depend on the patient, so what it says comes from the screening alone.
  const refuse = (reason: string): Refusal => refusalAfter(screening(), reason);
  const written = await readingBody(() => newOwner(request, owners));
  const target = await findTarget(visit, request, named, written).catch((error: unknown) => {
    throw error instanceof PatientConflict ? refuse(error.message) : error;
  });
  const { patient } = target;
  inquiry.target = target;
  notePatient(access, patient);
  if (selectsPatientData(visit, request) && !patient?.known) throw refuse('the patient is not known here');
  const facts = await inquiry.factsFor(policies, target);
  access.grants = facts.grants;
  access.local_consent = facts.localConsent;
  if (target.needsGrant && !facts.grants?.length) throw refuse('the owner cannot be told');

  const decision = await decide(policies, judgeOf(request, facts), (policy) =>
    askMitz(visit, policy, facts, patient, access),
  );
  noteVerdicts(access, decision.verdicts);
  if (decision.allow) return target;
  const aside = !patient || patient.bsn ? '' : '; the patient has no BSN';
  throw refuse(`the policies deny it${patient && !patient.known ? '; the patient is not known here' : aside}`);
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

function notePatient(access: Access, patient: Facts['patient']): void {
  access.patient = patient && { id: patient.id, bsn: patient.bsn };
}

function noteVerdicts(access: Access, verdicts: Decision['verdicts']): void {
  access.policies = verdicts.map(([{ name, hash, mode }, { allow, reasons }]) => ({
    name,
    hash,
    mode,
    allow,
    reasons,
  }));
}
