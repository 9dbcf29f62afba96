import type { Addresses } from '../addresses.js';
import type { Element } from '../document/document.js';
import { spellingsOf } from '../ownership/rules.js';
import { isLocal, type Link, linksIn, type Reference, readReference, withVersion } from '../references.js';
import { changesOf } from './patch.js';
import type { FhirRequest } from './request.js';

/** What a write changes in a resource's links to this server, and to the other entries of its transaction. */
export interface ChangedLinks {
  /** A link that moves to another element is new too, since a link's element decides what it opens. */
  readonly added: readonly (Reference & { readonly path?: string })[];
  readonly removed: readonly Reference[];
}

/** Stands for whatever a patch copies or moves, which may hold a link. */
const MOVED = readReference('?');

export function changedLinks(request: FhirRequest, stored: Element | undefined, addresses: Addresses): ChangedLinks {
  const { interaction, type = '', document } = request;
  const isOurs = ({ kind }: Reference): boolean => kind === 'local' || kind === 'entry';
  const before = stored ? linksIn(stored, addresses).filter(isLocal) : [];
  if (document && interaction === 'patch') {
    const moves = changesOf(document.root, type).some(({ value }) => value === '');
    // A move can make a link of any stored text.
    const movable = (moves && stored ? valuesIn(stored) : []).map((value) => readReference(value, addresses));
    const named = [...referencesWrittenBy(request, addresses), ...movable];
    const removed = before.filter(({ path }) => mayPatch(request, path.split('.')[1] ?? ''));
    return { added: [...named.filter(isOurs), ...(moves ? [MOVED] : [])], removed };
  }
  const after = document ? linksIn(document.root, addresses).filter(isOurs) : [];
  return { added: without(after, before), removed: without(before, after) };
}

/** Only applying a patch would show where a value lands, so there each text that reads as a link counts. */
export function referencesWrittenBy({ interaction, document }: FhirRequest, addresses: Addresses): Reference[] {
  if (!document) return [];
  if (interaction !== 'patch') return linksIn(document.root, addresses);
  return valuesIn(document.root).map((value) => readReference(value, addresses));
}

/** Whether a patch may change this top-level element. FHIRPath names `valueReference` as `value`. */
export function mayPatch({ type = '', document }: FhirRequest, element: string): boolean {
  const isIt = (name = ''): boolean => element.startsWith(name) || spellingsOf(element).includes(name);
  return !document || changesOf(document.root, type).some(({ steps }) => isIt(steps[0]));
}

function without(links: readonly Link[], others: readonly Link[]): Link[] {
  const placeOf = (link: Link): string => `${link.path} ${withVersion(link)}`;
  const places = new Set(others.map(placeOf));
  return links.filter((link) => !places.has(placeOf(link)));
}

export function valuesIn(element: Element): string[] {
  return [element.value ?? [], ...element.children().map(valuesIn)].flat();
}
