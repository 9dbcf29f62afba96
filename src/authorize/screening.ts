import { missingMitzClaims } from '../context/mitz/mitz.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { SubjectProperties } from '../policy/caller.js';
import type { Decision } from '../policy/decide.js';
import type { Facts } from '../policy/input.js';
import type { Policy } from '../policy/policy.js';
import { refusalAfter, type Screening, screen } from '../policy/screen.js';
import type { Refusal } from '../refusal.js';
import type { Admission } from './admit.js';
import { mayRestrict } from './context.js';
import { storedIdOf } from './find-patient.js';

/** What the policies say before the patient is looked up. */
export interface EarlyAnswer {
  /** Set when no policy could allow the request, whatever would be looked up. */
  readonly verdicts?: Decision['verdicts'];
  /** Any later refusal may depend on the patient, so what it tells the caller comes from this trial alone. */
  refuse(reason: string): Refusal;
}

/** Tries the policies without the patient. That is put off while it would save no look-up. */
export function screenRequest(
  scope: RequestScope,
  request: FhirRequest,
  admission: Admission,
  policies: readonly Policy[],
  subject: SubjectProperties,
): EarlyAnswer {
  const { holder, caller } = scope;
  const { named, isCached } = admission;
  const facts: Facts = {
    holder: holder.config,
    subject,
    purpose: caller.purpose,
    patient: named.kind === 'patient' ? named : undefined,
  };
  const trial = (): Screening => screen(policies, request, facts, missingMitzClaims(subject), scope.policyTime);
  const looksUp =
    (named.kind === 'patient' && !isCached) ||
    request.document ||
    storedIdOf(scope, request, named) ||
    mayRestrict(holder, policies);
  const screening = looksUp ? trial() : undefined;
  const refuse = (reason: string): Refusal => refusalAfter(screening ?? trial(), reason);
  return screening?.isFinal ? { verdicts: screening.verdicts, refuse } : { refuse };
}
