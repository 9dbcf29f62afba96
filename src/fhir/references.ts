import type { Addresses } from './addresses.js';
import { type Element, valueAt, valuesAt } from './document/document.js';

/** An id or a version, less the dot segments that a web server would resolve. FHIR allows 64 characters; Epic uses more. */
export const ID = '(?!\\.+(?:/|$))[A-Za-z0-9.-]{1,255}';
/** Some systems store it with a leading slash. HAPI reads that as the same reference. */
const RELATIVE = new RegExp(`^/?[A-Z][A-Za-z]+/${ID}(?:/_history/${ID})?$`);
const INTERNAL = /^(?:#[\w.-]*|urn:(?:uuid|oid):[\w.-]+)$/;
const ABSOLUTE = /^https?:\/\/[!-"$->@-~]+$/;

/**
 * Whether every server reads a written reference as we do. HAPI takes the last two segments of any path, and runs
 * a search for anything with a `?` in it. `below` gives what follows one of this server's bases.
 */
export function isPlainReference(reference: string, below: (url: string) => string | undefined): boolean {
  if (RELATIVE.test(reference) || INTERNAL.test(reference)) return true;
  const rest = below(reference);
  return rest === undefined ? ABSOLUTE.test(reference) : rest.startsWith('/') && RELATIVE.test(rest);
}

/** A Reference, or an Attachment with a `url`. */
export interface Link {
  readonly element: Element;
  readonly url: string;
}

/** Where an element points, if it is a link. The `url` of a resource or an extension is its name. */
export function linkOf(element: Element): string | undefined {
  const [reference] = valuesAt(element, 'reference');
  if (reference !== undefined || element.resourceType || /^(?:modifierE|e)xtension$/.test(element.name))
    return reference;
  return valuesAt(element, 'url')[0];
}

/** The links in an element, at any depth. */
export function linksIn(element: Element, found: Link[] = []): Link[] {
  const url = linkOf(element);
  if (url !== undefined) found.push({ element, url });
  for (const child of element.children()) if (child.value === undefined) linksIn(child, found);
  return found;
}

/** The `Type/id` that a URL names on this server. Undefined for one that is elsewhere, contained or malformed. */
export function localKey(url: string, addresses: Addresses): string | undefined {
  const path = addresses.below(url) ?? url;
  return RELATIVE.test(path) ? lastTwoSegments(path) : undefined;
}

/** As `localKey`, with `/_history/n` if the URL names a version. */
export function localTarget(url: string, addresses: Addresses): string | undefined {
  const key = localKey(url, addresses);
  return key && key + (/\/_history\/[^/]+$/.exec(url)?.[0] ?? '');
}

export function localKeysIn(element: Element, addresses: Addresses): string[] {
  return [...new Set(linksIn(element).flatMap(({ url }) => localKey(url, addresses) ?? []))];
}

/** With `/_history/n` where that is known. */
export function versionedKeyOf(resource: Element): string {
  const version = valueAt(resource, 'meta.versionId');
  return version ? `${keyOf(resource)}/_history/${version}` : keyOf(resource);
}

/** `Type/id`. */
export function keyOf(resource: Element): string {
  return `${resource.resourceType}/${valueAt(resource, 'id') ?? ''}`;
}

export function lastTwoSegments(url: string): string {
  return url
    .replace(/\/_history\/[^/]*$/, '')
    .split('/')
    .slice(-2)
    .join('/');
}
