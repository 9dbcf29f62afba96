// The one walk from a resource to all that it was made within or comes of, along the links of fhir/consent/relations.ts.

import type { Addresses } from '../fhir/addresses.js';
import { type AccessConsent, dataIn, goesByLinks } from '../fhir/consent/provisions.js';
import {
  identifiedBy,
  isContext,
  namesOf,
  partsListedBy,
  RELATIONS,
  UNTOLD_KEY,
  wholesNamedBy,
  wholesWithin,
} from '../fhir/consent/relations.js';
import type { ResourceFacts } from '../fhir/consent/selectors.js';
import type { Element } from '../fhir/document/document.js';
import { isClinical } from '../fhir/ownership/rules.js';
import { keyOf, linksIn, readReference, versionedKeyOf } from '../fhir/references.js';
import { definitionsAt } from '../fhir/structure/definitions.js';
import { sideBySide } from '../net/side-by-side.js';
import { Refusal } from '../refusal.js';
import { unlessRefused } from '../upstream/lookup.js';
import type { Reader } from '../upstream/reader.js';
import { Attachments } from './attachments.js';
import type { Patient } from './patients.js';

/** A chain that is longer leaves doubt. */
const MAX_DEPTH = 100;
const NONE: ReadonlySet<string> = new Set();

/** Which links a walk follows: all that a deny with the meaning `related` does, or fewer. See ResourceFacts. */
type Reach = 'related' | 'within' | 'surely within';

/** Gives what these Consents of one person test of a resource. It looks up nothing that they do not ask about. */
export class Related {
  private readonly addresses: Addresses;
  private readonly needsWithin: boolean;
  /** What the denies with the meaning `related` name. */
  private readonly denied: readonly string[];
  private referring: Promise<ReadonlyMap<string, readonly string[]>> | undefined;
  private readonly wholes = new Map<Element, readonly string[]>();
  /** The wholes that list a part, by all the names of that part. */
  private readonly listed = new Map<string, Element[] | undefined>();
  /** See `since`. */
  private readonly assigned = new Map<Element, Related>();
  private latest: Related = this;

  constructor(
    private readonly reader: Reader,
    private readonly consents: readonly AccessConsent[],
    private readonly person: () => Promise<Patient | undefined>,
  ) {
    this.addresses = reader.server.addresses;
    const provisions = consents.flatMap((consent) => consent.provisions).filter(({ applies }) => applies !== false);
    const denies = dataIn(provisions.filter(({ type }) => type === 'deny'));
    this.denied = [...new Set(denies.flatMap(({ meaning, key }) => (meaning === 'related' && key) || []))];
    this.needsWithin = goesByLinks(dataIn(provisions));
  }

  factsOf(key: string, resource: Element | undefined): Promise<ResourceFacts> {
    const current = resource && this.needsWithin ? this.since([resource]) : this;
    return current.gather(key, resource);
  }

  private async gather(key: string, resource: Element | undefined): Promise<ResourceFacts> {
    const isClinical = this.isClinical(resource?.resourceType ?? readReference(key).type);
    const walked = resource && isClinical ? [resource] : [];
    const contained: ResourceFacts[] = [];
    for (const inner of this.containedIn(resource)) contained.push(await this.gather(keyOf(inner), inner));
    const relatedTo = this.denied.length > 0 ? await this.deniesOver(walked) : NONE;
    const within = this.needsWithin ? await this.walk(walked, 'within') : NONE;
    const surelyWithin = this.needsWithin ? await this.walk(walked, 'surely within') : NONE;
    return { key, addresses: this.addresses, resource, isClinical, within, surelyWithin, relatedTo, contained };
  }

  /** Fetches in batches what `factsOf` will need for these. */
  async prefetch(resources: readonly Element[]): Promise<void> {
    if (!this.needsWithin) return;
    const current = this.since(resources);
    if (current !== this) return current.prefetch(resources);
    const all = resources.flatMap((resource) => [resource, ...this.containedIn(resource)]);
    await this.walk(
      all.filter(({ resourceType }) => this.isClinical(resourceType)),
      this.denied.length > 0 ? 'related' : 'within',
    );
  }

