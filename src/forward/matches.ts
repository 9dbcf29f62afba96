// Searches that we run to the end ourselves, so that the server can then be asked for just the matches that may be seen.

import { randomUUID } from 'node:crypto';
import type { Permit } from '../authorize/permit.js';
import { tryAuthorize, withoutNewQuestions } from '../authorize/trial.js';
import { type Element, valueAt, valuesAt } from '../fhir/document/document.js';
import { versionedKeyOf } from '../fhir/references.js';
import { isIdentifiedBy } from '../fhir/request/condition.js';
import { limitsToPatient } from '../fhir/request/named-patient.js';
import { isPatientParam, isSearchParam, paramValue } from '../fhir/request/params.js';
import { isSearch, type Param, withoutPaging } from '../fhir/request/request.js';
import { withoutParams } from '../fhir/request/self-link.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import { type JudgedEntry, judgeEntries, modeOf } from '../release/entries.js';
import type { ReleaseCheck } from '../release/may-leave.js';
import { isCutSearch } from '../release/result.js';
import { callServer, searchFor, type UpstreamRequest, type UpstreamResponse } from '../upstream/call.js';
import { PAGE_SIZE } from '../upstream/lookup.js';
import type { Paging, ResultPage } from '../upstream/pages.js';
import { IncompleteSearch, pagesOf, SearchTooLong, unlessIncomplete } from '../upstream/pages.js';
import { permitAsApplied } from './applied-search.js';
import { type Found, offsetIn, pageOfMatches } from './own-page.js';

export const MAX_MATCHES = 10_000;
const PAGING: Paging = { size: PAGE_SIZE, maxPages: 500 };

/** All that a search finds. Throws IncompleteSearch when there is no such list. */
export async function allEntries(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
): Promise<Found> {
  let { format } = search;
  const [matches, includes] = [new Map<string, JudgedEntry>(), new Map<string, JudgedEntry>()];
  for await (const { upstream, result } of pagesForEachId(scope, search)) {
    format = result.source().startsWith('<') ? 'xml' : 'json';
    const applied = await permitAsApplied(scope, permit, upstream, result);
    if (applied !== permit && enforcesMore(applied, permit))
      throw new Refusal('answer_withheld', { reason: 'the server ignored a filter, without which other rules hold' });
    for (const one of await judgeEntries(scope, permit.request, check, result)) {
      if (!one.resource || one.mode === 'outcome') continue;
      if (!valueAt(one.resource, 'id')) throw new IncompleteSearch('an entry has no id');
      (one.mode === 'match' ? matches : includes).set(versionedKeyOf(one.resource), one);
    }
    if (matches.size > MAX_MATCHES) throw new SearchTooLong(`the search has more than ${MAX_MATCHES} matches`);
  }
  const entries = [...matches.values(), ...[...includes].flatMap(([key, one]) => (matches.has(key) ? [] : one))];
  return { entries, format };
}

/** The check of an answer knows nothing of a grant, or of a scope's denies, that only a wider search comes under. */
function enforcesMore(wider: Permit, { grant, restrictions }: Permit): boolean {
  const hasMoreScopes = wider.restrictions?.scopes.some((scope) => !restrictions?.scopes.includes(scope));
  return (!!wider.grant && !grant) || !!hasMoreScopes;
}

/** A server that offers only searches by patient may not take the ids of merged records as a list. Only it can sort one. */
async function* pagesForEachId(scope: RequestScope, search: UpstreamRequest): AsyncGenerator<ResultPage> {
  const isList = (param: Param): boolean =>
    isPatientParam(param) && /^Patient\/[^,]+(?:,Patient\/[^,]+)+$/.test(param.value);
  const list =
    scope.server.lacks('referrer-search') && !paramValue(search.params, '_sort')
      ? search.params.find(isList)
      : undefined;
  for (const value of list?.value.split(',') ?? ['']) {
    const params = search.params.map((param) => (param === list ? { ...param, value } : param));
    yield* pagesOf(scope, { ...search, params }, PAGING);
  }
}

async function allMatches(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
): Promise<JudgedEntry[]> {
  const found = await allEntries(scope, permit, check, {
    ...search,
    params: withoutPaging(search.params, permit.request).filter(isSearchParam),
    format: 'json',
  });
  return found.entries.filter(({ mode }) => mode === 'match');
}

/** The same search, limited to these matches. The server still does the includes, the order, the paging and the count. */
function limitedTo(
  { server }: RequestScope,
  { request }: Permit,
  search: UpstreamRequest,
  matches: readonly JudgedEntry[],
): UpstreamRequest {
  const ids = matches.map(({ resource }) => valueAt(resource as Element, 'id') ?? '');
  // An empty list would be no limit at all.
  const limit = { name: '_id', value: ids.join(',') || randomUUID() };
  return { ...search, ...searchFor(server, request, [...withoutIds(search.params), limit]), isLimitedToMatches: true };
}

