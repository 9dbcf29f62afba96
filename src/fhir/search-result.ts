import type { Addresses } from './addresses.js';
import { type Element, Unreadable, valueAt } from './document/document.js';
import { TYPES } from './ownership/rules.js';
import { keyOf } from './references.js';

const MAX_URL_CHARS = 1024;

/** A server may advertise another base than the one we connect to. Its own links to what we asked at `path` show it. */
export function learnBase(result: Element, path: string, addresses: Addresses): void {
  const urlOf = (relation: string): string | undefined =>
    linksOf(result, relation).find((url) => url.startsWith('http'));
  const own = urlOf('self');
  const link = own ?? urlOf('next');
  // HAPI's link to a later page is the bare base with a query.
  addresses.learn(link, link?.includes('?_getpages=') ? [''] : [path, path.replace(/\/_search$/, '')]);
  if (own) return;
  const entry = firstMatch(result);
  const resource = entry?.children('resource')[0];
  if (entry && resource) addresses.learn(valueAt(entry, 'fullUrl'), [`/${keyOf(resource)}`]);
}

export function linksOf(result: Element, relation: string): string[] {
  return result
    .children('link')
    .flatMap((link) => (valueAt(link, 'relation') === relation && valueAt(link, 'url')) || []);
}

/**
 * The base under which a result lists its matches, if none of its entries is under a base that we know. Such entries
 * would count as another server's, and so would the patients that they refer to.
 */
export function unknownEntryBase(result: Element, addresses: Addresses): string | undefined {
  const isKnown = (entry: Element): boolean => isResourcePath(addresses.below(valueAt(entry, 'fullUrl') ?? ''));
  const entry = result.children('entry').some(isKnown) ? undefined : firstMatch(result);
  const resource = entry?.children('resource')[0];
  const [, base, key] =
    /^(https?:.+?)\/(\w+\/[^/]+)(?:\/_history\/[^/]+)?$/i.exec(
      (entry && valueAt(entry, 'fullUrl')?.slice(0, MAX_URL_CHARS)) ?? '',
    ) ?? [];
  return resource && key === keyOf(resource) ? base : undefined;
}

/** Whether what follows a base is `/Type/id`, with or without a version. */
export function isResourcePath(path: string | undefined): boolean {
  return /^\/\w+\/[^/]+(?:\/_history\/[^/]+)?$/.test(path ?? '');
}

/** What the operator must do about a link on an unknown base. It shows no more of the link than that base. */
export function adviceOn(link: string): string {
  const segments = link.replace(/[?#].*/s, '').split('/');
  const isBelowBase = (segment: string): boolean =>
    /^(?:[_$]|%24|$)/.test(segment) || TYPES.R4.has(segment) || TYPES.STU3.has(segment);
  const end = segments.findIndex((segment, index) => index > 2 && isBelowBase(segment));
  const base = segments.slice(0, end < 0 ? undefined : end).join('/');
  return `the server's links are on an unknown base. If that is its own, add ${base.slice(0, 200)} to fhir.advertised_urls`;
}

function firstMatch(result: Element): Element | undefined {
  return result.children('entry').find((entry) => !/^(?:include|outcome)$/.test(valueAt(entry, 'search.mode') ?? ''));
}

/** Where a link leads, below the base. It is only ever followed at the server that we connect to. */
export function linkTarget(link: Element, addresses: Addresses): string {
  const url = addresses.absolute(valueAt(link, 'url') ?? '');
  const target = addresses.below(url);
  if (!target) throw new Unreadable(target === undefined ? adviceOn(url) : 'a link to a page is the bare base');
  return target.replace(/[^\x21-\x7e]+|\|/gu, encodeURIComponent);
}

export function nextPage(result: Element, addresses: Addresses): string | undefined {
  const next = result.children('link').find((link) => valueAt(link, 'relation') === 'next');
  return next && linkTarget(next, addresses);
}
