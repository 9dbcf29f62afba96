import { type Patient, PatientConflict } from '../context/patients.js';
import { toRefusal } from '../failure.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { Decision } from '../policy/decide.js';
import type { Facts } from '../policy/input.js';
import type { Refusal } from '../refusal.js';
import { type Admission, admit, readAdmission, selectsPatientData } from './admit.js';
import { askPolicies, type PolicyDecision } from './ask-policies.js';
import { ContextSources } from './context.js';
import { findPatient, type Target } from './find-patient.js';
import { makePermit, type Permit, permitForMetadata } from './permit.js';
import { screenRequest } from './screening.js';
import { askShadows } from './shadow.js';

/** The value of each step, as far as the request came, and then either a permit or a refusal. */
export interface Authorization {
  admission?: Admission;
  target?: Target;
  context?: Facts;
  decision?: PolicyDecision;
  /** Of each policy that had a say, and then of the shadow policies. */
  verdicts?: Decision['verdicts'];
  permit?: Permit;
  refusal?: Refusal;
}

/** Finds the patient, gathers the context, asks the policies, and makes the permit. It never rejects. */
export async function authorize(scope: RequestScope, request: FhirRequest, owners: Owners): Promise<Authorization> {
  if (request.interaction === 'capabilities') return { permit: permitForMetadata(request) };
  const steps: Authorization = {};
  const sources = new ContextSources(scope, request);
  try {
    steps.admission = readAdmission(scope, request);
    const policies = admit(scope, request, steps.admission.named);
    const screening = await screenRequest(scope, request, steps.admission, policies, sources);
    if (screening.verdicts) {
      steps.verdicts = screening.verdicts;
      throw screening.refuse('no policy could allow it, whoever the patient is');
    }
    try {
      steps.target = await findPatient(scope, request, steps.admission.named, owners);
      steps.context = await sources.gather(policies, steps.target);
      checkTarget(scope, request, steps.target, steps.context);
    } catch (error) {
      throw error instanceof PatientConflict ? screening.refuse(error.message) : error;
    }
    steps.decision = await askPolicies(scope, request, policies, steps.context, steps.target.patient);
    steps.verdicts = steps.decision.verdicts;
    if (!steps.decision.allow) throw screening.refuse(whyDenied(steps.target.patient));
    steps.permit = makePermit(scope, request, steps.admission, steps.target, steps.context, sources);
  } catch (error) {
    steps.refusal = toRefusal(error);
  }
  const shadows = await askShadows(scope, request, steps, sources, owners);
  return shadows.length > 0 ? { ...steps, verdicts: [...(steps.verdicts ?? []), ...shadows] } : steps;
}

function checkTarget(scope: RequestScope, request: FhirRequest, target: Target, context: Facts): void {
  if (selectsPatientData(scope, request) && !target.patient?.known)
    throw new PatientConflict('the patient is not known here');
  if (target.needsGrant && !context.grants?.length) throw new PatientConflict('the owner cannot be told');
}

function whyDenied(patient: Patient | undefined): string {
  if (patient && !patient.known) return 'the policies deny it; the patient is not known here';
  return patient && !patient.bsn ? 'the policies deny it; the patient has no BSN' : 'the policies deny it';
}
