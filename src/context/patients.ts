import { type Element, valueAt, valuesAt } from '../fhir/document/document.js';
import { allBsnsIn, BSN_SYSTEM, bsnSearchValue, bsnsIn, hasUsualBsn, isBsn } from '../fhir/identifiers.js';
import type { PatientKey } from '../fhir/ownership/patient.js';
import { isId, isLocal, readReference } from '../fhir/references.js';
import { Refusal } from '../refusal.js';
import type { ServerAccess } from '../upstream/call.js';
import { lookUpResource, unlessRefused } from '../upstream/lookup.js';
import { Reader } from '../upstream/reader.js';
import { Cache } from './cache.js';

export interface Patient extends PatientKey {
  /** Whether this holder has a Patient record for them. Mitz is asked about no one else. */
  readonly known: boolean;
  /** Set when the guarded server's search by the BSN in its usual spelling finds this patient's records, and no others. */
  readonly isFoundByBsn?: boolean;
}

/** The records do not point at one person. The caller is told no more than for a lack of consent. */
export class PatientConflict extends Error {}

/** Stands last among the cached ids of a BSN, for `isFoundByBsn`. No id can hold this character. */
const FOUND_BY_BSN = '*';
const MAX_RECORDS = 50;

/** By id. A record that a link names may be absent. */
type Records = Map<string, Element | undefined>;

/** From a patient's id to their BSN and back, at the holder's FHIR server. */
export class Patients {
  private readonly cache: Cache;

  constructor(
    private readonly access: ServerAccess,
    cacheSeconds: number,
  ) {
    this.cache = new Cache(cacheSeconds);
  }

  /** What `find` would give, if that needs no call. */
  peek({ id, bsn }: PatientKey): Patient | undefined {
    const found = this.cache.peek(id ? `id ${id}` : `bsn ${bsn}`);
    if (found === undefined) return undefined;
    const patient = id ? withBsns(id, found) : withIds(found, bsn);
    return bsn && patient.bsn !== bsn ? undefined : patient;
  }

  async find({ id, bsn }: PatientKey): Promise<Patient> {
    if (bsn !== undefined && !isBsn(bsn)) throw new PatientConflict('a BSN is not nine digits');
    if (!id) return withIds(await this.cache.get(`bsn ${bsn}`, () => this.idsOf(bsn ?? '')), bsn);
    const patient = withBsns(id, await this.cache.get(`id ${id}`, () => this.bsnsOf(id)));
    if (bsn && patient.bsn !== bsn) throw new PatientConflict('the id and the BSN are not of one patient');
    return patient;
  }

  /** The patient with all their records: those with the same BSN, and those that a link joins in either direction. */
  async personOf(patient: Patient): Promise<Patient> {
    // The guarded server may have them all the same, and their Consents by BSN would be missed.
    if (!patient.known && patient.id && this.access.server.name === 'patients')
      throw new PatientConflict('the server under patients does not know this Patient');
    if (!patient.known) return patient;
    const found = await this.cache.get(`person ${patient.id}`, async () => {
      const reader = new Reader(this.access);
      const records = await this.recordsOf(patient, reader);
      return JSON.stringify({ ids: [...records.keys()], ...(await bsnsOfPerson(records, reader)) });
    });
    return Object.assign({}, patient, JSON.parse(found ?? '{}') as PatientKey);
  }

  private async recordsOf({ id = '', bsn }: Patient, reader: Reader): Promise<Records> {
    const records: Records = new Map();
    let found = bsn ? (await withBsn(bsn, reader, true)).filter((record) => bsnsIn(record).includes(bsn)) : [];
    if (bsn && found.length === 0 && reader.server.settings.patient_search === 'match')
      throw new Refusal('lookup_unavailable', { reason: "Patient/$match finds no record with this Patient's BSN" });
    let next = [id];
    for (;;) {
      const named = found.flatMap((record) => [idOf(record), ...this.linksOf(record)]);
      next = [...new Set([...next, ...named])].filter((one) => !records.has(one));
      if (next.length === 0) return records;
      if (records.size + next.length > MAX_RECORDS) throw new PatientConflict('too many Patient records are linked');
      for (const record of found) reader.add(record);
      for (const one of next) records.set(one, await reader.read(`Patient/${one}`));
      const keys = next.map((one) => `Patient/${one}`);
      const linking = reader.server.lacks('patient-link')
        ? []
        : await reader.searchReferring({ type: 'Patient', params: {} }, 'link', keys);
      found = [
        ...next.flatMap((one) => records.get(one) ?? []),
        ...linking.filter((record) => this.linksOf(record).some((one) => records.has(one))),
      ];
    }
  }

  private async bsnsOf(id: string): Promise<string | undefined> {
    const record = await lookUpResource(this.access, 'Patient', id);
    return record && cachedBsns(record);
  }