  /** Those that exist. */
  async readAll(keys: readonly string[]): Promise<Element[]> {
    return keys.length > 0 ? this.reader.readAllOf(await this.ids(), keys) : [];
  }

  /** The same, and of each that is deleted the version that its key names, or else the last one. */
  async readAllLast(keys: readonly string[], isNeeded = false): Promise<Element[]> {
    const stored = keys.length > 0 ? await this.reader.readAllOf(await this.ids(), keys, isNeeded) : [];
    const found = new Set(stored.flatMap((one) => [keyOf(one), versionedKeyOf(one)]));
    const missing = keys.filter((key) => !found.has(key));
    if (missing.some((key) => this.reader.refused.get(key) === 'doubt'))
      throw new Refusal('lookup_unavailable', { reason: 'a resource can be neither read nor searched for by patient' });
    const readDeleted = (key: string): Promise<Element | undefined> => {
      const { type = '', version } = readReference(key);
      return version && this.reader.server.types.has(type) ? this.reader.readVersion(key) : this.reader.readLast(key);
    };
    const deleted = await sideBySide(missing, (key) => readDeleted(key).catch(unlessRefused));
    return [...stored, ...deleted.filter((one) => one !== undefined)];
  }

  /** The ids of all the person's records. */
  async ids(): Promise<readonly string[]> {
    return (await this.person())?.ids ?? [];
  }

  async attachmentsOf(binary: Element): Promise<Attachments> {
    return new Attachments(this.reader.since([binary]), await this.ids(), binary, this.denied.length > 0);
  }

  /** What the denied resources refer to. */
  async referredKeys(): Promise<string[]> {
    this.referring ??= this.findReferring();
    return [...(await this.referring).keys()].filter(
      (key) => readReference(key).type && this.isClinical(readReference(key).type),
    );
  }

  /** The same walk over a reader that is as new as these resources. Each keeps the one that it was first given. */
  private since(resources: readonly Element[]): Related {
    const known = resources.length === 1 && this.assigned.get(resources[0] as Element);
    if (known) return known;
    const reader = this.reader.since(resources);
    if (reader !== this.reader && reader !== this.latest.reader)
      this.latest = new Related(reader, this.consents, this.person);
    for (const resource of resources) this.assigned.set(resource, this.latest);
    return this.latest;
  }

  /**
   * A deny covers what it names and what that refers to, and then all that is made within those or comes of them. But
   * not from an encounter, episode or plan that it only refers to: a prescription would take its whole visit along.
   */
  private async deniesOver(resources: readonly Element[]): Promise<Set<string>> {
    const wholes = await this.walk(resources, 'related');
    this.referring ??= this.findReferring();
    const referring = await this.referring;
    const starts = [...wholes].filter((key) => !isContext(key) && this.isClinical(readReference(key).type));
    const names = [...starts, ...[...resources, ...(await this.readAllLast(starts))].flatMap(namesOf)];
    return new Set([...wholes, ...withAlike(names, referring).flatMap((name) => referring.get(name) ?? [])]);
  }

  /** For each key or identifier, the denied resources that refer to it. */
  private async findReferring(): Promise<Map<string, string[]>> {
    const referring = new Map<string, string[]>();
    for (const denied of await this.readDenied()) {
      const links = linksIn(denied, this.addresses).flatMap(({ kind, key }) => (kind === 'foreign' ? [] : key));
      for (const name of links) if (!referring.get(name)?.push(keyOf(denied))) referring.set(name, [keyOf(denied)]);
    }
    return referring;
  }

  private readDenied(): Promise<Element[]> {
    const keys = this.denied.filter((key) => !key.startsWith('Binary/'));
    return this.readAllLast(keys, true);
  }

