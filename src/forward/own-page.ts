// A page of a result that the proxy puts together itself, from resources as the server wrote them.

import { randomUUID } from 'node:crypto';
import type { Permit } from '../authorize/permit.js';
import { type Element, type Format, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { Verbatim, writeResource } from '../fhir/document/serialize.js';
import { isInclude, paramValue } from '../fhir/request/params.js';
import type { Cursor, Param } from '../fhir/request/request.js';
import { linksOf } from '../fhir/search-result.js';
import type { RequestScope } from '../holder/request-scope.js';
import { linksAmong, mayBringMore } from '../release/dependents.js';
import type { JudgedEntry } from '../release/entries.js';
import { isReleased } from '../release/may-leave.js';
import type { UpstreamRequest, UpstreamResponse } from '../upstream/call.js';

const DEFAULT_SIZE = 1000;

export type Window = NonNullable<Cursor['window']>;

export interface Found {
  /** Those on all pages, each once and with its ruling. */
  readonly entries: readonly JudgedEntry[];
  /** A server may answer in another format than was asked for. */
  readonly format: Format;
}

export interface PageEntry {
  readonly fullUrl: string | undefined;
  readonly resource: Element | undefined;
  readonly mode: string | undefined;
}

export interface OwnPage {
  readonly entries: readonly PageEntry[];
  readonly total: number | undefined;
  /** The server's own result that it stands for. It lends its id, its type and its link to itself. */
  readonly like?: Element;
  readonly window?: Window;
  readonly next?: Cursor | undefined;
}

export function pageEntryOf({ entry, resource }: JudgedEntry): PageEntry {
  return { fullUrl: valueAt(entry, 'fullUrl'), resource, mode: valueAt(entry, 'search.mode') };
}

/** The `_offset` that a request starts at. */
export function offsetIn(params: readonly Param[]): number {
  return Math.max(0, Math.trunc(Number(paramValue(params, '_offset'))) || 0);
}

/** As a response that is yet to be judged. `release` gives its links their addresses. */
export function asResponse({ workload }: RequestScope, format: Format, page: OwnPage): UpstreamResponse {
  const { entries, total, like, window: { size, position } = { size: 0, position: 0 }, next } = page;
  const before = Math.max(0, position - size);
  const previous = position > 0 && { window: { size, skip: before, position: before } };
  const cursors = { ...(next && { next }), ...(previous && { previous }) };
  const lastUpdated = like && valueAt(like, 'meta.lastUpdated');
  const bundle = {
    resourceType: 'Bundle',
    id: like ? valueAt(like, 'id') : randomUUID(),
    meta: lastUpdated ? { lastUpdated } : undefined,
    type: (like && valueAt(like, 'type')) ?? 'searchset',
    total,
    link: [
      { relation: 'self', url: (like && linksOf(like, 'self')[0]) ?? 'self' },
      ...Object.keys(cursors).map((relation) => ({ relation, url: relation })),
    ],
    entry:
      entries.length > 0
        ? entries.map(({ fullUrl, resource, mode }) => ({
            fullUrl,
            resource: resource && new Verbatim(resource.source()),
            search: mode ? { mode } : undefined,
          }))
        : undefined,
  };
  const document = readDocument(Buffer.from(writeResource(bundle, format)), format);
  workload?.hold({ document });
  return { status: 200, headers: {}, document, cursors, holdsNoRestricted: true };
}

/** One page of these matches, with what the server included with them among all that was `found`. */
export function pageOfMatches(
  scope: RequestScope,
  { request }: Permit,
  { params }: UpstreamRequest,
  all: readonly JudgedEntry[],
  { entries: found, format }: Found,
): UpstreamResponse {
  const size = Math.trunc(Number(paramValue(params, '_count'))) || DEFAULT_SIZE;
  const skip = offsetIn(params);
  const window: Window = request.page?.window ?? { size: Math.max(1, size), skip, position: skip };
  const end = window.position + window.size;
  const matches = all.slice(window.position, end);
  const entries = [
    ...matches.map((one) => ({ ...pageEntryOf(one), mode: 'match' })),
    ...includedWith(matches, found, params).map((one) => ({ ...pageEntryOf(one), mode: 'include' })),
  ];
  const next = end < all.length ? { window: { ...window, skip: end, position: end } } : undefined;
  return asResponse(scope, format, { entries, total: all.length, window, next });
}

/** The includes by which a resource leads to another of its type. A server lists that one only once, as a match. */
const TO_OWN_TYPE = /\*|:(?:related|has-member|derived-from|focus|part-of|based-on|replaces)/;

/** Of what the server included with all candidates, that which these lead to. */
function includedWith(
  matches: readonly JudgedEntry[],
  found: readonly JudgedEntry[],
  params: readonly Param[],
): JudgedEntry[] {
  if (!params.some(isInclude)) return [];
  const mayBeMatch = params.some((param) => isInclude(param) && TO_OWN_TYPE.test(param.value));
  const leadsTo = linksAmong(found, params);
  const reached = new Set(matches);
  for (const one of reached) {
    if (!isReleased(one.ruling) || !mayBringMore(one, params)) continue;
    for (const next of leadsTo.get(one) ?? []) {
      const isIncluded = next.mode === 'include' || (mayBeMatch && matches.includes(one));
      if (isIncluded) reached.add(next);
    }
  }
  return [...reached].slice(matches.length);
}
