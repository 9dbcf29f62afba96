import { PatientConflict } from '../context/patients.js';
import { toRefusal } from '../failure.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import { log } from '../log.js';
import { takeMeasurement } from '../metrics.js';
import { type Decision, judgeOf, supposing } from '../policy/decide.js';
import type { Policy, Verdict } from '../policy/policy.js';
import type { Refusal, RefusalCode } from '../refusal.js';
import type { Admission } from './admit.js';
import type { PolicyDecision } from './ask-policies.js';
import type { ContextSources } from './context.js';
import { findPatient, type Target } from './find-patient.js';

/** The refusals that another set of policies could have avoided. */
const DENIALS = new Set<RefusalCode>(['not_qualified', 'claim_missing', 'not_allowed']);

/** What the enforced policies came to. */
interface Enforced {
  readonly admission?: Admission;
  readonly target?: Target;
  readonly decision?: PolicyDecision;
  readonly refusal?: Refusal;
}

/** Compares the policies on trial with the enforced outcome. They cause no question to Mitz, and no refusal. */
export async function askShadows(
  scope: RequestScope,
  request: FhirRequest,
  enforced: Enforced,
  sources: ContextSources,
): Promise<Decision['verdicts']> {
  const { holder, caller } = scope;
  const { admission, decision, refusal } = enforced;
  if (!admission || (refusal && !DENIALS.has(refusal.code))) return [];
  const allowed = !refusal;
  let target: Target | Promise<Target> | undefined = enforced.target;

  const verdictOf = async (policy: Policy): Promise<Verdict> => {
    // The request may have been refused before its patient was looked up. A policy that can tell still gets the true input.
    if (!target && !policy.reads.patient && !policy.reads.mitzConsent && policy.needs.length === 0) {
      return judgeOf(request, await sources.gather([policy], { patient: undefined }), scope.policyTime)(policy, false);
    }
    target ??= findPatient(scope, request, admission.named, holder.policies, sources.owners);
    const context = await sources.gather([policy], await target);
    const { patient } = context;
    const judge = judgeOf(request, context, scope.policyTime);
    const { category, purpose } = policy.mitz;
    const answer = decision?.mitz.find((asked) => asked.category === category && asked.purpose === purpose);
    if (answer) return judge(policy, answer.permit);
    if (!patient?.known || !patient.bsn) return judge(policy, false);
    if (supposing(judge, policy, true)?.allow === supposing(judge, policy, false)?.allow) return judge(policy, true);
    // It hangs on a question that was not asked, so it might have disagreed.
    return { allow: !allowed, reasons: ['depends_on_mitz'] };
  };

  const verdicts: [Policy, Verdict][] = [];
  for (const policy of holder.policies) {
    if (policy.mode !== 'shadow' || !policy.appliesTo(caller.properties.client_qualifications)) continue;
    const verdict = await verdictOf(policy).catch(failed);
    verdicts.push([policy, verdict]);
    if (verdict.allow === allowed) continue;
    const labels = { holder: holder.config.ura, policy: policy.name };
    if (scope.workload?.isRepeat(`shadow ${policy.name}`)) continue;
    takeMeasurement(['shadow', labels]);
    log.info(
      { request_id: scope.tracing['x-request-id'], ...labels, enforced: allowed, shadow: verdict.allow },
      'a shadow policy disagrees',
    );
  }
  return verdicts;
}

function failed(error: unknown): Verdict {
  return { allow: false, reasons: [error instanceof PatientConflict ? 'not_allowed' : toRefusal(error).code] };
}
