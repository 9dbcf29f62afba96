import type { Addresses } from '../fhir/addresses.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import type { Types } from '../fhir/ownership/rules.js';
import { keyOf, type Link, linksIn, localKeysIn, localTarget, versionedKeyOf } from '../fhir/references.js';
import { isId } from '../fhir/request/routes.js';
import type { Lookup } from './lookup.js';

const BATCH = 100;

/** How the resources that name no patient are found from those that do: type -> [referring type, search parameter]. */
const REFERRERS: Readonly<Record<string, readonly (readonly [string, string])[]>> = {
  Binary: [['DocumentReference', 'location']],
  Specimen: [
    ['Observation', 'specimen'],
    ['DiagnosticReport', 'specimen'],
  ],
  Location: [
    ['Encounter', 'location'],
    ['Procedure', 'location'],
    ['Appointment', 'location'],
    ['MedicationDispense', 'destination'],
  ],
};

/** The holder's FHIR server, as the look-ups need it. */
export interface Server {
  readonly lookup: Lookup;
  readonly types: Types;
  readonly addresses: Addresses;
}

/** Whether a resource of this type, when it names no patient, is that of the resources which refer to it. */
export function isOwnedThroughReferrers(type: string | undefined): boolean {
  return type !== undefined && Object.hasOwn(REFERRERS, type);
}

/** The resources that one request needs to see beside those it asked for. Each is fetched once, and many in batches. */
export class StoredResources {
  private readonly byKey = new Map<string, Element | undefined>();
  private readonly referrers = new Map<string, Element[]>();

  constructor(private readonly server: Server) {}

  /** `key` may name a version. Undefined when it is absent or deleted. */
  async read(key: string): Promise<Element | undefined> {
    if (!this.byKey.has(key)) await this.readAll([key]);
    return this.byKey.get(key);
  }

  /** Takes note of a current version that has been fetched already. */
  add(resource: Element): void {
    this.byKey.set(keyOf(resource), resource);
  }

  async readAll(keys: Iterable<string>): Promise<void> {
    const { lookup, types } = this.server;
    const byType = new Map<string, Set<string>>();
    const versions = new Set<string>();
    for (const key of keys) {
      const [type = '', id = '', , version] = key.split('/');
      if (this.byKey.has(key) || !types.has(type) || !isId(id)) continue;
      if (version) versions.add(key);
      if (!this.byKey.has(`${type}/${id}`)) byType.set(type, (byType.get(type) ?? new Set<string>()).add(id));
    }
    for (const [type, ids] of byType) {
      // A Binary cannot be searched for.
      for (const batch of batches([...ids], type === 'Binary' ? 1 : BATCH)) {
        const found =
          batch.length === 1
            ? [await lookup.read(type, batch[0] as string)]
            : await lookup.search(type, { _id: batch.join(','), _count: String(BATCH) }, { post: true });
        const byId = new Map(found.map((resource) => [resource && valueAt(resource, 'id'), resource]));
        for (const id of batch) this.byKey.set(`${type}/${id}`, byId.get(id));
      }
    }
    // Old versions cannot be fetched in batches, but the version that is named is mostly the current one.
    for (const key of versions) {
      const [type = '', id = '', , version] = key.split('/');
      const current = this.byKey.get(`${type}/${id}`);
      const isOld = current && versionedKeyOf(current) !== key;
      this.byKey.set(key, isOld ? await lookup.read(type, id, version) : current);
    }
  }

  /** The stored resources that refer to this one. Those of `others` are looked up along with it, as they will be asked next. */
  async referrersOf(resource: Element, others: () => Element[] = () => []): Promise<Element[]> {
    const { resourceType = '' } = resource;
    const isNew = (one: Element): boolean => !this.referrers.has(versionedKeyOf(one));
    if (isNew(resource)) {
      const alike = others().filter((other) => other.resourceType === resourceType && isNew(other));
      for (const batch of batches([resource, ...alike], BATCH / 10)) await this.findReferrers(resourceType, batch);
    }
    return this.referrers.get(versionedKeyOf(resource)) ?? [];
  }

  /** Those of its referrers that name this very version. */
  async referrersOfVersion(resource: Element): Promise<Element[]> {
    const isVersion = ({ url }: Link): boolean => localTarget(url, this.server.addresses) === versionedKeyOf(resource);
    return (await this.referrersOf(resource)).filter((referrer) => linksIn(referrer).some(isVersion));
  }

  private async findReferrers(targetType: string, targets: readonly Element[]): Promise<void> {
    const { lookup, addresses } = this.server;
    const keys = [...new Set(targets.filter((target) => isId(valueAt(target, 'id') ?? '')).map(keyOf))];
    // An attachment's URL is matched as text, so each way to write it is asked for.
    const urls = (key: string): string[] => [key, `/${key}`, ...addresses.all.map((base) => `${base}/${key}`)];
    const value =
      targetType === 'Binary' ? [...new Set([...keys, ...targets.map(versionedKeyOf)])].flatMap(urls) : keys;
    const found = new Map(keys.map((key): [string, Element[]] => [key, []]));
    for (const [type, param] of keys.length > 0 ? (REFERRERS[targetType] ?? []) : []) {
      // The server may have ignored the parameter, so each result counts only for what it really refers to.
      for (const referrer of await lookup.search(type, { [param]: value.join(','), _count: '500' }, { post: true })) {
        for (const key of localKeysIn(referrer, addresses)) found.get(key)?.push(referrer);
      }
    }
    for (const target of targets) this.referrers.set(versionedKeyOf(target), found.get(keyOf(target)) ?? []);
  }
}

function batches<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
}
