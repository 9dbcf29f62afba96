import type { Element, FhirDocument } from '../fhir/document/document.js';
import { lastTwoSegments, linkOf } from '../fhir/references.js';

/**
 * Removes a resource's references to these keys, each with its `display`. A resource that loses one loses its
 * narratives too, which may repeat what it referred to. Returns whether it lost any.
 */
export function removeReferences(document: FhirDocument, resource: Element, keys: ReadonlySet<string>): boolean {
  let hasLost = false;
  const goes = (element: Element): boolean => {
    const url = linkOf(element);
    if (url !== undefined && keys.has(lastTwoSegments(url))) return true;
    const children = element.children();
    const kept = children.filter((child) => child.value !== undefined || !goes(child));
    if (kept.length === children.length) return false;
    hasLost = true;
    // An empty element is not FHIR, and an extension without its value would show that something was there.
    if (!element.resourceType && kept.every(({ name }) => name === 'url' || name === 'id') && url === undefined)
      return true;
    const stays = new Set(kept);
    for (const child of children) if (!stays.has(child)) document.remove(child);
    return false;
  };
  goes(resource);
  if (hasLost) for (const narrative of narrativesIn(resource)) document.remove(narrative);
  return hasLost;
}

/** Its own, and those of its sections and contained resources. Other elements called `text` are strings. */
export function narrativesIn(element: Element): Element[] {
  return element.children().flatMap((child) => {
    if (child.value !== undefined) return [];
    return child.name === 'text' ? child : narrativesIn(child);
  });
}
