import { type Element, type FhirDocument, valueAt } from '../fhir/document/document.js';
import { paramValue, targetOf } from '../fhir/request/params.js';
import { type Message, parseRequest } from '../fhir/request/parse.js';
import { type Cursor, type FhirRequest, header } from '../fhir/request/request.js';
import { selfTarget } from '../fhir/request/self-link.js';
import { wantsCountOnly } from '../fhir/request/subset.js';
import { isWrite } from '../fhir/request/write-rules.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';

const PAGE_PARAM = '_page';

/** A page link stands for the search that it came from. Any other request stands for itself. */
export function resolvePage(scope: RequestScope, link: FhirRequest): FhirRequest | Promise<FhirRequest> {
  const token = paramValue(link.params, PAGE_PARAM);
  return token === undefined || link.path !== '/' ? link : openLink(scope, link, token);
}

async function openLink(scope: RequestScope, link: FhirRequest, token: string): Promise<FhirRequest> {
  // Clients add their format to a link. That cannot change what is on the page.
  const format = link.params.filter(({ name }) => name === '_format');
  if (link.interaction !== 'search-system' || link.params.length > format.length + 1) {
    throw new Refusal('page_link_invalid', { reason: 'the link was extended' });
  }
  const { method, target, contentType, body, ...page } = await scope.runtime.pageLinks.open(token, audienceOf(scope));
  const headers = contentType ? { ...link.headers, 'content-type': [contentType] } : link.headers;
  const message: Message = {
    protocol: link.protocol,
    method,
    target,
    headers,
    body: body ? Buffer.from(body) : undefined,
  };
  // Our spelling of the query may be longer than the client's was.
  const search = parseRequest(message, scope.holder.config.fhir.version, { ...scope.limits, url_bytes: target.length });
  return {
    ...search,
    params: [...format, ...search.params],
    page: { ...page, publicUrl: urlOf(scope, token) },
  };
}

/** Replaces the server's links, which would serve its results to anyone. Returns whether there are other pages. */
export async function replaceLinks(
  scope: RequestScope,
  request: FhirRequest,
  result: FhirDocument,
  cursorOf: (relation: string, link: Element) => Cursor | undefined,
): Promise<boolean> {
  const { page } = request;
  const { addresses } = scope.holder;
  const target = (): string => targetOf(request.path, request.query);
  let hasOtherPages = page !== undefined;
  for (const link of result.root.children('link')) {
    const relation = valueAt(link, 'relation') ?? '';
    const url = valueAt(link, 'url') === undefined ? undefined : link.children('url')[0];
    const isPage = /^(?:first|prev|previous|next|last)$/.test(relation);
    hasOtherPages ||= /^(?:prev|previous|next)$/.test(relation);
    const cursor = url && isPage && !wantsCountOnly(request) && !isWrite(request) && cursorOf(relation, link);
    if (url && relation === 'self') {
      result.setValue(url, page?.publicUrl ?? addresses.publicUrl + selfTarget(request));
    } else if (url && cursor) {
      const original = {
        method: request.method === 'POST' ? 'POST' : 'GET',
        target: target(),
        contentType: request.body && header(request, 'content-type'),
        body: request.body?.toString(),
      };
      const token = await scope.runtime.pageLinks.seal({ ...original, ...cursor }, audienceOf(scope));
      result.setValue(url, urlOf(scope, token));
    } else {
      result.remove(link);
    }
  }
  return hasOtherPages;
}

function audienceOf({ holder, caller }: RequestScope): string {
  return JSON.stringify([holder.config.ura, holder.config.public_url, caller.identity]);
}

function urlOf({ holder }: RequestScope, token: string): string {
  return `${holder.config.public_url}?${PAGE_PARAM}=${token}`;
}
