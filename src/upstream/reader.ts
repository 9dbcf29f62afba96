import { type Element, valueAt } from '../fhir/document/document.js';
import { isId, keyOf, readReference, versionedKeyOf, withVersion } from '../fhir/references.js';
import { batchesOf, sideBySide } from '../net/side-by-side.js';
import type { ServerAccess } from './call.js';
import type { FhirServer } from './fhir-server.js';
import {
  lookUpHistory,
  lookUpMatches,
  lookUpPages,
  lookUpResource,
  PAGE_SIZE,
  type Search,
  unlessRefused,
} from './lookup.js';
import { isNotOffered, unlessListed } from './offered-types.js';
import { Referrers } from './referrers.js';
import { versionsBack } from './versions.js';

const BATCH = 100;
/** Wide enough for a slow request, a long transaction and a clock that differs. */
const RECENT_MS = 15 * 60_000;

/**
 * The one reader of a FHIR server: what a request needs to see beside what it asked for. Each resource and each search
 * is fetched once, many resources in a batch, and all of it counts toward the request's budget.
 */
export class Reader {
  /** By key, the resources of the batch that it was asked for in. */
  private readonly batches = new Map<string, Promise<ReadonlyMap<string, Element | undefined>>>();
  /** The types and patients of which all resources have been read. */
  private readonly scanned = new Set<string>();
  /** The keys that `readAllOf` took for absent, as the server refuses to read them. `doubt`: their search failed. */
  readonly refused = new Map<string, 'absent' | 'doubt'>();
  private readonly searches = new Map<string, Promise<Element[]>>();
  readonly referrers = new Referrers(this);
  /** See `since`. */
  private latest: { answers: number; reader: Reader } | undefined;
  private second: Reader | undefined;

  constructor(private readonly access: ServerAccess) {}

  get server(): FhirServer {
    return this.access.server;
  }

  /** `key` may name a version. Undefined when it is absent or deleted. */
  async read(key: string): Promise<Element | undefined> {
    return (await this.readAll([key]))[0];
  }

  /** The reader of another server, within the same budget. */
  at(server: FhirServer): Reader {
    if (server !== this.server && this.second?.server !== server) this.second = new Reader({ ...this.access, server });
    return server === this.server ? this : (this.second as Reader);
  }

  /** Those that exist. */
  async readAll(keys: Iterable<string>): Promise<Element[]> {
    const wanted = [...new Set(keys)].map((key) => readReference(key));
    const idsByType = new Map<string, Set<string>>();
    for (const { key, type = '', id = '' } of wanted) {
      if (this.batches.has(key) || !this.access.server.types.has(type)) continue;
      idsByType.set(type, (idsByType.get(type) ?? new Set<string>()).add(id));
    }
    const batches = [...idsByType].flatMap(([type, ids]) => {
      // A Binary cannot be searched for.
      const size = type === 'Binary' || this.server.lacks('referrer-search') ? 1 : BATCH;
      return batchesOf([...ids], size).map((batch) => ({ type, batch }));
    });
    if (batches.length > 0) await sideBySide(batches, ({ type, batch }) => this.readBatch(type, batch));
    const found: Element[] = [];
    for (const reference of wanted) {
      const current = (await this.batches.get(reference.key))?.get(reference.key);
      // Old versions cannot be fetched in batches, but the version that is named is mostly the current one.
      const isOld = current && reference.version && versionedKeyOf(current) !== withVersion(reference);
      const resource = isOld ? await this.readVersion(withVersion(reference)) : current;
      if (resource) found.push(resource);
    }
    return found;
  }

