import type { FhirRequest } from '../fhir/request/request.js';
import { Refusal } from '../refusal.js';
import { type Facts, guideInput, withContent } from './input.js';
import type { Policy, Verdict } from './policy.js';
import { shapeInput } from './shapes.js';
import type { PolicyTime } from './time-limit.js';

/** Copying an attachment into Wasm holds up the process, so a larger body goes only to a policy that can read it. */
const LARGE_BODY_BYTES = 1024 * 1024;

/** A policy's verdict, supposing that Mitz permits or that it does not. */
export type Judge = (policy: Policy, mitzConsent: boolean) => Verdict;

/** The verdict of a policy that hangs on a question which could not have changed the outcome. */
export const NOT_ASKED: Verdict = { allow: false, reasons: ['mitz_not_asked'] };

export interface Decision {
  readonly allow: boolean;
  readonly verdicts: readonly (readonly [Policy, Verdict])[];
}

/** The policies that have a say on a caller: those they are qualified for, and the holder's own requirements. */
export function policiesFor(policies: readonly Policy[], qualifications: readonly string[]): Policy[] {
  return policies.filter(
    (policy) => policy.mode === 'require' || (policy.mode === 'allow' && policy.appliesTo(qualifications)),
  );
}

/** Evaluates each policy at most once per answer of Mitz, and once in all if it never looks at that answer. */
export function judgeOf(request: FhirRequest, facts: Facts, time?: PolicyTime): Judge {
  const known = [new Map<Policy, () => Verdict>(), new Map<Policy, () => Verdict>()] as const;
  const isLarge = (request.body?.length ?? 0) > LARGE_BODY_BYTES;
  const usual = guideInput(isLarge ? { ...request, body: undefined } : request, facts);
  return (policy, supposed) => {
    const consent = supposed && policy.reads.mitzConsent;
    const verdicts = known[consent ? 1 : 0];
    const evaluate = (): Verdict => {
      const inputFor = isLarge && policy.reads.body ? guideInput(request, facts) : usual;
      const input = withContent(inputFor(policy.capabilityChecked(request), consent), policy.reads.content);
      return policy.evaluate(shapeInput(input, policy.input), time);
    };
    const verdict = verdicts.get(policy) ?? remembered(evaluate);
    verdicts.set(policy, verdict);
    return verdict();
  };
}

/** Evaluates now, and repeats the verdict or the failure. A failure may have taken all of a policy's memory to reach. */
function remembered(evaluate: () => Verdict): () => Verdict {
  try {
    const verdict = evaluate();
    return () => verdict;
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

/** The verdict on an input that is only supposed, or undefined if the policy fails on it. The true input may do better. */
export function supposing(judge: Judge, policy: Policy, mitzConsent: boolean): Verdict | undefined {
  try {
    return judge(policy, mitzConsent);
  } catch (error) {
    if (error instanceof Refusal && error.code === 'policy_failed') return undefined;
    throw error;
  }
}

/**
 * One `allow` policy must allow, and every `require` policy. Mitz records each question about a patient, so
 * `askMitz` is called only while the outcome still depends on its answer.
 */
export async function decide(
  policies: readonly Policy[],
  judge: Judge,
  askMitz: (policy: Policy) => Promise<boolean>,
): Promise<Decision> {
  const answers = new Map<Policy, boolean>();
  const isSettled = (policy: Policy): boolean =>
    supposing(judge, policy, true)?.allow === supposing(judge, policy, false)?.allow;
  // A policy that fails whatever Mitz says is settled, and fails the request here.
  const mayAllow = (policy: Policy): boolean => !isSettled(policy) || judge(policy, true).allow;
  const allows = async (policy: Policy): Promise<boolean> => {
    if (!isSettled(policy)) answers.set(policy, await askMitz(policy));
    return judge(policy, answers.get(policy) ?? true).allow;
  };
  const required = policies.filter(({ mode }) => mode === 'require');
  const candidates = policies.filter((policy) => policy.mode === 'allow' && mayAllow(policy));
  const outcome = async (): Promise<boolean> => {
    if (!required.every(mayAllow)) return false;
    let allow = candidates.some(isSettled);
    for (const policy of candidates) allow ||= await allows(policy);
    for (const policy of required) allow &&= await allows(policy);
    return allow;
  };
  const allow = await outcome();
  const verdictOf = (policy: Policy): Verdict =>
    answers.has(policy) || isSettled(policy) ? judge(policy, answers.get(policy) ?? true) : NOT_ASKED;
  return {
    allow,
    verdicts: policies.map((policy) => [policy, verdictOf(policy)]),
  };
}
