// The pages of `$everything`. A server cannot be asked to leave resources out of it, so its pages would be short or
// empty where something is withheld. Where that may be so, the proxy fills each page itself, for every patient alike.

import type { Permit } from '../authorize/permit.js';
import { type Element, type FhirDocument, Unreadable, valueAt } from '../fhir/document/document.js';
import { paramValue } from '../fhir/request/params.js';
import type { Cursor, Param } from '../fhir/request/request.js';
import { learnBase, linksOf, nextPage } from '../fhir/search-result.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { JudgedEntry } from '../release/entries.js';
import type { ReleaseCheck } from '../release/may-leave.js';
import { judgeResult } from '../release/result.js';
import { callServer, followLink, type UpstreamRequest, type UpstreamResponse } from '../upstream/call.js';
import { PAGE_SIZE } from '../upstream/lookup.js';
import { withOwnAddresses } from '../upstream/result-addresses.js';

import { asResponse, offsetIn, pageEntryOf, type Window } from './own-page.js';

const DEFAULT_SIZE = 20;
const MAX_CALLS = 500;
const LEAST_ASKED = 100;

export function isFilledByProxy({ request, patient, restrictions }: Permit): boolean {
  return request.operation === 'everything' && !!patient && !!restrictions;
}

/** The server's `_offset` would count what is withheld. It is asked for more than a page, so that one call mostly fills it. */
export function withOwnPaging(params: readonly Param[]): Param[] {
  const count = countIn(params);
  const rest = params.filter(({ name }) => name !== '_offset' && !(count && name === '_count'));
  return count ? [...rest, { name: '_count', value: `${Math.max(count + 1, LEAST_ASKED)}` }] : rest;
}

function countIn(params: readonly Param[]): number | undefined {
  const count = Math.trunc(Number(paramValue(params, '_count')));
  return count > 0 ? Math.min(count, PAGE_SIZE) : undefined;
}

/** Reads on until the page is full and one more entry is known to follow, or the record has ended. */
export async function withFullPage(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  upstream: UpstreamRequest,
  first: UpstreamResponse,
): Promise<UpstreamResponse> {
  if (!isResult(first)) return first;
  const { addresses } = scope.holder;
  const { page } = permit.request;
  if (!page) learnBase(first.document.root, upstream.path, addresses);
  const window = page?.window ?? firstWindow(permit, first.document.root);
  const { size, position } = window;
  const entries: JudgedEntry[] = [];
  let { skip } = window;
  let [document, target] = [first.document, page?.upstreamTarget];
  for (let calls = 1; ; calls++) {
    const { root } = withOwnAddresses(document, upstream.path, addresses);
    const judged = await judgeResult(scope, permit, check, root, target !== undefined);
    const visible = judged.filter(({ ruling }) => ruling !== 'restricted');
    const taken = visible.slice(skip, skip + size - entries.length);
    for (const entry of taken) entries.push(entry);
    skip += taken.length;
    if (skip < visible.length) break;
    [target, skip] = [nextPage(root, addresses), skip - visible.length];
    if (target === undefined) return pageOf(scope, first, entries, window, undefined);
    if (calls === MAX_CALLS) break;
    const response = await callServer(scope, followLink(target, upstream.format));
    if (!isResult(response)) throw new Unreadable(`status ${response.status} without a page of the record`);
    document = response.document;
  }
  const next = { upstreamTarget: target, window: { size, skip, position: position + entries.length } };
  return pageOf(scope, first, entries, window, next);
}

type Result = UpstreamResponse & { readonly document: FhirDocument };

function isResult(response: UpstreamResponse): response is Result {
  return response.status === 200 && response.document?.root.resourceType === 'Bundle';
}

/** A page is as large as was asked for, or else as the server's own. A server that does not page gives all at once. */
function firstWindow({ request, params }: Permit, result: Element): Window {
  const own = linksOf(result, 'next').length > 0 ? result.children('entry').length : Number.MAX_SAFE_INTEGER;
  const size = countIn(params) ?? Math.max(own, DEFAULT_SIZE);
  const skip = request.page ? 0 : offsetIn(params);
  return { size, skip, position: skip };
}

/** Only a page that is the whole answer has a total. */
function pageOf(
  scope: RequestScope,
  { document }: Result,
  judged: readonly JudgedEntry[],
  window: Window,
  next: Cursor | undefined,
): UpstreamResponse {
  const { root: like, format } = document;
  const isWhole = !next && window.position === 0 && valueAt(like, 'type') === 'searchset';
  const total = isWhole ? judged.filter(({ mode }) => mode === 'match').length : undefined;
  return asResponse(scope, format, { entries: judged.map(pageEntryOf), total, like, window, next });
}