/** Whether the resource is among those that each `_id` names. */
export function hasAskedId(resource: Element, params: readonly Param[]): boolean {
  return params.every((param) => param.name !== '_id' || isIdentifiedBy(resource, param));
}

function withoutIds(params: readonly Param[]): Param[] {
  return params.filter(({ name }) => name !== '_id');
}

/**
 * Epic ignores every other filter beside `_id`, and may not say so. If the policies need those filters, the ids are
 * first narrowed to what the search finds without them.
 */
export async function withFittingIds(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
): Promise<UpstreamRequest> {
  const { request, patient } = permit;
  const rest = withoutIds(search.params);
  if (!isSearch(request) || request.type === 'Patient' || rest.length === search.params.length) return search;
  const rule = scope.holder.types.get(request.type ?? '');
  const filters = withoutIds(request.params).filter(
    (param) => isSearchParam(param) && !isPatientParam(param) && !limitsToPatient(param, rule),
  );
  if (filters.length === 0) return search;
  const wider = await tryAuthorize(withoutNewQuestions(scope), withoutParams(request, filters));
  if (wider && wider.patient?.id === patient?.id && !wider.grant && !enforcesMore(wider, permit)) return search;
  const found = await allMatches(scope, permit, check, { ...search, ...searchFor(scope.server, request, rest) });
  return limitedTo(scope, permit, search, visibleAmong(found, search));
}

function visibleAmong(matches: readonly JudgedEntry[], { params }: UpstreamRequest): JudgedEntry[] {
  return matches.filter(({ resource, ruling }) => ruling !== 'restricted' && hasAskedId(resource as Element, params));
}

/**
 * Leaving restricted matches out of one page of several would show in the total and in a short page. So the search is
 * repeated without them. Where that cannot be done the first response stands, and it leaves without its total.
 */
export async function withoutRestricted(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
  response: UpstreamResponse,
): Promise<UpstreamResponse> {
  if (!isPart(permit, search, response)) return response;
  const matches = await allMatches(scope, permit, check, search).catch(unlessIncomplete);
  if (!matches) return response;
  const visible = visibleAmong(matches, search);
  const limited = { ...limitedTo(scope, permit, search, visible), mayBeUnknown: true };
  const repeated = visible.length < matches.length ? await callServer(scope, limited) : response;
  const isLimited =
    repeated.document &&
    repeated.status === 200 &&
    // Past the end, HAPI gives the offset as the total.
    Number(valueAt(repeated.document.root, 'total') ?? 0) <= Math.max(visible.length, offsetIn(search.params)) &&
    // A server's token for a page may fit only the limited search that it came from.
    (response.status !== 200 || matchesIn(repeated, permit) <= matchesIn(response, permit));
  return isLimited ? { ...repeated, headers: response.headers, holdsNoRestricted: true } : response;
}

/**
 * A server that offers only searches by patient cannot repeat a search for some ids, and may ignore the patient beside
 * `_id`. There the proxy makes each page itself, or the form of the answer would tell what else the server has.
 */
export function hasOwnPages({ server }: RequestScope, { request, patient, restrictions }: Permit): boolean {
  const isPlain = isSearch(request) && !request.operation && !request.page?.upstreamTarget;
  const hasList = paramValue(request.params, '_id') !== undefined || (patient?.ids?.length ?? 0) > 1;
  return (
    isPlain &&
    (!!restrictions || (request.type !== 'Patient' && hasList)) &&
    !!patient &&
    server.lacks('referrer-search')
  );
}

/** Undefined when the server does not give all matches. */
export async function ownPage(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
): Promise<UpstreamResponse | undefined> {
  const params = withoutPaging(search.params, permit.request).filter(
    ({ name }) => name !== '_count' && name !== '_offset',
  );
  const found = await allEntries(scope, permit, check, { ...search, params }).catch(
    permit.request.page?.window ? undefined : unlessIncomplete,
  );
  const visible = found?.entries.filter(({ mode, ruling }) => mode === 'match' && ruling !== 'restricted');
  return found && visible && pageOfMatches(scope, permit, search, visible, found);
}

function isPart(permit: Permit, search: UpstreamRequest, response: UpstreamResponse): boolean {
  const links = response.status === 200 && response.document ? valuesAt(response.document.root, 'link.relation') : [];
  const isLater = !!permit.request.page?.paging || paramValue(search.params, '_offset') !== undefined;
  return links.includes('next') || isLater || isCutSearch(permit, response);
}

function matchesIn({ document }: UpstreamResponse, { request }: Permit): number {
  return document?.root.children('entry').filter((entry) => modeOf(entry, request) === 'match').length ?? 0;
}
