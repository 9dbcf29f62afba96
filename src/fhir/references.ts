// The one reading of a reference. No other file takes the URL of a resource apart.

import type { Addresses } from './addresses.js';
import { type Element, valueAt } from './document/document.js';
import { identifiersOf, tokenOf } from './identifiers.js';

export interface Reference {
  /**
   * - `local`: a resource on this server.
   * - `foreign`: an address on another server.
   * - `contained`: `#id`.
   * - `entry`: the `urn:` of another entry in the same Bundle.
   * - `identifier`: a `system|value` in place of a URL on this server.
   * - `unreadable`: servers differ in what it means. HAPI takes the end of any path, and runs a search for a `?`.
   */
  readonly kind: 'local' | 'foreign' | 'contained' | 'entry' | 'identifier' | 'unreadable';
  /**
   * The `Type/id` in which it ends, or else the URL itself or `system|value`. Only a `local` one surely means this
   * server's resource with that key. Any other might, which is enough to withhold something and never to open it.
   */
  readonly key: string;
  readonly type?: string | undefined;
  readonly id?: string | undefined;
  readonly version?: string | undefined;
  /** What stands before `/Type/id` in an absolute URL. */
  readonly base?: string | undefined;
}

/** A Reference, or an Attachment with a `url`. */
export interface Link extends Reference {
  readonly element: Element;
  /** The names that lead to that element, as in `.content.attachment`. */
  readonly path: string;
}

/** An id or a version, less the dot segments that a web server would resolve. FHIR allows 64 characters; Epic uses more. */
const ID = '(?!\\.+(?:/|$))[A-Za-z0-9.-]{1,255}';
const WHOLE_ID = new RegExp(`^${ID}$`);
const ENDS_IN_KEY = new RegExp(`(?:^|/)([A-Z][A-Za-z]+)/(${ID})(?:/_history/(${ID}))?$`);
/** Enough for a type, an id and a version. An attachment's `data:` URL need not be searched whole. */
const MAX_END_CHARS = 600;
const ABSOLUTE = /^https?:\/\/[!-"$->@-~]+$/;

export function isId(text: string): boolean {
  return WHOLE_ID.test(text);
}

export function isUrn(url: string | undefined): boolean {
  return /^urn:(?:uuid|oid):[\w.-]+$/.test(url ?? '');
}

/** Without `addresses` only a relative URL is local. That serves where only the key matters. */
export function readReference(written: string, addresses?: Addresses): Reference {
  const url = written.trim();
  const [end, type, id, version] = ENDS_IN_KEY.exec(url.slice(-MAX_END_CHARS)) ?? [];
  if (end === undefined) return { kind: kindWithoutKey(url, addresses), key: url };
  // Some systems store a relative reference with a leading slash. HAPI reads that as the same reference.
  const base = url.slice(0, -end.length) || undefined;
  const below = base === undefined ? '' : addresses?.below(base);
  // Under one of our bases a longer path is no other server's.
  const kind = below === '' ? 'local' : below === undefined && isPlainUrl(url, base) ? 'foreign' : 'unreadable';
  return { kind, key: `${type}/${id}`, type, id, version, base };
}

function kindWithoutKey(url: string, addresses: Addresses | undefined): Reference['kind'] {
  if (/^#[\w.-]*$/.test(url)) return 'contained';
  if (isUrn(url)) return 'entry';
  return isPlainUrl(url) && addresses?.below(url) === undefined ? 'foreign' : 'unreadable';
}

/** HAPI cuts a URL at `/_history`, and takes what stands before that for the type and the id. */
function isPlainUrl(url: string, base = url): boolean {
  return ABSOLUTE.test(url) && !base.includes('/_history');
}

/**
 * Each place that an element itself points at. One with both a `reference` and a `url` points at both. Beside a URL
 * that does not lead to this server, an identifier may still name a resource here. That holds for the identifier of any
 * part of a resource, or one element more would make a Reference look like something else.
 */
export function referencesOf(element: Element, addresses?: Addresses, children = element.children()): Reference[] {
  const found: Reference[] = [];
  for (const child of children) {
    const { name } = child;
    const url = name === 'reference' || (name === 'url' && !isNamedByUrl(element)) ? child.value : undefined;
    if (url?.trim()) found.push(readReference(url, addresses));
  }
  const hasIdentifier = children.some(({ name }) => name === 'identifier') && !element.resourceType;
  if (!hasIdentifier || found.some(({ kind }) => kind !== 'foreign' && kind !== 'unreadable')) return found;
  return [...found, ...identifiersOf(element).map((one): Reference => ({ kind: 'identifier', key: tokenOf(one) }))];
}

/** The `url` of a resource or an extension is its name, and not a place to fetch from. */
export function isNamedByUrl({ name, resourceType }: Element): boolean {
  return resourceType !== undefined || name === 'extension' || name === 'modifierExtension';
}

/** The links in an element, at any depth. In XML an element with a value can have children too. */
export function linksIn(element: Element, addresses?: Addresses, path = '', found: Link[] = []): Link[] {
  const children = element.children();
  if (children.length === 0) return found;
  for (const reference of referencesOf(element, addresses, children)) found.push({ element, path, ...reference });
  for (const child of children) linksIn(child, addresses, `${path}.${child.name}`, found);
  return found;
}

export function isLocal({ kind }: Reference): boolean {
  return kind === 'local';
}

export function localKeysIn(element: Element, addresses: Addresses): string[] {
  return [...new Set(linksIn(element, addresses).flatMap((link) => (isLocal(link) ? link.key : [])))];
}

/** The key, with `/_history/n` if there is a version. */
export function withVersion({ key, version }: Pick<Reference, 'key' | 'version'>): string {
  return version ? `${key}/_history/${version}` : key;
}

/** `Type/id`. */
export function keyOf(resource: Element): string {
  return `${resource.resourceType}/${valueAt(resource, 'id') ?? ''}`;
}

export function versionedKeyOf(resource: Element): string {
  return withVersion({ key: keyOf(resource), version: valueAt(resource, 'meta.versionId') });
}
