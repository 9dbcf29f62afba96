import type { FhirRequest } from '../fhir/request/request.js';
import { Refusal } from '../refusal.js';
import { type Decision, type Judge, judgeOf, NOT_ASKED, supposing } from './decide.js';
import type { Facts } from './input.js';
import type { Policy, Verdict } from './policy.js';
import type { PolicyTime } from './time-limit.js';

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

/** What the trial of one policy shows. */
interface Trial {
  readonly mayAllow: boolean;
  readonly isInScope: boolean;
  readonly acceptsPurpose: boolean;
  readonly missingClaims: readonly string[];
}

const FAILED: Verdict = { allow: false, reasons: ['policy_failed'] };

/**
 * Tries the policies before anything is fetched, with a placeholder for the patient. The trial words the refusal. It
 * refuses only where the true input could not do better, so that a cache or a look-up never changes the outcome.
 */
export function screen(
  policies: readonly Policy[],
  request: FhirRequest,
  facts: Facts,
  missingForMitz: readonly string[],
  time?: PolicyTime,
): Screening {
  const judge = judgeOf(request, withAnyPatient(facts), time);
  const candidates = policies.filter(({ mode }) => mode === 'allow');
  const trials = candidates.map((policy) => tryPolicy(policy, judge, missingForMitz));
  const missing = new Set(trials.flatMap(({ missingClaims }) => missingClaims));
  return {
    isFinal: !trials.some(({ mayAllow }) => mayAllow),
    code: missing.size > 0 ? 'claim_missing' : 'not_allowed',
    detail: missing.size > 0 ? `Missing or unusable: ${[...missing].join(', ')}.` : whyNoUseCase(trials),
    verdicts: candidates.map((policy) => {
      const verdict = supposing(judge, policy, true) ?? FAILED;
      return [policy, verdict.allow ? NOT_ASKED : verdict];
    }),
  };
}

function whyNoUseCase(trials: readonly Trial[]): string | undefined {
  const inScope = trials.filter(({ isInScope }) => isInScope);
  if (inScope.length === 0) return "It is not a request of the token's use case.";
  return inScope.some(({ acceptsPurpose }) => acceptsPurpose)
    ? undefined
    : "The use case does not accept the token's purpose of use.";
}

export function withAnyPatient(facts: Facts): Facts {
  return { ...facts, patient: { id: facts.patient?.id ?? ANY_PATIENT.id, bsn: facts.patient?.bsn ?? ANY_PATIENT.bsn } };
}

export function refusalAfter({ code, detail }: Screening, reason: string): Refusal {
  return new Refusal(code, { ...(detail && { detail }), reason });
}

function tryPolicy(policy: Policy, judge: Judge, missingForMitz: readonly string[]): Trial {
  const open: Trial = { mayAllow: true, isInScope: true, acceptsPurpose: true, missingClaims: [] };
  const permitted = supposing(judge, policy, true);
  if (!permitted) return open;
  const isInScope = !permitted.reasons.includes('out_of_scope');
  const acceptsPurpose = !permitted.reasons.includes('purpose_not_accepted');
  if (!(isInScope && acceptsPurpose) && policy.isShipped)
    return { ...open, mayAllow: false, isInScope, acceptsPurpose };
  if (supposing(judge, policy, false)?.allow !== false) return open;

  const { allow, reasons } = permitted;
  const claims = reasons.flatMap((reason) =>
    reason.startsWith(CLAIM_MISSING) ? reason.slice(CLAIM_MISSING.length) : [],
  );
  const isUncertain = readsTheUnknown(policy);
  // A deny that gives none of the known reasons may be for want of the true patient.
  const isUnexplained = !allow && claims.length === 0 && isUncertain;
  const lacking = (allow || isUnexplained) && policy.reads.mitzConsent ? missingForMitz : claims;
  return {
    // The reasons of a holder's own policy may speak of the placeholder, or of one of its several ways to allow.
    mayAllow: (policy.isShipped ? isUnexplained : isUncertain) || (allow && missingForMitz.length === 0),
    isInScope,
    acceptsPurpose,
    missingClaims: isInScope && acceptsPurpose ? lacking : [],
  };
}

/** The directory has been asked by now, and nothing else. */
function readsTheUnknown({ reads, needs }: Policy): boolean {
  return reads.patient || needs.some((need) => need !== 'directory');
}
