import { type Element, valueAt, valuesAt } from '../fhir/document/document.js';
import { BSN_SYSTEM, bsnSearchValue, bsnsIn, isBsn, type PatientKey } from '../fhir/ownership/patient.js';
import { lastTwoSegments } from '../fhir/references.js';
import { isId } from '../fhir/request/routes.js';
import { Refusal } from '../refusal.js';
import { Cache } from './cache.js';
import type { Lookup } from './lookup.js';

export interface Patient extends PatientKey {
  /** Whether this holder has a Patient record for them. Mitz is asked about no one else. */
  readonly known: boolean;
  /** Set when a search by the BSN in its usual spelling finds this patient's records, and no others. */
  readonly isFoundByBsn?: boolean;
}

/** The records do not point at one person. The caller is told no more than for a lack of consent. */
export class PatientConflict extends Error {}

const NO_BSN = '';
/** Stands last among the cached ids of a BSN, for `isFoundByBsn`. No id can hold this character. */
const FOUND_BY_BSN = '*';
const MAX_RECORDS = 50;

/** From a patient's id to their BSN and back, at the holder's FHIR server. */
export class Patients {
  private readonly cache: Cache;

  constructor(
    private readonly lookup: Lookup,
    cacheSeconds: number,
  ) {
    this.cache = new Cache(cacheSeconds);
  }

  /** What `find` would give, if that needs no call. */
  peek({ id, bsn }: PatientKey): Patient | undefined {
    const found = this.cache.peek(id ? `id ${id}` : `bsn ${bsn}`);
    if (found === undefined || (id && bsn && found !== bsn)) return undefined;
    return id ? { id, ids: [id], bsn: found || undefined, known: true } : withIds(found, bsn);
  }

  async find({ id, bsn }: PatientKey): Promise<Patient> {
    if (bsn !== undefined && !isBsn(bsn)) throw new PatientConflict('a BSN is not nine digits');
    if (!id) return withIds(await this.cache.get(`bsn ${bsn}`, () => this.idsOf(bsn ?? '')), bsn);
    const found = await this.cache.get(`id ${id}`, () => this.bsnOf(id));
    if (bsn && found !== bsn) throw new PatientConflict('the id and the BSN are not of one patient');
    return { id, ids: [id], bsn: found || undefined, known: found !== undefined };
  }

  /** The ids of all the records of this person: those with the same BSN, and those that a link joins in either direction. */
  async recordsOf({ id = '', bsn }: Patient): Promise<string[]> {
    const ids = await this.cache.get(`records ${id}`, async () => {
      const records = new Map<string, Element | undefined>();
      let found = bsn ? (await this.withBsn(bsn)).filter((record) => bsnsIn(record).includes(bsn)) : [];
      let next = [id];
      for (;;) {
        const named = found.flatMap((record) => [idOf(record), ...linksOf(record)]);
        next = [...new Set([...next, ...named])].filter((one) => !records.has(one));
        if (next.length === 0) return [...records.keys()].join(' ');
        if (records.size + next.length > MAX_RECORDS) throw new PatientConflict('too many Patient records are linked');
        for (const one of next)
          records.set(one, found.find((record) => idOf(record) === one) ?? (await this.lookup.read('Patient', one)));
        found = [...next.flatMap((one) => records.get(one) ?? []), ...(await this.linkingTo(next))];
      }
    });
    return ids?.split(' ') ?? [id];
  }

  private async linkingTo(ids: readonly string[]): Promise<Element[]> {
    const found = await this.lookup.search('Patient', { link: ids.map((id) => `Patient/${id}`).join(',') });
    return found.filter((record) => linksOf(record).some((id) => ids.includes(id)));
  }

  private async bsnOf(id: string): Promise<string | undefined> {
    const record = await this.lookup.read('Patient', id);
    return record && onlyBsn(record);
  }

  /** The id of the record in use, and then those of the duplicates that were merged into it. */
  private async idsOf(bsn: string): Promise<string | undefined> {
    const found = await this.withBsn(bsn);
    const records = found.filter((record) => bsnsIn(record).includes(bsn));
    if (records.length === 0) return undefined;
    const ids = records.map(idOf);
    // A merge may be written down on either record.
    const replaced = records.flatMap((one) => linksOf(one, 'replaces'));
    const [record, ...more] = records.filter(
      (one) => !replaced.includes(idOf(one)) && !linksOf(one, 'replaced-by').some((id) => ids.includes(id)),
    );
    if (!record || more.length > 0) throw new PatientConflict('two Patient records have this BSN');
    for (const one of records) this.cache.put(`id ${idOf(one)}`, onlyBsn(one));
    const isUsual = (identifier: Element): boolean =>
      valueAt(identifier, 'system') === BSN_SYSTEM && valueAt(identifier, 'value') === bsn;
    const isFoundByBsn =
      found.length === records.length && records.every((one) => one.children('identifier').some(isUsual));
    return [...new Set([idOf(record), ...ids]), ...(isFoundByBsn ? [FOUND_BY_BSN] : [])].join(' ');
  }

  /** The records that have this BSN, or once had it. By POST, which keeps the BSN out of the server's log of URLs. */
  private async withBsn(bsn: string): Promise<Element[]> {
    const records = await this.lookup.search('Patient', { identifier: bsnSearchValue(bsn) }, { post: true });
    const strangers = records.filter((record) => !bsnsIn(record, 'old ones too').includes(bsn));
    if (strangers.length === 0) return records;
    const reason = strangers.some((record) => bsnsIn(record).some(isBsn))
      ? 'the server ignored the identifier in a search for a patient'
      : 'the server found a patient by BSN, but masks or omits the BSN in its answer; let it show BSNs to the proxy';
    throw new Refusal('answer_withheld', { reason });
  }
}

function withIds(cached: string | undefined, bsn: string | undefined): Patient {
  const ids = cached?.split(' ') ?? [];
  const isFoundByBsn = ids.at(-1) === FOUND_BY_BSN;
  if (isFoundByBsn) ids.pop();
  return { id: ids[0], ids, bsn, known: ids.length > 0, isFoundByBsn };
}

function idOf(record: Element): string {
  const id = valueAt(record, 'id') ?? '';
  if (!isId(id)) throw new Refusal('lookup_unavailable', { reason: 'a Patient record has no valid id' });
  return id;
}

/** The ids of the Patients that a record links to. */
function linksOf(record: Element, type?: string): string[] {
  return record
    .children('link')
    .filter((link) => !type || valueAt(link, 'type') === type)
    .flatMap((link) => valuesAt(link, 'other.reference'))
    .flatMap((reference) => /^Patient\/(.+)/.exec(lastTwoSegments(reference))?.[1] ?? [])
    .filter(isId);
}

function onlyBsn(record: Element): string {
  const [bsn, ...more] = new Set(bsnsIn(record));
  if (more.length > 0) throw new PatientConflict('the Patient record has two BSNs');
  if (bsn !== undefined && !isBsn(bsn))
    throw new PatientConflict("the Patient record's BSN is masked, or not nine digits");
  return bsn ?? NO_BSN;
}
