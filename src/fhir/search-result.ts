import type { Addresses } from './addresses.js';
import { type Element, Unreadable, valueAt } from './document/document.js';

/** A server may advertise another base than the one we connect to. Its own links to what we asked at `path` show it. */
export function learnBase(result: Element, path: string, addresses: Addresses): void {
  const urlOf = (relation: string): string | undefined =>
    result
      .children('link')
      .filter((link) => valueAt(link, 'relation') === relation)
      .map((link) => valueAt(link, 'url'))
      .find((url) => url?.startsWith('http'));
  const own = urlOf('self');
  const link = own ?? urlOf('next');
  // HAPI's link to a later page is the bare base with a query.
  addresses.learn(link, link?.includes('?_getpages=') ? [''] : [path, path.replace(/\/_search$/, '')]);
  if (own) return;
  const entry = result
    .children('entry')
    .find((one) => !/^(?:include|outcome)$/.test(valueAt(one, 'search.mode') ?? ''));
  const resource = entry?.children('resource')[0];
  if (entry && resource)
    addresses.learn(valueAt(entry, 'fullUrl'), [`/${resource.resourceType}/${valueAt(resource, 'id')}`]);
}

/** Where a link leads, below the base. It is only ever followed at the server that we connect to. */
export function linkTarget(link: Element, addresses: Addresses): string {
  const target = addresses.below(addresses.absolute(valueAt(link, 'url') ?? ''));
  if (!target) throw new Unreadable("a link to a page is not on the server's base");
  return target.replace(/[^\x21-\x7e]+|\|/gu, encodeURIComponent);
}

export function nextPage(result: Element, addresses: Addresses): string | undefined {
  const next = result.children('link').find((link) => valueAt(link, 'relation') === 'next');
  return next && linkTarget(next, addresses);
}
