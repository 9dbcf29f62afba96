// Where a resource departs from FHIR's structure. One server keeps such an element, and another drops it.

import { type Element, isBlank, type Member, onlyNames, valuesAt } from '../document/document.js';
import { View, withoutEmpty } from '../document/view.js';
import type { Change } from '../request/patch.js';
import type { FhirVersion } from '../request/request.js';
import { definitionsAt, type ElementDefinition, elementsOf, isPrimitive } from './definitions.js';

export interface Fault {
  /** Such as `Task.requester.identifier.value`. */
  readonly path: string;
  readonly problem: 'undefined' | 'empty' | 'repeated' | 'of the wrong form';
}

/** A member as FHIR defines it: the items that every server keeps, each with its type, and what is wrong with it. */
interface Reading {
  readonly name: string;
  readonly kept: readonly { readonly item: Element; readonly type: string }[];
  readonly problem?: Fault['problem'] | undefined;
}

export function faultsIn(resource: Element, version: FhirVersion): Fault[] {
  return faultsBelow(resource, resource.resourceType ?? '', resource.resourceType ?? '', version, []);
}

/** Whether it has an element that FHIR does not define. A quick look clears most resources. */
export function hasUndefined(resource: Element, version: FhirVersion): boolean {
  const isPlain = (element: Element, type: string): boolean => {
    const children = element.children();
    const defined = children.length > 0 ? elementsOf(version, type) : undefined;
    return children.every((child) => {
      const inner = child.resourceType === undefined && defined?.get(child.name);
      return inner && isPlain(child, inner.type);
    });
  };
  if (isPlain(resource, resource.resourceType ?? '')) return false;
  return faultsIn(resource, version).some(({ problem }) => problem === 'undefined');
}

/** The faults of what a patch puts at the element that these names lead to. */
export function faultsInChange({ steps, items = [] }: Change, type: string, version: FhirVersion): Fault[] {
  const path = [type, ...steps].join('.');
  const [definition, ...options] = definitionsAt(version, type, steps);
  if (!definition) return [{ path, problem: 'undefined' }];
  if (items.length > 1 && !definition.repeats) return [{ path, problem: 'repeated' }];
  return items.flatMap((item): Fault[] => {
    if (isBare(item)) return [{ path, problem: 'empty' }];
    return options.length > 0 ? [] : faultsBelow(item, definition.type, path, version, []);
  });
}

function faultsBelow(element: Element, type: string, path: string, version: FhirVersion, faults: Fault[]): Fault[] {
  for (const { name, kept, problem } of readMembers(element, type, version)) {
    if (problem) faults.push({ path: `${path}.${name}`, problem });
    for (const one of kept) faultsBelow(one.item, one.type, `${path}.${name}`, version, faults);
  }
  return faults;
}

/** The least that any server keeps of a resource. Of a repeated element that is nothing, as they differ in which they take. */
export function leastKept(resource: Element, version: FhirVersion): Element {
  const view = (element: Element, type: string): Element =>
    new View(element, element.resourceType === type ? type : undefined, () =>
      readMembers(element, type, version).flatMap(({ kept }) => kept.map((one) => view(one.item, one.type))),
    );
  return withoutEmpty(view(resource, resource.resourceType ?? ''));
}

function readMembers(parent: Element, type: string, version: FhirVersion): Reading[] {
  const defined = elementsOf(version, isPrimitive(type) ? 'Element' : type);
  const members = parent.members();
  // JSON has the id and the extensions of a primitive in a twin, `_name`.
  const isTwin = ({ name, isList }: Member): boolean => isList !== undefined && name.startsWith('_');
  const definitionOf = (member: Member): ElementDefinition | undefined => {
    const definition = defined?.get(isTwin(member) ? member.name.slice(1) : member.name);
    return definition && isTwin(member) && !isPrimitive(definition.type) ? undefined : definition;
  };
  const known = members.filter(definitionOf);
  const readings = members.map((member): Reading => {
    const { name, items, isList } = member;
    const definition = definitionOf(member);
    if (!definition) return { name, kept: [], problem: 'undefined' };
    const misplaced = name === 'contained' && containedProblem(parent, items);
    if (misplaced) return { name, kept: [], problem: misplaced };
    const others = known.filter((other) => other !== member && definitionOf(other)?.slot === definition.slot);
    const twin = others.find((other) => definitionOf(other) === definition);
    if (others.length > (twin ? 1 : 0) || (items.length > 1 && !definition.repeats))
      return { name, kept: [], problem: 'repeated' };

    const itemType = isTwin(member) ? 'Element' : definition.type;
    const isPlaceholder = (index: number): boolean => !!isList && !!twin?.items[index] && !isBare(twin.items[index]);
    const problems = items.map((item, index) =>
      isBare(item) ? (isPlaceholder(index) ? undefined : 'empty') : formOf(item, itemType, isList, version),
    );
    const kept = items.flatMap((item, index) =>
      problems[index] ? [] : { item, type: itemType === 'Resource' ? (item.resourceType ?? '') : itemType },
    );
    // A server reads a list of one as that one, and the reverse, or it refuses the resource.
    const isListAmiss = isList !== undefined && isList !== definition.repeats;
    const problem = items.length === 0 ? 'empty' : problems.find(Boolean);
    return { name, kept, problem: problem ?? (isListAmiss ? 'of the wrong form' : undefined) };
  });
  const isStrayResource =
    parent.resourceType !== undefined && parent.resourceType !== type && !defined?.has('resourceType');
  return isStrayResource ? [{ name: 'resourceType', kept: [], problem: 'undefined' }, ...readings] : readings;
}

/** `#id` must mean one resource. HAPI moves a nested one up, and reads the ids `#a` and `Organization/a` as `a`. */
function containedProblem(parent: Element, contained: readonly Element[]): Fault['problem'] | undefined {
  if (parent.name === 'contained') return 'undefined';
  const ids = contained.flatMap((one) => valuesAt(one, 'id'));
  // It also respells a JSON number, such as -0.
  const isUnquoted = contained.some((one) => one.children('id').some((id) => /^[^"]/.test(id.source())));
  if (isUnquoted || !ids.every((id) => /^[\w.-]+$/.test(id))) return 'of the wrong form';
  return new Set(ids).size < ids.length ? 'repeated' : undefined;
}

/** An element that holds only empty ones is not bare, so that its fault is named where it is. */
function isBare(item: Element): boolean {
  if (item.value !== undefined) return isBlank(item.value);
  return item.resourceType === undefined && item.members().every(({ name }) => onlyNames(name, item));
}

function formOf(
  item: Element,
  type: string,
  isList: boolean | undefined,
  version: FhirVersion,
): Fault['problem'] | undefined {
  const { value, resourceType } = item;
  const isJson = isList !== undefined;
  // HAPI writes the number 1.2345678e7 out in full where it expects text, which makes a URA of it.
  const isOddNumber = type !== 'decimal' && isJson && /^-?\d+[.eE]/.test(value ?? '') && !item.source().startsWith('"');
  const fits = isPrimitive(type)
    ? !(isJson && value === undefined) && !isOddNumber
    : value === undefined && (type !== 'Resource' || elementsOf(version, resourceType ?? '')?.has('implicitRules'));
  return fits ? undefined : 'of the wrong form';
}
