import { type Element, valueAt } from './document/document.js';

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

/** The `Type/id` or `urn:` at the end of each reference in an element. */
export function referencesIn(element: Element, found: string[] = []): string[] {
  for (const child of element.children()) {
    const { value } = child;
    if (value === undefined) referencesIn(child, found);
    else if (child.name === 'reference') found.push(lastTwoSegments(value));
  }
  return found;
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
