import type { Access } from '../audit/event.js';
import type { Visit } from '../holder/request-scope.js';
import { log } from '../log.js';
import { shadowDisagreements } from '../metrics.js';
import { judgeOf } from '../policy/decide.js';
import type { Policy, Verdict } from '../policy/policy.js';
import { withAnyPatient } from '../policy/screen.js';
import { Refusal, type RefusalCode } from '../refusal.js';
import type { Inquiry } from './context.js';

/** The refusals that another set of policies could have avoided. */
const DENIALS = new Set<RefusalCode>(['not_qualified', 'claim_missing', 'not_allowed']);

/** Compares the policies on trial with the outcome of `enforce`. They cause no question to Mitz, and no refusal. */
export function withShadows<T>(visit: Visit, inquiry: Inquiry, access: Access, enforce: () => Promise<T>): Promise<T> {
  const { holder, caller } = visit;
  const shadows = holder.policies.filter(
    (policy) => policy.mode === 'shadow' && policy.appliesTo(caller.properties.client_qualifications),
  );
  if (shadows.length === 0) return enforce();
  const compare = async (allowed: boolean): Promise<void> => {
    for (const policy of shadows) {
      const { name, hash, mode } = policy;
      const { allow, reasons } = await verdictOf(policy, inquiry, access, allowed).catch(failed);
      access.policies = [...(access.policies ?? []), { name, hash, mode, allow, reasons }];
      if (allow === allowed) continue;
      shadowDisagreements.inc({ holder: holder.config.ura, policy: name });
      log.info(
        {
          request_id: visit.tracing['x-request-id'],
          holder: holder.config.ura,
          policy: name,
          enforced: allowed,
          shadow: allow,
        },
        'a shadow policy disagrees',
      );
    }
  };
  return enforce().then(
    (result) => compare(true).then(() => result),
    async (error: unknown) => {
      if (error instanceof Refusal && DENIALS.has(error.code)) await compare(false);
      throw error;
    },
  );
}

async function verdictOf(policy: Policy, inquiry: Inquiry, { mitz }: Access, allowed: boolean): Promise<Verdict> {
  const { target, request, early } = inquiry;
  const judge = judgeOf(request, target ? await inquiry.factsFor([policy], target) : withAnyPatient(early));
  const answer = mitz?.find(
    ({ category, purpose }) => category === policy.mitz.category && purpose === policy.mitz.purpose,
  );
  if (answer) return judge(policy, answer.permit);
  if (target && !(target.patient?.known && target.patient.bsn)) return judge(policy, false);
  if (judge(policy, true).allow === judge(policy, false).allow) return judge(policy, true);
  // It hangs on a question that was not asked, so it might have disagreed.
  return { allow: !allowed, reasons: ['depends_on_mitz'] };
}

function failed(error: unknown): Verdict {
  return { allow: false, reasons: [error instanceof Refusal ? error.code : 'internal_error'] };
}
