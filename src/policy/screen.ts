import type { FhirRequest } from '../fhir/request/request.js';
import { Refusal } from '../refusal.js';
import { type Decision, judgeOf, NOT_ASKED } from './decide.js';
import type { Facts } from './input.js';
import type { Policy } from './policy.js';

export const ANY_PATIENT = { id: 'any-patient', bsn: '000000000' };
const CLAIM_MISSING = 'claim_missing:';

export interface Screening {
  /** No policy could allow the request, whatever would be fetched. */
  readonly isFinal: boolean;
  /** What the caller is told if it is refused, now or later. It rests on nothing that we know of a patient. */
  readonly code: 'claim_missing' | 'not_allowed';
  readonly detail: string | undefined;
  readonly verdicts: Decision['verdicts'];
}

/**
 * Asks the policies before anything is fetched, with a placeholder for the patient. A deny is final when the policy
 * reads nothing that is still unknown, or gives a reason that says so: see docs/policies.md.
 */
export function screen(
  policies: readonly Policy[],
  request: FhirRequest,
  facts: Facts,
  missingForMitz: readonly string[],
): Screening {
  const judge = judgeOf(request, withAnyPatient(facts));
  const candidates = policies.filter(({ mode }) => mode === 'allow');
  const inScope = candidates.filter((policy) => !judge(policy, true).reasons.includes('out_of_scope'));
  const missing = new Set<string>();
  const mayAllow = inScope.filter((policy) => {
    if (judge(policy, false).allow) return true;
    const { allow, reasons } = judge(policy, true);
    const claims = reasons.flatMap((reason) =>
      reason.startsWith(CLAIM_MISSING) ? reason.slice(CLAIM_MISSING.length) : [],
    );
    // Once the grants on a resource are known, nothing can add one.
    const isUngranted = request.id !== undefined && facts.grants !== undefined && reasons.includes('grant_missing');
    const isOpen = !allow && claims.length === 0 && !isUngranted && readsTheUnknown(policy, facts);
    for (const claim of (allow || isOpen) && policy.mentions('mitz_consent') ? missingForMitz : claims)
      missing.add(claim);
    return isOpen || (allow && missingForMitz.length === 0);
  });
  const outOfScope = inScope.length === 0 ? "It is not a request of the token's use case." : undefined;
  return {
    isFinal: mayAllow.length === 0,
    code: missing.size > 0 ? 'claim_missing' : 'not_allowed',
    detail: missing.size > 0 ? `Missing or unusable: ${[...missing].join(', ')}.` : outOfScope,
    verdicts: candidates.map((policy) => [policy, judge(policy, true).allow ? NOT_ASKED : judge(policy, true)]),
  };
}

export function withAnyPatient(facts: Facts): Facts {
  return { ...facts, patient: { id: facts.patient?.id ?? ANY_PATIENT.id, bsn: facts.patient?.bsn ?? ANY_PATIENT.bsn } };
}

export function refusalAfter({ code, detail }: Screening, reason: string): Refusal {
  return new Refusal(code, { ...(detail && { detail }), reason });
}

function readsTheUnknown(policy: Policy, facts: Facts): boolean {
  const isAwaited = (need: string): boolean => (need === 'grants' ? !facts.grants : need !== 'directory');
  return policy.mentions('patient_bsn') || policy.mentions('patient_id') || policy.needs.some(isAwaited);
}