  /** The id of the record in use, and then those of the duplicates that were merged into it. */
  private async idsOf(bsn: string): Promise<string | undefined> {
    const found = await withBsn(bsn, new Reader(this.access));
    const records = found.filter((record) => bsnsIn(record).includes(bsn));
    if (records.length === 0) return undefined;
    const ids = records.map(idOf);
    // A merge may be written down on either record.
    const replaced = records.flatMap((one) => this.linksOf(one, 'replaces'));
    const [record, ...more] = records.filter(
      (one) => !replaced.includes(idOf(one)) && !this.linksOf(one, 'replaced-by').some((id) => ids.includes(id)),
    );
    if (!record || more.length > 0) throw new PatientConflict('two Patient records have this BSN');
    for (const one of records) this.cache.put(`id ${idOf(one)}`, cachedBsns(one));
    const { name, settings } = this.access.server;
    const isFoundByBsn =
      name === 'fhir' &&
      settings.patient_search !== 'match' &&
      found.length === records.length &&
      records.every((one) => hasUsualBsn(one, bsn));
    return [...new Set([idOf(record), ...ids]), ...(isFoundByBsn ? [FOUND_BY_BSN] : [])].join(' ');
  }

  /** The ids of this server's Patients that a record links to. The same id on another server is someone else's. */
  private linksOf(record: Element, type?: string): string[] {
    return record
      .children('link')
      .filter((link) => !type || valueAt(link, 'type') === type)
      .flatMap((link) => valuesAt(link, 'other.reference'))
      .map((url) => readReference(url, this.access.server.addresses))
      .flatMap((other) => (isLocal(other) && other.type === 'Patient' && other.id) || []);
  }
}

/** The records that have this BSN, or once had it. By default as a form, which keeps it out of the server's log of URLs. */
export async function withBsn(bsn: string, reader: Reader, wantsAll = false): Promise<Element[]> {
  const way = reader.server.settings.patient_search;
  const identifier = way === 'get' ? `${BSN_SYSTEM}|${bsn}` : bsnSearchValue(bsn);
  const records =
    way === 'match'
      ? await matchesOf(bsn, reader, wantsAll)
      : await reader.search({ type: 'Patient', params: { identifier }, post: true });
  const strangers = records.filter((record) => !allBsnsIn(record).includes(bsn));
  if (strangers.length === 0) return records;
  const reason = strangers.some((record) => bsnsIn(record).some(isBsn))
    ? 'the server ignored the identifier in a search for a patient'
    : 'the server found a patient by BSN, but masks or omits the BSN in its answer; let it show BSNs to the proxy, or name a server that does under patients';
  throw new Refusal('answer_withheld', { reason });
}

/** A match may be a mere likeness. Of two records with one BSN, at most one is a certain match. */
async function matchesOf(bsn: string, reader: Reader, wantsAll: boolean): Promise<Element[]> {
  const hasIt = (record: Element): boolean => allBsnsIn(record).includes(bsn);
  const certain = await reader.match(BSN_SYSTEM, bsn, true);
  const likely =
    wantsAll || certain.length === 0 ? await reader.match(BSN_SYSTEM, bsn, false).catch(unlessRefused) : [];
  return [...certain.filter((record) => hasIt(record) || !bsnsIn(record).some(isBsn)), ...(likely ?? []).filter(hasIt)];
}

/** An old BSN may have been a slip, and be another patient's here. */
async function bsnsOfPerson(records: Records, reader: Reader): Promise<Pick<PatientKey, 'bsns' | 'oldBsns'>> {
  const stored = [...records.values()].filter((record) => record !== undefined);
  const current = new Set(stored.flatMap(bsnsIn));
  const oldBsns: string[] = [];
  for (const old of new Set(stored.flatMap(allBsnsIn).filter((bsn) => isBsn(bsn) && !current.has(bsn)))) {
    if (!(await withBsn(old, reader)).some((record) => bsnsIn(record).includes(old))) oldBsns.push(old);
  }
  return { bsns: [...current, ...oldBsns], oldBsns };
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

/** The current BSN or nothing, and then the old ones, with spaces between. */
function cachedBsns(record: Element): string {
  const [bsn, ...more] = new Set(bsnsIn(record));
  if (more.length > 0) throw new PatientConflict('the Patient record has two BSNs');
  if (bsn !== undefined && !isBsn(bsn))
    throw new PatientConflict("the Patient record's BSN is masked, or not nine digits");
  return [bsn ?? '', ...allBsnsIn(record).filter((old) => old !== bsn && isBsn(old))].join(' ');
}

function withBsns(id: string, cached: string | undefined): Patient {
  const [bsn, ...oldBsns] = cached?.split(' ') ?? [];
  return { id, ids: [id], bsn: bsn || undefined, oldBsns, known: cached !== undefined };
}
