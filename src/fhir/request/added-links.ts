import type { Addresses } from '../addresses.js';
import type { Element } from '../document/document.js';
import { linkOf, localTarget } from '../references.js';
import { isUrn } from './bundle-entry.js';
import { changesOf } from './patch.js';
import type { FhirRequest } from './request.js';

/** Stands for whatever a patch copies or moves, which may hold a link. */
const MOVED = '?';

/**
 * What a write would newly refer to on this server: `Type/id`, perhaps with a version, or the `urn:` of a transaction's
 * entry. A link that moves to another element is new too, since a link's element decides what it opens.
 */
export function addedLinks(
  { interaction, type = '' }: FhirRequest,
  body: Element,
  stored: Element | undefined,
  addresses: Addresses,
): string[] {
  const targetsOf = (url = ''): string[] =>
    [isUrn(url) ? url : localTarget(url, addresses)].filter((one) => one !== undefined);
  if (interaction === 'patch') {
    const moves = changesOf(body, type).some(({ value }) => value === '');
    // Only applying the patch would show where a value lands, so each that reads as a link counts.
    return [...valuesIn(body).flatMap(targetsOf), ...(moves ? [MOVED] : [])];
  }
  const placedIn = (element: Element, path: string): { place: string; target: string }[] => [
    ...targetsOf(linkOf(element)).map((target) => ({ place: `${path} ${target}`, target })),
    ...element
      .children()
      .flatMap((child) => (child.value === undefined ? placedIn(child, `${path}.${child.name}`) : [])),
  ];
  const before = new Set(stored ? placedIn(stored, '').map(({ place }) => place) : []);
  // A `urn:` means another resource in each transaction.
  const added = placedIn(body, '').filter(({ place, target }) => isUrn(target) || !before.has(place));
  return [...new Set(added.map(({ target }) => target))];
}

function valuesIn(element: Element): string[] {
  return element.value === undefined ? element.children().flatMap(valuesIn) : [element.value];
}
