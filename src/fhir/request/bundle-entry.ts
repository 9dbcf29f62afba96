import { Refusal } from '../../refusal.js';
import type { Addresses } from '../addresses.js';
import { binaryContent } from '../binary.js';
import { type Element, type FhirDocument, type Format, Unreadable, valueAt, valuesAt } from '../document/document.js';
import { readDocument } from '../document/read.js';
import type { Types } from '../ownership/rules.js';
import { isLocal, isUrn, readReference } from '../references.js';
import { isRuleType } from './as-stored.js';
import { referencesWrittenBy } from './changed-links.js';
import { MEDIA_TYPE } from './media.js';
import { quoteName } from './params.js';
import type { Message } from './parse.js';
import { changesOf } from './patch.js';
import type { FhirRequest } from './request.js';
import { findRoute } from './routes.js';

const CONDITIONS = {
  ifMatch: 'if-match',
  ifNoneMatch: 'if-none-match',
  ifNoneExist: 'if-none-exist',
  ifModifiedSince: 'if-modified-since',
};

/** An entry of a batch or transaction, as the request that it would be on its own. */
export function entryMessage(entry: Element, bundle: FhirRequest, answerFormat: Format, publicUrl: string): Message {
  const method = valueAt(entry, 'request.method');
  const url = valueAt(entry, 'request.url');
  const [resource, ...more] = entry.children('resource');
  if (!method || !url) throw new Unreadable('An entry needs request.method and request.url');
  if (more.length > 0 || (resource && !resource.resourceType))
    throw new Unreadable('An entry holds at most one resource');
  const headers: Record<string, readonly string[]> = { ...bundle.headers, accept: [MEDIA_TYPE[answerFormat]] };
  for (const [element, name] of Object.entries(CONDITIONS)) {
    const value = valueAt(entry, `request.${element}`);
    if (value === undefined) delete headers[name];
    else headers[name] = [value];
  }
  const patch = method === 'PATCH' && resource?.resourceType === 'Binary' ? binaryContent(resource) : undefined;
  headers['content-type'] = [patch?.contentType ?? MEDIA_TYPE[bundle.document?.format ?? 'json']];
  return {
    protocol: bundle.protocol,
    method,
    target: targetIn(url, publicUrl),
    headers,
    body: patch?.content ?? (resource && Buffer.from(resource.source())),
    isEntry: true,
  };
}

function targetIn(url: string, publicUrl: string): string {
  const below = url.startsWith(publicUrl) ? url.slice(publicUrl.length) : url;
  return below.startsWith('/') ? below : `/${below}`;
}

/** The `Type/id` that an entry is about, as its own request is read. Undefined when it names none, or will be refused. */
export function keyOfEntry(entry: Element, publicUrl: string, types: Types): string | undefined {
  const [path = ''] = targetIn(valueAt(entry, 'request.url') ?? '', publicUrl).split('?');
  try {
    const { slots } = findRoute(valueAt(entry, 'request.method') ?? '', path, types);
    return slots.type && slots.id && `${slots.type}/${slots.id}`;
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}

/**
 * In a transaction the server redirects each reference that equals an entry's `fullUrl`. So only a `urn:` is sent on,
 * and what would change its meaning without the others is refused.
 */
export function checkFullUrls(bundle: FhirDocument): void {
  const seen = new Set<string>();
  const redirected = new Set<string>();
  for (const entry of bundle.root.children('entry')) {
    const fullUrl = valueAt(entry, 'fullUrl');
    if (fullUrl === undefined) continue;
    if (seen.has(fullUrl)) throw new Unreadable('Two entries have the same fullUrl');
    seen.add(fullUrl);
    const getsItsId = valueAt(entry, 'request.method') === 'POST' || valueAt(entry, 'request.url')?.includes('?');
    if (!isUrn(fullUrl) && getsItsId) redirected.add(readReference(fullUrl).key);
  }
  bundle.replaceValues(['reference'], (reference) => {
    if (!redirected.has(readReference(reference).key)) return undefined;
    throw new Refusal('write_not_permitted', {
      detail: 'Give an entry that others refer to a urn:uuid: as its fullUrl.',
    });
  });
}

/** A write in a transaction, with the version that it changes. */
export interface Written {
  readonly request: FhirRequest;
  readonly stored: Element | undefined;
}

/**
 * HAPI replaces each uri that is an entry's `urn:`, alone or after a type, by that entry's address. It does so in all of
 * a patched resource too. Such a value is accepted where it was judged as a link, and where no decision rests on it.
 */
export function checkRedirects(bundle: FhirDocument, written: readonly Written[]): void {
  const urns = new Set(valuesAt(bundle.root, 'entry.fullUrl').filter(isUrn));
  // What a JSON Patch refers to cannot be rewritten and judged again, so that must be sure to be new.
  const isCreate = (entry: Element): boolean =>
    valueAt(entry, 'request.method') === 'POST' && !valueAt(entry, 'request.ifNoneExist');
  const created = new Set(
    bundle.root
      .children('entry')
      .filter(isCreate)
      .map((entry) => valueAt(entry, 'fullUrl')),
  );
  const check = (element: Element, name: string, mayHold: (name: string, urn: string) => boolean): void => {
    const value = element.value?.trim() ?? '';
    const steps = name === 'div' || !value.includes('urn:') ? [] : value.split('/');
    if (steps.some((step) => urns.has(step)) && (steps.length > 1 || !mayHold(name, value))) {
      const detail = `A fullUrl also stands in a ${quoteName(name)}, where the server would replace it. Give the entry a new urn:uuid:.`;
      throw new Refusal('write_not_permitted', { detail });
    }
    for (const child of element.children()) check(child, child.name, mayHold);
  };
  for (const { request, stored } of urns.size > 0 ? written : []) {
    const { type = '', interaction, document } = request;
    const mayHold = (name: string): boolean =>
      isRuleType(type)
        ? /^(?:reference|url|value|valueString|valueUri|valueUrl|source)$/.test(name)
        : name !== 'system';
    if (document && interaction !== 'patch') check(document.root, '', mayHold);
    if (!document || interaction !== 'patch') continue;
    for (const { steps, items = [] } of changesOf(document.root, type))
      for (const item of items) check(item, steps.at(-1) ?? '', (name, urn) => created.has(urn) && mayHold(name));
    if (stored) check(stored, '', () => false);
  }
}

/** HAPI stores a reference to another server as a local one, if the transaction writes a resource with that type and id. */
export function checkForeignLinks(written: readonly Written[], addresses: Addresses): void {
  const keys = new Set(written.flatMap(({ request: { type, id } }) => (id ? `${type}/${id}` : [])));
  for (const { request } of keys.size > 0 ? written : []) {
    const references = referencesWrittenBy(request, addresses);
    if (references.some((one) => !isLocal(one) && one.base !== undefined && keys.has(one.key)))
      throw new Refusal('write_not_permitted', {
        detail: 'A link to another server has the type and id of an entry. Write the two in separate requests.',
      });
  }
}

/** The transaction with its references to these `urn:`s replaced by `Type/id`. Undefined when it has no such reference. */
export function withReferencesTo(bundle: FhirDocument, keys: ReadonlyMap<string, string>): FhirDocument | undefined {
  if (keys.size === 0) return undefined;
  let isChanged = false;
  bundle.replaceValues(['reference', 'url', 'valueUri', 'valueUrl'], (value) => {
    isChanged ||= keys.has(value);
    return keys.get(value);
  });
  return isChanged ? readDocument(bundle.toBuffer(), bundle.format) : undefined;
}
