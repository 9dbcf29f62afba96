// What a policy is told about a resource. Each view is the same from JSON and from XML.

import { ADDRESS_ELEMENTS, type Addresses } from './addresses.js';
import { type CompleteElement, completeTree } from './document/complete-tree.js';
import { type Element, valuesAt } from './document/document.js';

type Lists = Readonly<Record<string, readonly string[]>>;

/** The guide's `resource.properties`. A member is undefined when there is no such version of the resource. */
export interface Content {
  readonly stored?: Lists | undefined;
  readonly new?: Lists | undefined;
  readonly stored_codes?: Lists | undefined;
  readonly new_codes?: Lists | undefined;
  readonly referrer_codes?: readonly Lists[] | undefined;
  readonly new_lengths?: Readonly<Record<string, number>> | undefined;
  readonly changed?: readonly string[] | undefined;
}

const MAX_CODE_CHARS = 256;
/** Deep enough for `requester.onBehalfOf.identifier`. */
const MAX_CODE_DEPTH = 3;
/** The server sets the first three. A profile only claims conformance, and many clients drop it or add their own. */
const UNCOMPARED_META = ['versionId', 'lastUpdated', 'source', 'profile'];
/** STU3 has no `meta.source`, so HAPI keeps it in this extension. */
const SOURCE_EXTENSION = 'http://hapifhir.io/fhir/StructureDefinition/resource-meta-source';

/** Each view is worked out when it is read, so a policy costs only the views that it uses. */
export function contentOf(
  stored: Element | undefined,
  written: Element | undefined,
  addresses: Addresses,
  referrers?: readonly Element[],
): Content {
  if (!stored && !written) return {};
  return {
    get stored() {
      return stored && flatten(stored);
    },
    get new() {
      return written && flatten(written);
    },
    get stored_codes() {
      return stored && codesOf(stored);
    },
    get new_codes() {
      return written && codesOf(written);
    },
    get referrer_codes() {
      return referrers?.map(codesOf);
    },
    get new_lengths() {
      return written && lengthsOf(written);
    },
    get changed() {
      return written && changedElements(stored, written, addresses);
    },
  };
}

/**
 * The small views, for an AuthZEN caller that gives `stored` and `new` only. Those do not say which system goes with
 * which code, so the tokens have none. That is enough to judge a Task.
 */
export function contentFromPaths(stored: Lists | undefined, written: Lists | undefined): Content {
  const codes = (paths: Lists): Lists =>
    Object.fromEntries(
      Object.entries(paths).map(([path, values]) => {
        const [, parent] = /^(.+\.coding(?=\.code$)|.+\.identifier(?=\.value$))/.exec(path) ?? [];
        return parent ? [parent, values.map((value) => `|${value}`)] : [path, values];
      }),
    );
  const longest = (values: readonly string[]): number => values.reduce((most, { length }) => Math.max(most, length), 0);
  const changed = Object.keys({ ...stored, ...written })
    .filter((path) => path !== 'id' && !UNCOMPARED_META.some((name) => path === `meta.${name}`))
    .filter((path) => JSON.stringify(stored?.[path]) !== JSON.stringify(written?.[path]))
    .map((path) => path.replace(/\..*/, ''));
  return {
    stored_codes: stored && codes(stored),
    new_codes: written && codes(written),
    new_lengths: written && Object.fromEntries(Object.entries(written).map(([path, all]) => [path, longest(all)])),
    changed: written && [...new Set(changed)].sort(),
  };
}

/** Each dotted path with its values. Narrative and extensions are left out. */
export function flatten(resource: Element): Record<string, string[]> {
  const values = new Map<string, string[]>();
  const visit = (parent: Element, prefix: string): void => {
    for (const child of parent.children()) {
      const { name, value } = child;
      if (/^(?:_|div$|extension$)/.test(name)) continue;
      if (value === undefined) visit(child, `${prefix}${name}.`);
      else if (!values.get(prefix + name)?.push(value)) values.set(prefix + name, [value]);
    }
  };
  visit(resource, '');
  return Object.fromEntries(values);
}

