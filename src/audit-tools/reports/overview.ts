// The accesses of a patient, a user or an organisation, in two passes over the log. The first verifies it, so that an
// export can say at its top that it is incomplete, and learns what the second needs in order to stream.

import type { Access } from '../../audit/event.js';
import type { Listing } from '../log/listing.js';
import { eventOf, inOrder, isRequest, type Observer, type RequestRecord, recordsOf, type Sealed } from '../log/read.js';
import { type Verdict, verifyLog } from '../log/verify.js';
import { boundsOf, type Period } from '../period.js';
import { Holders } from './holders.js';
import { type Row, rowOf } from './row.js';

/** A row must fit all that is given. */
export interface Selection extends Period {
  readonly bsn?: string | undefined;
  /** A `subject_id`. */
  readonly user?: string | undefined;
  /** The URA of the organisation that asked. */
  readonly organization?: string | undefined;
  /** The URA of the data holder. */
  readonly holder?: string | undefined;
}

export interface Overview {
  readonly selection: Selection;
  readonly verdict: Verdict;
  readonly holders: Holders;
  /** Oldest first. Can be read once. */
  readonly rows: AsyncIterable<Row>;
  /** Once the rows are read: the holders whose rows were left out, so that a mistyped URA is noticed. */
  readonly otherHolders: ReadonlySet<string>;
}

const WRITE = Buffer.from('"event":"write"');

export async function overviewOf(
  listing: Listing,
  selection: Selection,
  progress?: Observer['progress'],
): Promise<Overview> {
  const finder = new Finder(selection);
  const holders = new Holders();
  const learn = (record: Sealed): void => {
    finder.learn(record);
    holders.learn(record);
  };
  const verdict = await verifyLog(listing, { progress, visit: learn });
  const damage = (text: string): void => {
    if (verdict.damage.length === 0) throw new Error(`The log changed during the export. ${text}`);
  };
  const records = inOrder(listing.chains.map((chain) => recordsOf(chain, { damage, progress })));
  return { selection, verdict, holders, rows: finder.rowsOf(records), otherHolders: finder.otherHolders };
}

/** Whether an overview is the patient's own. The others are about a caller, and have no need of a restriction. */
export function isForPatient({ user, organization }: Selection): boolean {
  return user === undefined && organization === undefined;
}

class Finder {
  readonly otherHolders = new Set<string>();
  /** Bytes of which a line holds at least one if it is selected. Searching costs far less than parsing. */
  private readonly needles = new Map<string, Buffer>();
  /** The patient's ids at each FHIR server. A decision that needed no BSN has only an id in its record. */
  private readonly ids = new Set<string>();
  /** The request ids of `write` records without a `request` record. */
  private readonly unanswered = new Set<string>();
  /** The request ids of `write` records whose `request` record is still to come. */
  private readonly forwarded = new Set<string>();
  private readonly bounds: { first: string; last: string };

  constructor(private readonly selection: Selection) {
    this.lookFor(selection.bsn ?? selection.user ?? selection.organization ?? '');
    this.bounds = boundsOf(selection);
  }

  learn(sealed: Sealed): void {
    const mayLink = this.selection.bsn && this.mayConcern(sealed);
    if (this.unanswered.size === 0 && !mayLink && !sealed.bytes.includes(WRITE)) return;
    const record = eventOf(sealed);
    if (!isRequest(record)) return;
    if (record.event === 'write') this.unanswered.add(record.request_id);
    else this.unanswered.delete(record.request_id);
    for (const access of record.entries ?? [record]) {
      if (access.patient?.bsn === this.selection.bsn) this.link(record, access);
    }
  }

  async *rowsOf(batches: AsyncIterable<Sealed[]>): AsyncGenerator<Row> {
    for await (const batch of batches) yield* this.rowsIn(batch);
  }

  private *rowsIn(records: readonly Sealed[]): Generator<Row> {
    const { forwarded } = this;
    const { bsn } = this.selection;
    const showsRestricted = isForPatient(this.selection);
    for (const sealed of records) {
      const record = this.mayConcern(sealed) && eventOf(sealed);
      if (!record || !isRequest(record)) continue;
      if (record.event === 'write' && !this.unanswered.has(record.request_id)) {
        forwarded.add(record.request_id);
        continue;
      }
      const wasForwarded = forwarded.delete(record.request_id);
      const entries = record.entries?.filter((entry) => this.concerns(record, entry)) ?? [];
      if (entries.length === 0 && this.concerns(record, record)) entries.push(record);
      if (entries.length === 0 || !this.isSelected(record)) continue;
      for (const access of entries) yield rowOf(record, access, { bsn, wasForwarded, showsRestricted });
    }
  }

  private concerns(record: RequestRecord, access: Access): boolean {
    if (!this.selection.bsn) return true;
    const { id, bsn } = access.patient ?? {};
    this.link(record, access);
    return bsn ? bsn === this.selection.bsn : id !== undefined && this.ids.has(idKey(record, id));
  }

  /** Only an allowed request shows that an id and a BSN are one patient. A corrected BSN ends the link. */
  private link(record: RequestRecord, access: Access): void {
    const { id, bsn } = access.patient ?? {};
    if (!id || !bsn || (access.decision ?? record.decision) !== 'allow') return;
    if (bsn === this.selection.bsn) {
      this.ids.add(idKey(record, id));
      this.lookFor(id);
    } else {
      this.ids.delete(idKey(record, id));
    }
  }

  private isSelected({ time, holder, subject }: RequestRecord): boolean {
    const { user, organization, holder: ura } = this.selection;
    if (user && subject?.subject_id !== user) return false;
    if (organization && subject?.subject_organization_id !== organization) return false;
    if (ura && holder && holder.ura !== ura) this.otherHolders.add(holder.ura);
    return (!ura || holder?.ura === ura) && time >= this.bounds.first && time <= this.bounds.last;
  }

  private lookFor(text: string): void {
    // Without the opening quote: the search skips ahead to its first byte, and JSON is full of quotes.
    if (!this.needles.has(text)) this.needles.set(text, Buffer.from(JSON.stringify(text).slice(1)));
  }

  private mayConcern({ bytes }: Sealed): boolean {
    for (const needle of this.needles.values()) if (bytes.includes(needle)) return true;
    return false;
  }
}

function idKey({ holder }: RequestRecord, id: string): string {
  return `${holder?.public_url} ${id}`;
}
