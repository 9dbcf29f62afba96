import type { Permit } from '../authorize/permit.js';
import { tryAuthorize, withoutNewQuestions } from '../authorize/trial.js';
import type { Element } from '../fhir/document/document.js';
import { limitsToPatient } from '../fhir/request/named-patient.js';
import { quoteName } from '../fhir/request/params.js';
import { givesResult, withoutPaging } from '../fhir/request/request.js';
import { unrepeatedFilters, withoutParams } from '../fhir/request/self-link.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import type { UpstreamRequest, UpstreamResponse } from '../upstream/call.js';
import { withOwnAddresses } from '../upstream/result-addresses.js';

/** A response, with the permit that it is to be judged under. */
interface Applied {
  readonly permit: Permit;
  readonly response: UpstreamResponse;
}

/** Takes in what the Bundle of a search, a history or an operation says about itself. Any other response passes. */
export async function readResult(
  scope: RequestScope,
  permit: Permit,
  upstream: UpstreamRequest,
  response: UpstreamResponse,
): Promise<Applied> {
  const { request } = permit;
  if (response.status !== 200 || response.document?.root.resourceType !== 'Bundle' || !givesResult(request))
    return { permit, response };
  const document = response.cursors
    ? response.document
    : withOwnAddresses(response.document, upstream.path, scope.holder.addresses);
  const applied = await permitAsApplied(scope, permit, upstream, document.root);
  return { permit: applied, response: { ...response, document } };
}

/**
 * The permit for the search that the server says it ran. If that lacks a filter that was sent, the policies must allow
 * the wider search too. The patient's parameter does not count, because the owner of each match is checked anyway.
 */
export async function permitAsApplied(
  scope: RequestScope,
  permit: Permit,
  upstream: UpstreamRequest,
  result: Element,
): Promise<Permit> {
  const { request, patient } = permit;
  // The server's link to a later page stands for the filters of the first. Only the proxy may have seen `$lastn`'s max.
  const sent = upstream.params.length > 0 ? upstream.params : permit.params.filter(({ name }) => name !== 'max');
  const rule = scope.holder.types.get(request.type ?? '');
  const ignored = (unrepeatedFilters(result, withoutPaging(sent, request)) ?? []).filter(
    (param) => !limitsToPatient(param, rule),
  );
  const [first] = ignored;
  if (!first || (upstream.isLimitedToMatches && ignored.every(({ name }) => name !== '_id'))) return permit;
  // A filter that we added, such as the ids that `$lastn` selected, is nothing that a policy could do without.
  const areCallers = ignored.every((param) => permit.params.includes(param));
  const wider = areCallers
    ? await tryAuthorize(withoutNewQuestions(scope), withoutParams(request, ignored))
    : undefined;
  if (wider && wider.patient?.id === patient?.id) return wider;
  const detail = `It ignored ${quoteName(first.name)}, and the search is not allowed without that.`;
  throw new Refusal('answer_withheld', { detail, reason: `the server ignored the filter ${quoteName(first.name)}` });
}
