// A Binary, a Specimen or a home may name no patient. This finds the stored resources that refer to one.

import { type Element, valueAt } from '../fhir/document/document.js';
import { REFERRERS } from '../fhir/ownership/rules.js';
import {
  isId,
  isLocal,
  keyOf,
  type Link,
  linksIn,
  localKeysIn,
  versionedKeyOf,
  withVersion,
} from '../fhir/references.js';
import { batchesOf, sideBySide } from '../net/side-by-side.js';
import { PAGE_SIZE } from './lookup.js';
import type { Reader } from './reader.js';

const BATCH = 10;

export class Referrers {
  private readonly known = new Map<string, Element[] | undefined>();

  constructor(private readonly reader: Reader) {}

  /**
   * Undefined when the server cannot be searched for them. A server that lacks that search is looked through among the
   * resources of the patient with `ids`. The referrers of `others` are looked up along with it, as they will be asked next.
   */
  async of(
    resource: Element,
    ids: readonly string[] = [],
    others: () => Element[] = () => [],
  ): Promise<Element[] | undefined> {
    const { resourceType = '' } = resource;
    const among = this.reader.server.lacks('referrer-search') ? ids : undefined;
    if (among?.length === 0) return undefined;
    const nameOf = (one: Element): string => `${versionedKeyOf(one)} ${among}`;
    if (!this.known.has(nameOf(resource))) {
      const alike = others().filter((other) => other.resourceType === resourceType && !this.known.has(nameOf(other)));
      for (const batch of batchesOf([resource, ...alike], BATCH)) {
        const found = await this.find(resourceType, batch, among);
        for (const target of batch) this.known.set(nameOf(target), found && (found.get(keyOf(target)) ?? []));
      }
    }
    return this.known.get(nameOf(resource));
  }

  /** Those that name this very version. */
  async ofVersion(resource: Element, ids: readonly string[] | undefined): Promise<Element[]> {
    const namesIt = (link: Link): boolean => isLocal(link) && withVersion(link) === versionedKeyOf(resource);
    const referrers = (await this.of(resource, ids)) ?? [];
    return referrers.filter((referrer) => linksIn(referrer, this.reader.server.addresses).some(namesIt));
  }

  clear(): void {
    this.known.clear();
  }

  private async find(
    targetType: string,
    targets: readonly Element[],
    among: readonly string[] | undefined,
  ): Promise<Map<string, Element[]> | undefined> {
    const { reader } = this;
    const stored = targets.filter((target) => isId(valueAt(target, 'id') ?? ''));
    const found = new Map(stored.map((target): [string, Element[]] => [keyOf(target), []]));
    // An attachment's URL is matched as text, version and all.
    const keys = [...new Set([...found.keys(), ...(targetType === 'Binary' ? stored.map(versionedKeyOf) : [])])];
    const searches = await sideBySide(keys.length > 0 ? (REFERRERS[targetType] ?? []) : [], ([type, param]) =>
      among
        ? reader.searchOfPatient(type, among)
        : reader
            .searchReferring({ type, params: {}, size: PAGE_SIZE, post: true, isFresh: true }, param, keys)
            .catch((error: unknown) => reader.unlessOffered(type, error)),
    );
    if (searches.includes(undefined)) return undefined;
    for (const referrer of searches.flatMap((referrers) => referrers ?? [])) {
      for (const key of localKeysIn(referrer, reader.server.addresses)) found.get(key)?.push(referrer);
    }
    return found;
  }
}