  /**
   * The same, where the keys are most likely of the patient with these ids. A server that offers only searches by
   * patient is asked in that way, and what it then refuses to read counts as absent, unless it `isNeeded`.
   */
  async readAllOf(ids: readonly string[], keys: readonly string[], isNeeded = false): Promise<Element[]> {
    if (!this.server.lacks('referrer-search')) return this.readAll(keys);
    const found = await sideBySide([...new Set(keys)], async (key) => {
      const { type = '', key: current } = readReference(key);
      const isPatients = this.server.types.get(type)?.params?.length && type !== 'Patient';
      const search = async (): Promise<Element[] | undefined> =>
        isPatients && ids.length > 0 ? this.searchOfPatient(type, ids) : [];
      if (!this.batches.has(current)) await search();
      let refusal: unknown;
      const stored = await this.read(key).catch((error: unknown) => {
        refusal = error;
        return unlessRefused(error);
      });
      if (stored) return stored;
      // That may be of an earlier read, from before the search was tried.
      const all = await search();
      const own = all?.find((one) => keyOf(one) === key);
      if (!own && refusal && isNeeded) throw refusal;
      if (!own && (refusal || !all)) this.refused.set(key, all ? 'absent' : 'doubt');
      return own;
    });
    return found.filter((one) => one !== undefined);
  }

  /** The current version, or of a deleted resource its last one. Undefined when neither can be had. */
  async readLast(key: string): Promise<Element | undefined> {
    const { type = '', id } = readReference(key);
    const current = await this.read(key);
    if (current || !id || !this.server.types.has(type)) return current;
    for await (const version of versionsBack(this, key)) return version;
    return undefined;
  }

  /** The version that `key` names, also of a deleted resource. */
  readVersion(key: string): Promise<Element | undefined> {
    const { type = '', id = '', version } = readReference(key);
    return this.once(key, () => lookUpResource(this.access, type, id, version));
  }

  /** The entries of its history. Undefined when the server offers none. */
  history(key: string): Promise<Element[] | undefined> {
    const { type = '', id = '' } = readReference(key);
    const listing = this.searches.get(key) ?? lookUpHistory(this.access, type, id);
    this.searches.set(key, listing);
    return listing.catch(unlessRefused);
  }

  /** Takes note of a current version that has been fetched already. */
  add(resource: Element): void {
    this.batches.set(keyOf(resource), Promise.resolve(new Map([[keyOf(resource), resource]])));
  }

  /** After a write, what was read before may no longer be true. */
  forget(): void {
    for (const known of [this.batches, this.searches, this.scanned, this.referrers]) known.clear();
    this.latest = undefined;
  }

  /**
   * A reader that has seen nothing from before these resources were stored. One that was stored while this request ran
   * may belong to a report that an earlier look-up could not yet see.
   */
  since(resources: readonly Element[]): Reader {
    const answers = this.access.workload?.answers ?? 0;
    const isOld = (one: Element): boolean =>
      Date.parse(valueAt(one, 'meta.lastUpdated') ?? '') < Date.now() - RECENT_MS;
    if (this.access.lookUp === 'fresh' || resources.every(isOld)) return this;
    if (this.latest?.answers !== answers)
      this.latest = { answers, reader: new Reader({ ...this.access, lookUp: 'fresh' }) };
    return this.latest.reader;
  }

  /** All that it finds. The server may have ignored a parameter, so the caller tests each resource. */
  search(search: Search): Promise<Element[]> {
    const name = JSON.stringify(search);
    const found: Element[] = [];
    const searching =
      this.searches.get(name) ??
      lookUpPages(this.access, search, (page) => page.forEach((one) => void found.push(one))).then(() => found);
    this.searches.set(name, searching);
    return searching;
  }

  /** The Patients that `$match` gives for an identifier. */
  match(system: string, value: string, isCertain: boolean): Promise<Element[]> {
    return lookUpMatches(this.access, system, value, isCertain);
  }

  /** Searches for what refers to one of these keys by `param`, however the reference is written. */
  async searchReferring(search: Search, param: string, keys: readonly string[]): Promise<Element[]> {
    const { addresses } = this.access.server;
    const spelled = (): string => keys.flatMap((key) => addresses.spellingsOf(key)).join(',');
    const by = (value: string): Promise<Element[]> =>
      this.search({ ...search, params: { [param]: value, ...search.params } });
    const value = spelled();
    const found = await by(value);
    // The answer may be the first to show which base the server gives for itself.
    return spelled() === value ? found : by(spelled());
  }