  /** The keys of the wholes of these, at any depth. It goes level by level, so that each level takes a few calls. */
  private async walk(parts: readonly Element[], reach: Reach): Promise<Set<string>> {
    const found = new Set<string>();
    const isWide = reach === 'related';
    const leadsOn = (key: string): boolean =>
      isWide ? this.isClinical(readReference(key).type) : /^(?:Encounter|CarePlan)\//.test(key);
    const wholesOf = (part: Element): readonly string[] =>
      isWide ? this.wholesOf(part) : wholesWithin(part, this.addresses, reach === 'within');
    for (let level = parts, depth = 0; level.length > 0; depth++) {
      if (depth === MAX_DEPTH) return found.add(UNTOLD_KEY);
      if (isWide) await this.findListings(level);
      const keys = [...level.flatMap(wholesOf), ...(isWide ? await this.wholesByIdentifier(level) : [])];
      const fresh = [...new Set(keys)].filter((key) => !found.has(key));
      for (const key of fresh) found.add(key);
      // What came of a deleted whole stays within a deny, and leaves a permit.
      const next = fresh.filter(leadsOn);
      level = await (reach === 'surely within' ? this.readAll(next) : this.readAllLast(next));
    }
    return found;
  }

  private wholesOf(part: Element): readonly string[] {
    const keys = this.wholes.get(part) ?? [
      ...wholesNamedBy(part, this.addresses),
      ...(this.listed.get(allNames(part))?.map(keyOf) ?? [UNTOLD_KEY]),
    ];
    this.wholes.set(part, keys);
    return keys;
  }

  private async wholesByIdentifier(parts: readonly Element[]): Promise<string[]> {
    const named = parts.flatMap((part) => identifiedBy(part, this.addresses));
    const ids = named.length > 0 ? await this.ids() : [];
    const types = [...new Set(named.flatMap(({ types }) => types))].filter((type) =>
      this.reader.server.types.has(type),
    );
    const found = await sideBySide(types, async (type) => {
      const wanted = new Set(named.flatMap(({ token, types }) => (types.includes(type) ? token : [])));
      const isWanted = (whole: Element): boolean =>
        whole.resourceType === type && namesOf(whole).some((name) => wanted.has(name));
      const stored = ids.length > 0 ? await this.reader.searchOfPatient(type, ids) : [];
      // No search finds a denied one that has been deleted.
      return stored ? [...stored, ...(await this.readDenied())].filter(isWanted).map(keyOf) : [UNTOLD_KEY];
    });
    return found.flat();
  }

  private async findListings(resources: readonly Element[]): Promise<void> {
    const unknown = resources.filter((resource) => !this.listed.has(allNames(resource)));
    const ids = unknown.length > 0 ? await this.ids() : [];
    const found = new Map<Element, Element[] | undefined>(unknown.map((part) => [part, []]));
    await sideBySide(ids.length > 0 ? RELATIONS.listings : [], async (listing) => {
      const { whole, path, parts: types, param } = listing;
      const parts = unknown.filter(({ resourceType = '' }) => types?.includes(resourceType) ?? true);
      if (parts.length === 0 || definitionsAt(this.reader.server.version, whole, path.split('.')).length === 0) return;
      // No server can be trusted to search for a reference by identifier.
      const byKey = parts.every((part) => namesOf(part).length === 1 && !keyOf(part).endsWith('/')) ? param : undefined;
      const wholes = await this.reader.searchOfPatient(whole, ids, byKey, parts.map(keyOf));
      const byPart = new Map<string, Element[]>();
      for (const one of wholes ?? []) {
        for (const name of partsListedBy(one, listing)) if (!byPart.get(name)?.push(one)) byPart.set(name, [one]);
      }
      for (const part of parts)
        found.set(
          part,
          wholes && found.get(part)?.concat(withAlike(namesOf(part), byPart).flatMap((name) => byPart.get(name) ?? [])),
        );
    });
    for (const [part, wholes] of found) this.listed.set(allNames(part), wholes);
  }

  private containedIn(resource: Element | undefined): Element[] {
    return resource?.children('contained').filter(({ resourceType }) => this.isClinical(resourceType)) ?? [];
  }

  private isClinical(type: string | undefined): boolean {
    return isClinical(this.reader.server.types, type);
  }
}

function allNames(resource: Element): string {
  return JSON.stringify(namesOf(resource));
}

/** A copy without an id could be any resource of its type. */
function withAlike(names: readonly string[], known: ReadonlyMap<string, unknown>): string[] {
  return names.flatMap((name) =>
    /^\w+\/$/.test(name) ? [...known.keys()].filter((key) => key.startsWith(name)) : name,
  );
}
