// Searches that we run to the end ourselves, so that the server can then be asked for just the matches that may be seen.

import { randomUUID } from 'node:crypto';
import type { Permit } from '../authorize/permit.js';
import { type Element, valueAt, valuesAt } from '../fhir/document/document.js';
import { keyOf } from '../fhir/references.js';
import { isSearchParam, paramValue } from '../fhir/request/params.js';
import type { FhirRequest } from '../fhir/request/request.js';
import { pagesOf } from '../holder/pages.js';
import type { RequestScope } from '../holder/request-scope.js';
import { callServer, searchFor, type UpstreamRequest, type UpstreamResponse } from '../holder/upstream.js';
import { type JudgedEntry, judgeEntries } from '../release/entries.js';
import type { ReleaseCheck } from '../release/may-leave.js';
import { permitAsApplied } from './applied-search.js';

export const MAX_MATCHES = 10_000;
const MAX_PAGES = 500;

/** The matches on all pages, each with its ruling; or why there is no such list. */
export async function allMatches(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
): Promise<JudgedEntry[] | 'refused' | 'too many'> {
  const found = new Map<string, JudgedEntry>();
  const first: UpstreamRequest = {
    ...search,
    params: [...search.params.filter(isSearchParam), { name: '_count', value: '500' }],
    format: 'json',
  };
  let pages = 0;
  for await (const { upstream, result, isLast } of pagesOf(scope, first)) {
    await permitAsApplied(scope, permit, upstream, result);
    for (const one of await judgeEntries(scope, permit.request, check, result)) {
      if (one.resource && one.mode === 'match') found.set(keyOf(one.resource), one);
    }
    if (found.size > MAX_MATCHES || (++pages === MAX_PAGES && !isLast)) return 'too many';
  }
  return pages > 0 ? [...found.values()] : 'refused';
}

/** The same search, limited to these ids. The server still does the includes, the order, the paging and the count. */
export function limitedTo(request: FhirRequest, search: UpstreamRequest, ids: readonly string[]): UpstreamRequest {
  // An empty list would be no limit at all.
  return {
    ...search,
    ...searchFor(request, [...search.params, { name: '_id', value: ids.join(',') || randomUUID() }]),
  };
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
  const links = response.status === 200 && response.document ? valuesAt(response.document.root, 'link.relation') : [];
  if (!links.includes('next') && paramValue(search.params, '_offset') === undefined) return response;
  const matches = await allMatches(scope, permit, check, search);
  if (typeof matches === 'string') return response;
  const visible = matches.filter(({ ruling }) => ruling !== 'restricted');
  const ids = visible.map(({ resource }) => valueAt(resource as Element, 'id') ?? '');
  const repeated =
    visible.length < matches.length ? await callServer(scope, limitedTo(permit.request, search, ids)) : response;
  const isLimited =
    repeated.document && repeated.status === 200 && Number(valueAt(repeated.document.root, 'total') ?? 0) <= ids.length;
  return isLimited ? { ...repeated, headers: response.headers, holdsNoRestricted: true } : response;
}
