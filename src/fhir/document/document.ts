export type Format = 'json' | 'xml';

/** One element of a FHIR resource. JSON and XML give the same tree: a repeated element is several children. */
export interface Element {
  readonly name: string;
  /** The text of a primitive. */
  readonly value: string | undefined;
  /** Set when the element is a resource: the root, `Bundle.entry.resource`, `contained` and the like. */
  readonly resourceType: string | undefined;
  /** In XML an extension has its `url` as an attribute, and not as a child. See `urlOf`. */
  readonly url?: string | undefined;
  children(name?: string): Element[];
  /** The same children by name, as they were written. */
  members(): Member[];
  /** The nearest resources at any depth below this element, without the ones inside those. */
  resources(): Element[];
  /** A resource's own text, which can be read as a document of the same format. */
  source(): string;
}

export interface Member {
  readonly name: string;
  readonly items: Element[];
  /** Whether JSON has it as a list. XML does not show that. */
  readonly isList?: boolean;
}

/**
 * A resource with the text that it came in. Edits change that text only where they apply, and show in `toBuffer`
 * only. Of two edits in one place the first holds.
 */
export interface FhirDocument {
  readonly format: Format;
  readonly root: Element;
  /** About how much memory it takes, beside the bytes that it was read from. */
  readonly heldBytes: number;
  /** Offers each primitive with one of these names to `change`, with its parent, and sets the text that comes back. */
  replaceValues(names: readonly string[], change: (value: string, parent: Element) => string | undefined): void;
  setValue(element: Element, value: string | number): void;
  remove(element: Element): void;
  /** Puts text in this document's format in the place of one item of a repeating element. */
  replace(item: Element, text: string): void;
  toBuffer(): Buffer;
}

/** Text that is not FHIR, or can be read in more than one way. The message quotes no value from it. */
export class Unreadable extends Error {}

/** Text that is past MAX_DEPTH or MAX_ELEMENTS. */
export class TooComplex extends Unreadable {}

export const MAX_DEPTH = 100;
export const MAX_ELEMENTS = 3_000_000;

/** Paths come from our own code, so there are few to remember. */
const stepsOf = new Map<string, string[]>();

/** The elements at a dotted path. */
export function select(from: Element, path: string): Element[] {
  let steps = stepsOf.get(path);
  if (!steps) {
    steps = path.split('.');
    stepsOf.set(path, steps);
  }
  let found = [from];
  for (const name of steps) {
    if (found.length === 0) break;
    found =
      found.length === 1 ? (found[0] as Element).children(name) : found.flatMap((element) => element.children(name));
  }
  return found;
}

export function valuesAt(from: Element, path: string): string[] {
  const values: string[] = [];
  for (const { value } of select(from, path)) if (value !== undefined) values.push(value);
  return values;
}

/** The value of an element that cannot repeat. Servers differ in which of two they take, so two are unreadable. */
export function valueAt(from: Element, path: string): string | undefined {
  const found = select(from, path);
  if (found.length > 1) throw new Unreadable(`${path} occurs more than once`);
  return found[0]?.value;
}

/** The same for what must not fail: it gives `''` for an element that is there, and has no one value. */
export function soleValueAt(from: Element, path: string): string | undefined {
  const values = new Set(select(from, path).map(({ value = '' }) => value.trim()));
  return values.size > 1 ? '' : [...values][0];
}

export function urlOf(extension: Element): string {
  return extension.url ?? soleValueAt(extension, 'url') ?? '';
}

/** Whether there is no value in it. */
export function isEmpty(element: Element): boolean {
  if (!isBlank(element.value ?? '') || element.resourceType) return false;
  return element.children().every((child) => onlyNames(child.name, element) || isEmpty(child));
}

/** To Java some control characters are white space too. */
export function isBlank(text: string): boolean {
  return !/[^\s\p{Cc}]/u.test(text);
}

/** An element's own `id` and an extension's `url` are no content. */
export function onlyNames(member: string, parent: Element): boolean {
  return member === 'id' || (member === 'url' && /^(?:extension|modifierExtension)$/.test(parent.name));
}

/** The members of an element whose format does not group them. */
export function membersOf(children: readonly Element[]): Member[] {
  const byName = new Map<string, Element[]>();
  for (const child of children) if (!byName.get(child.name)?.push(child)) byName.set(child.name, [child]);
  return [...byName].map(([name, items]) => ({ name, items }));
}