/** What a search would test: Codings and Identifiers as `system|code`, references, and the top-level primitives. */
function codesOf(resource: Element): Lists {
  const codes = new Map<string, Set<string>>();
  const visit = (parent: Element, steps: readonly string[]): void => {
    for (const child of parent.children()) {
      const { name, value } = child;
      if (/^(?:_|text$|extension$|contained$)/.test(name)) continue;
      const path = [...steps, name];
      const code = value === undefined ? tokenOf(child) : (steps.length === 0 || name === 'reference') && value;
      const key = path.join('.');
      if (code && code.length <= MAX_CODE_CHARS) codes.set(key, (codes.get(key) ?? new Set<string>()).add(code));
      if (value === undefined && path.length < MAX_CODE_DEPTH) visit(child, path);
    }
  };
  visit(resource, []);
  return Object.fromEntries([...codes].map(([path, found]) => [path, [...found]]));
}

/** A repeated `system` or `code` is not FHIR. It gives a token that equals no real one. */
function tokenOf(element: Element): string | undefined {
  const code = ['code', 'value'].map((name) => valuesAt(element, name).join()).find(Boolean);
  return code && `${valuesAt(element, 'system').join()}|${code}`;
}

/** Each dotted path that has a value, also in extensions and the narrative, with the length of its longest value. */
function lengthsOf(resource: Element): Record<string, number> {
  const lengths = new Map<string, number>();
  const visit = ({ members }: CompleteElement, prefix: string): void => {
    for (const [name, items] of members) {
      const path = prefix + name;
      for (const item of items) {
        if (item.value !== undefined) lengths.set(path, Math.max(lengths.get(path) ?? 0, item.value.length));
        visit(item, `${path}.`);
      }
    }
  };
  visit(completeTree(resource), '');
  return Object.fromEntries(lengths);
}

/**
 * The names of the top-level elements in which the written version differs from the stored one, sorted. Without a
 * stored version, these are all that it has. What happens to a resource on its way to a client and back is no change:
 * the server's own `meta`, a narrative that was dropped, and another of this server's bases in an address.
 */
export function changedElements(stored: Element | undefined, written: Element, addresses: Addresses): string[] {
  const [before, after] = [stored ? comparedMembers(stored) : new Map(), comparedMembers(written)];
  if (!after.has('text')) before.delete('text');
  return differences(before, after, addresses).sort();
}

function comparedMembers(resource: Element): CompleteElement['members'] {
  const { members } = completeTree(resource);
  const metas = members.get('meta') ?? [];
  const isSource = (extension: CompleteElement): boolean =>
    [...extension.members.keys()].sort().join() === 'url,valueUri' &&
    extension.members.get('url')?.[0]?.value === SOURCE_EXTENSION;
  for (const meta of metas) {
    for (const name of UNCOMPARED_META) meta.members.delete(name);
    const extensions = meta.members.get('extension')?.filter((extension) => !isSource(extension)) ?? [];
    if (extensions.length > 0) meta.members.set('extension', extensions);
    else meta.members.delete('extension');
  }
  if (metas.every((meta) => meta.members.size === 0)) members.delete('meta');
  members.delete('id');
  return members;
}

function differences(
  before: CompleteElement['members'],
  after: CompleteElement['members'],
  addresses: Addresses,
): string[] {
  return [...new Set([...before.keys(), ...after.keys()])].filter((name) => {
    const [olds, news] = [before.get(name) ?? [], after.get(name) ?? []];
    const comparable = ({ value }: CompleteElement): string | undefined =>
      (value && ADDRESS_ELEMENTS.includes(name) && addresses.below(value)?.replace(/^\//, '')) || value;
    const isSame = (old: CompleteElement, item: CompleteElement): boolean =>
      comparable(old) === comparable(item) && differences(old.members, item.members, addresses).length === 0;
    return olds.length !== news.length || !olds.every((old, index) => isSame(old, news[index] as CompleteElement));
  });
}
