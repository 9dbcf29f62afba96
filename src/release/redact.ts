import { type Element, type FhirDocument, valueAt } from '../fhir/document/document.js';
import { lastTwoSegments, linkOf } from '../fhir/references.js';

/** Elements that only say something about what they refer to, such as the rank of a diagnosis or the title of a section. */
const ESSENTIALS: ReadonlyMap<string, RegExp> = new Map([
  ['section', /^(?:entry|section)$/],
  ['diagnosis', /^(?:condition|diagnosisReference)$/],
  ['entry', /^item$/],
  ['related', /^target$/],
  ['relatesTo', /^target(?:Reference)?$/],
  ['entity', /^what(?:Reference)?$/],
  ['investigation', /^item$/],
  ['activity', /^(?:reference|detail)$/],
  ['focalDevice', /^manipulated$/],
  ['media', /^link$/],
  ['image', /^link$/],
  ['content', /^attachment$/],
  ['input', /^valueReference$/],
  ['output', /^valueReference$/],
]);

/** A Reference or an Attachment. */
export interface Pointer {
  readonly element: Element;
  readonly target: string;
}

export function pointersIn(element: Element, found: Pointer[] = []): Pointer[] {
  const target = targetOf(element);
  if (target !== undefined) found.push({ element, target });
  for (const child of element.children()) if (child.value === undefined) pointersIn(child, found);
  return found;
}

/** What a Reference or an Attachment points at: a key, or `system|value` for a Reference that has only an identifier. */
function targetOf(element: Element): string | undefined {
  const url = linkOf(element);
  if (url !== undefined) return lastTwoSegments(url);
  const isReference = element.children().every(({ name }) => /^(?:id|extension|type|identifier|display)$/.test(name));
  return isReference && !element.resourceType ? identifiersOf(element)[0] : undefined;
}

/** Each as `system|value`. */
export function identifiersOf(element: Element): string[] {
  return [...element.children('identifier'), ...element.children('masterIdentifier')].flatMap((identifier) => {
    const value = valueAt(identifier, 'value');
    return value ? `${valueAt(identifier, 'system') ?? ''}|${value}` : [];
  });
}

/**
 * Removes a resource's references to these targets, each with its `display`. A resource that loses one loses its
 * narratives too, which may repeat what it referred to. Returns whether it lost any.
 */
export function removeReferences(document: FhirDocument, resource: Element, targets: ReadonlySet<string>): boolean {
  let hasLost = false;
  const goes = (element: Element): boolean => {
    const target = targetOf(element);
    if (target !== undefined && targets.has(target)) return true;
    const children = element.children();
    const gone = new Set(children.filter((child) => child.value === undefined && goes(child)));
    if (gone.size === 0) return false;
    const kept = children.filter((child) => !gone.has(child));
    hasLost = true;
    if (!element.resourceType && target === undefined && isHusk(element, kept, [...gone])) return true;
    for (const child of gone) document.remove(child);
    return false;
  };
  goes(resource);
  if (hasLost) for (const narrative of narrativesIn(resource)) document.remove(narrative);
  return hasLost;
}

/** Whether what is left would not be FHIR, and would show that something was there: an extension without its value. */
function isHusk(element: Element, kept: readonly Element[], gone: readonly Element[]): boolean {
  const isEssential = ({ name }: Element): boolean => ESSENTIALS.get(element.name)?.test(name) ?? false;
  return (
    kept.every(({ name }) => name === 'url' || name === 'id') || (gone.some(isEssential) && !kept.some(isEssential))
  );
}

/** Its own, and those of its sections and contained resources. Other elements called `text` are strings. */
export function narrativesIn(element: Element): Element[] {
  return element.children().flatMap((child) => {
    if (child.value !== undefined) return [];
    return child.name === 'text' ? child : narrativesIn(child);
  });
}
