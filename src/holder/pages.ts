import { type Element, Unreadable } from '../fhir/document/document.js';
import { learnBase, nextPage } from '../fhir/search-result.js';
import type { RequestScope } from './request-scope.js';
import { withOwnAddresses } from './result-addresses.js';
import { callServer, type UpstreamRequest } from './upstream.js';

/** One page of a search, and the request that gave it. */
export interface ResultPage {
  readonly upstream: UpstreamRequest;
  readonly result: Element;
  readonly isLast: boolean;
}

/** The pages of a search that the proxy reads itself, for as long as it is asked. None if the server refuses the search. */
export async function* pagesOf(scope: RequestScope, search: UpstreamRequest): AsyncGenerator<ResultPage> {
  const { addresses } = scope.holder;
  for (let upstream = search; ; ) {
    const { status, document } = await callServer(scope, upstream);
    if (status >= 400 && upstream === search) return;
    if (document?.root.resourceType !== 'Bundle') throw new Unreadable('a search gave no Bundle');
    learnBase(document.root, search.path, addresses);
    const result = withOwnAddresses(document, search.path, addresses).root;
    const next = nextPage(result, addresses);
    yield { upstream, result, isLast: next === undefined };
    if (next === undefined) return;
    upstream = { ...search, method: 'GET', path: next, params: [] };
  }
}
