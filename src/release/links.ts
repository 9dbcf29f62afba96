import { type FhirDocument, valueAt } from '../fhir/document/document.js';
import { paramValue } from '../fhir/request/params.js';
import { type Message, parseRequest } from '../fhir/request/parse.js';
import { type FhirRequest, header } from '../fhir/request/request.js';
import { wantsCountOnly } from '../fhir/request/subset.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { linkTarget } from '../fhir/search-result.js';
import { targetOf } from '../forward/forward.js';
import type { Ask, Visit } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';

const PAGE_PARAM = '_page';

/** A page link stands for the search that it came from. Any other request stands for itself. */
export async function resolvePage(visit: Visit, link: FhirRequest): Promise<Ask> {
  const token = paramValue(link.params, PAGE_PARAM);
  if (token === undefined || link.path !== '/') return { request: link };
  // Clients add their format to a link. That cannot change what is on the page.
  const format = link.params.filter(({ name }) => name === '_format');
  if (link.interaction !== 'search-system' || link.params.length > format.length + 1) {
    throw new Refusal('page_link_invalid', { reason: 'the link was extended' });
  }
  const { method, target, contentType, body, upstreamTarget } = await visit.pageLinks.open(token, audienceOf(visit));
  const headers = contentType ? { ...link.headers, 'content-type': [contentType] } : link.headers;
  const message: Message = {
    protocol: link.protocol,
    method,
    target,
    headers,
    body: body ? Buffer.from(body) : undefined,
  };
  // Our spelling of the query may be longer than the client's was.
  const search = parseRequest(message, visit.holder.config.fhir.version, { ...visit.limits, url_bytes: target.length });
  return {
    request: { ...search, params: [...format, ...search.params] },
    page: { upstreamTarget, publicUrl: urlOf(visit, token) },
  };
}

/** Replaces the server's links, which would serve its results to anyone. Returns whether there are other pages. */
export async function replaceLinks(visit: Visit, { request, page }: Ask, result: FhirDocument): Promise<boolean> {
  const { addresses } = visit.holder;
  const target = (): string => targetOf(request.path, request.query);
  let hasOtherPages = page !== undefined;
  for (const link of result.root.children('link')) {
    const relation = valueAt(link, 'relation') ?? '';
    const url = valueAt(link, 'url') === undefined ? undefined : link.children('url')[0];
    const isPage = /^(?:first|prev|previous|next|last)$/.test(relation);
    hasOtherPages ||= /^(?:prev|previous|next)$/.test(relation);
    if (url && relation === 'self') {
      result.setValue(url, page?.publicUrl ?? addresses.publicUrl + target());
    } else if (url && isPage && !wantsCountOnly(request) && !isWrite(request)) {
      const original = {
        method: request.method === 'POST' ? 'POST' : 'GET',
        target: target(),
        contentType: request.body && header(request, 'content-type'),
        body: request.body?.toString(),
      };
      const token = await visit.pageLinks.seal(
        { ...original, upstreamTarget: linkTarget(link, addresses) },
        audienceOf(visit),
      );
      result.setValue(url, urlOf(visit, token));
    } else {
      result.remove(link);
    }
  }
  return hasOtherPages;
}

function audienceOf({ holder, caller }: Visit): string {
  return JSON.stringify([holder.config.ura, holder.config.public_url, caller.identity]);
}

function urlOf({ holder }: Visit, token: string): string {
  return `${holder.config.public_url}?${PAGE_PARAM}=${token}`;
}