  /**
   * Searches among the resources of the patient with these ids. A server with lacks may not understand a list, so it is
   * asked for one plain id at a time too. One that offers only searches by patient is asked nothing else.
   */
  async searchByPatient(search: Search, ids: readonly string[]): Promise<Element[]> {
    const param = this.server.types.get(search.type)?.params?.[0] ?? 'patient';
    const keys = ids.map((id) => `Patient/${id}`);
    const isPlain = keys.length === 0 || this.server.lacks('referrer-search');
    const atOnce = isPlain ? undefined : await this.searchReferring(search, param, keys).catch(unlessRefused);
    if (atOnce && !this.server.settings.lacks?.length) return atOnce;
    const by = (key: string): Promise<Element[]> =>
      this.search({ ...search, params: { [param]: key, ...search.params } });
    const found = [...(atOnce ?? []), ...(await sideBySide(keys, by)).flat()];
    return [...new Map(found.map((one) => [isId(valueAt(one, 'id') ?? '') ? keyOf(one) : one, one])).values()];
  }

  /**
   * The patient's resources of a type. With `param`, at least those of them that refer to one of the keys. Undefined
   * when the server refuses to search that type by patient, and may have it.
   */
  async searchOfPatient(
    type: string,
    ids: readonly string[],
    param?: string,
    keys: readonly string[] = [],
  ): Promise<Element[] | undefined> {
    const all: Search = { type, params: {}, size: PAGE_SIZE, isFresh: true };
    const isLacking = this.server.lacks('referrer-search');
    const name = `${type} ${ids}`;
    const narrowed = (by: string): Search => ({
      ...all,
      params: { [by]: keys.flatMap((key) => this.server.addresses.spellingsOf(key)).join(',') },
    });
    // For many keys, to read them all takes fewer calls.
    const isNarrowed = param && !isLacking && keys.length <= BATCH && !this.scanned.has(name);
    let found = isNarrowed ? await this.searchByPatient(narrowed(param), ids).catch(unlessRefused) : undefined;
    if (!found) {
      this.scanned.add(name);
      try {
        found = [];
        // An answer for one id shows that the server has this search, also if it then refuses another.
        for (const some of isLacking ? ids.map((id) => [id]) : [ids]) {
          found = found.concat(await this.searchByPatient(all, some));
          if (some.length > 0) this.server.typesSearched.add(type);
        }
      } catch (error) {
        found = await this.unlessOffered(type, error, isLacking && type !== 'DocumentReference');
      }
    }
    for (const resource of found ?? []) if (!this.batches.has(keyOf(resource))) this.add(resource);
    return found;
  }

  /** What a search that the server refused has found. See `isNotOffered`. */
  async unlessOffered(type: string, error: unknown, mayLack = false): Promise<Element[] | undefined> {
    return (await isNotOffered(this.access, type, error, mayLack)) ? [] : undefined;
  }

  private async readBatch(type: string, ids: readonly string[]): Promise<void> {
    const oneByOne = async (): Promise<Element[]> => {
      const found: (Element | undefined)[] = [];
      for (const id of ids)
        found.push(
          await lookUpResource(this.access, type, id).catch((error) => unlessListed(this.access, type, error)),
        );
      return found.filter((one) => one !== undefined);
    };
    const byIds: Search = { type, params: { _id: ids.join(',') }, size: PAGE_SIZE, post: true };
    const reading =
      ids.length === 1 ? oneByOne() : this.search(byIds).catch((error: unknown) => unlessRefused(error) ?? oneByOne());
    const batch = reading.then((found) => new Map(found.map((resource) => [keyOf(resource), resource])));
    for (const id of ids) this.batches.set(`${type}/${id}`, batch);
    await batch;
  }

  private async once(name: string, lookUp: () => Promise<Element | undefined>): Promise<Element | undefined> {
    const batch = this.batches.get(name) ?? lookUp().then((one) => new Map([[name, one]]));
    this.batches.set(name, batch);
    return (await batch).get(name);
  }
}
