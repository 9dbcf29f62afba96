// The one loop over the pages of a search. A search that the proxy reads itself is complete, or it fails.

import { type Element, Unreadable, valueAt } from '../fhir/document/document.js';
import { saysIncomplete } from '../fhir/outcome.js';
import { keyOf } from '../fhir/references.js';
import { isInclude } from '../fhir/request/params.js';
import { learnBase, nextPage } from '../fhir/search-result.js';
import { callServer, followLink, type ServerAccess, type UpstreamRequest, type UpstreamResponse } from './call.js';
import { withOwnAddresses } from './result-addresses.js';

export interface Paging {
  /** The `_count` to ask for. */
  readonly size?: number | undefined;
  readonly maxPages: number;
}

/** One page of a search, and the request that gave it. */
export interface ResultPage {
  readonly upstream: UpstreamRequest;
  readonly result: Element;
}

/** The pages that were given, if any, are not all that the search finds. */
export class IncompleteSearch extends Unreadable {}

export class SearchRefused extends IncompleteSearch {
  constructor(readonly response: UpstreamResponse) {
    super(`status ${response.status}`);
  }
}

export class SearchTooLong extends IncompleteSearch {}

/** Gives page after page. Only when it ends without an IncompleteSearch were those all. */
export async function* pagesOf(
  access: ServerAccess,
  search: UpstreamRequest,
  paging: Paging,
): AsyncGenerator<ResultPage> {
  const { addresses } = access.server;
  const path = search.path.replace(/\?.*/s, '');
  const [, type = ''] = path.split('/');
  const { maxPages } = paging;
  const matches = new Set<string>();
  const followed = new Set<string>();
  let total: number | undefined;
  let { upstream, response, size } = await firstPage(access, search, type, paging.size);
  for (;;) {
    const { status, document } = response;
    if (status !== 200 || document?.root.resourceType !== 'Bundle')
      throw new IncompleteSearch(`status ${status} without a page of the search`);
    if (followed.size === 0) learnBase(document.root, path, addresses);
    const result = withOwnAddresses(document, path, addresses).root;
    if (!isResult(result, path)) throw new IncompleteSearch('the answer is not a search result');
    if (result.resources().some((one) => one.resourceType === 'OperationOutcome' && saysIncomplete(one)))
      throw new IncompleteSearch('an OperationOutcome says that the result is not whole');
    const found = isHistory(path)
      ? result.children('entry').map((_, index) => `${followed.size} ${index}`)
      : matchesOn(result, search.params.some(isInclude) ? type : undefined);
    for (const key of found) matches.add(key);
    total = Number(valueAt(result, 'total') ?? total ?? 0) || undefined;
    const next = nextPage(result, addresses);
    // A server without links to further pages stops at the size that was asked for.
    const mayBeCut = followed.size === 0 && total === undefined && matches.size === size;
    if (next === undefined && (mayBeCut || matches.size < (total ?? 0)))
      throw new IncompleteSearch('the last page was cut off: its total does not add up');
    yield { upstream, result };
    if (next === undefined) return;
    if (followed.has(next)) throw new IncompleteSearch('the pages run in a circle');
    if (followed.add(next).size === maxPages) throw new SearchTooLong(`the search has more than ${maxPages} pages`);
    const { 'content-type': _, ...headers } = search.headers ?? {};
    upstream = { ...followLink(next, search.format), headers };
    response = await callServer(access, { mayBeUnknown: true, ...upstream });
  }
}

/** Not every server knows `_count`. Without it a cut page is harder to tell, so a server must refuse it twice. */
async function firstPage(
  access: ServerAccess,
  search: UpstreamRequest,
  type: string,
  wanted: number | undefined,
): Promise<{ upstream: UpstreamRequest; response: UpstreamResponse; size: number | undefined }> {
  const { typesWithoutCount } = access.server;
  // A caller could make up a search that fails only with `_count`. That must teach the look-ups nothing.
  const kind = access.lookUp ? type : `${type} for a caller`;
  const ask = async (size?: number): ReturnType<typeof firstPage> => {
    const upstream = size ? { ...search, params: [...search.params, { name: '_count', value: `${size}` }] } : search;
    return { upstream, size, response: await callServer(access, { mayBeUnknown: true, ...upstream }) };
  };
  const counted = wanted && !typesWithoutCount.has(kind) ? await ask(wanted) : undefined;
  if (counted && counted.response.status < 400) return counted;
  const plain = await ask();
  if (plain.response.status >= 400) throw new SearchRefused(plain.response);
  const again = counted && (await ask(wanted));
  if (again && again.response.status < 400) return again;
  if (again && again.response.status !== 414) typesWithoutCount.add(kind);
  return plain;
}

/** A Bundle that says nothing does not show that nothing was found. An operation may answer with a collection. */
function isResult(bundle: Element, path: string): boolean {
  const [type, total] = [valueAt(bundle, 'type'), valueAt(bundle, 'total')];
  if (total !== undefined && !/^\d+$/.test(total)) return false;
  if (type === undefined) return total !== undefined || bundle.children('entry').length > 0;
  if (isHistory(path)) return type === 'history';
  return type === 'searchset' || (type === 'collection' && /\/(?:\$|%24)/.test(path));
}

function isHistory(path: string): boolean {
  return path.endsWith('/_history');
}

/** The keys of what a page adds to the total. `searched` is for a search with includes. */
function matchesOn(result: Element, searched: string | undefined): string[] {
  return result.children('entry').flatMap((entry) => {
    const [resource] = entry.children('resource');
    if (!resource?.resourceType) throw new IncompleteSearch('an entry has no resource');
    const isIncluded = searched && (resource.resourceType !== searched || valueAt(entry, 'search.mode') === 'include');
    return isIncluded || resource.resourceType === 'OperationOutcome' ? [] : keyOf(resource);
  });
}

/** For a caller that has a safe way to go on without the whole list. */
export function unlessIncomplete(error: unknown): undefined {
  if (error instanceof IncompleteSearch) return undefined;
  throw error;
}
