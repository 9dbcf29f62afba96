import { type Element, valueAt } from '../fhir/document/document.js';
import { bsnsIn } from '../fhir/ownership/owner-of.js';
import { BSN_SYSTEM, isBsn, type PatientKey } from '../fhir/ownership/patient.js';
import { isId } from '../fhir/request/routes.js';
import { Refusal } from '../refusal.js';
import { Cache } from './cache.js';
import type { Lookup } from './lookup.js';

export interface Patient extends PatientKey {
  /** Whether this holder has a Patient record for them. Mitz is asked about no one else. */
  readonly known: boolean;
}

/** The records do not point at one person. The caller is told no more than for a lack of consent. */
export class PatientConflict extends Error {}

const NO_BSN = '';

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
    return id ? { id, bsn: found || undefined, known: true } : { id: found, bsn, known: true };
  }

  async find({ id, bsn }: PatientKey): Promise<Patient> {
    if (bsn !== undefined && !isBsn(bsn)) throw new PatientConflict('a BSN is not nine digits');
    if (!id) {
      const found = await this.cache.get(`bsn ${bsn}`, () => this.idOf(bsn ?? ''));
      return { id: found, bsn, known: found !== undefined };
    }
    const found = await this.cache.get(`id ${id}`, () => this.bsnOf(id));
    if (bsn && found !== bsn) throw new PatientConflict('the id and the BSN are not of one patient');
    return { id, bsn: found || undefined, known: found !== undefined };
  }

  private async bsnOf(id: string): Promise<string | undefined> {
    const record = await this.lookup.read('Patient', id);
    return record && onlyBsn(record);
  }

  private async idOf(bsn: string): Promise<string | undefined> {
    const records = await this.lookup.search('Patient', { identifier: `${BSN_SYSTEM}|${bsn}` });
    if (records.some((record) => !bsnsIn(record).includes(bsn))) {
      throw new Refusal('answer_withheld', { reason: 'the server ignored the identifier in a search for a patient' });
    }
    const [record, ...more] = records;
    if (!record) return undefined;
    if (more.length > 0) throw new PatientConflict('two Patient records have this BSN');
    const id = valueAt(record, 'id') ?? '';
    if (!isId(id)) throw new Refusal('lookup_unavailable', { reason: 'a Patient record has no valid id' });
    this.cache.put(`id ${id}`, onlyBsn(record));
    return id;
  }
}

function onlyBsn(record: Element): string {
  const [bsn, ...more] = new Set(bsnsIn(record));
  if (more.length > 0) throw new PatientConflict('the Patient record has two BSNs');
  if (bsn !== undefined && !isBsn(bsn)) throw new PatientConflict("the Patient record's BSN is not nine digits");
  return bsn ?? NO_BSN;
}
