import type { Access } from '../audit/event.js';
import { log } from '../log.js';
import { shadowDisagreements } from '../metrics.js';
import type { Judge } from '../policy/decide.js';
import type { Policy, Verdict } from '../policy/policy.js';
import type { Holder } from './holder.js';

/** Compares the policies on trial with the decision. They cause no question to Mitz, no look-up and no refusal. */
export function tryShadows(
  { config }: Holder,
  policies: readonly Policy[],
  judge: Judge,
  allowed: boolean,
  access: Access,
): void {
  for (const policy of policies) {
    if (policy.mode !== 'shadow') continue;
    const { name, hash, mode } = policy;
    const verdict = verdictOf(policy, judge, access);
    if (!verdict) continue;
    access.policies?.push({ name, hash, mode, allow: verdict.allow, reasons: verdict.reasons });
    if (verdict.allow === allowed) continue;
    shadowDisagreements.inc({ holder: config.ura, policy: name });
    log.info(
      { holder: config.ura, policy: name, enforced: allowed, shadow: verdict.allow },
      'a shadow policy disagrees',
    );
  }
}

/** Undefined when it hangs on an answer that Mitz was not asked for. */
function verdictOf(policy: Policy, judge: Judge, { mitz }: Access): Verdict | undefined {
  const answer = mitz?.find(
    ({ category, purpose }) => category === policy.mitz.category && purpose === policy.mitz.purpose,
  );
  try {
    if (answer) return judge(policy, answer.permit);
    return judge(policy, true).allow === judge(policy, false).allow ? judge(policy, true) : undefined;
  } catch {
    return { allow: false, reasons: ['policy_failed'] };
  }
}
