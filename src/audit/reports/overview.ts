// One patient's accesses, in two passes over the log. The first verifies it, so that an export can say at its top that
// it is incomplete, and learns what the second needs in order to stream.

import type { Access, RequestEvent } from '../event.js';
import type { ListedChain, Listing } from '../log/folder.js';
import type { Seal } from '../log/line.js';
import { eventOf, isRequest, type Observer, recordsOf, type Sealed } from '../log/read.js';
import { type Verdict, verifyLog } from '../log/verify.js';
import { type Row, rowOf } from './row.js';
import { dutchTime } from './time.js';

export interface Selection {
  readonly bsn: string;
  /** Dates in Dutch time, both included. */
  readonly from?: string | undefined;
  readonly to?: string | undefined;
  /** A URA. */
  readonly holder?: string | undefined;
}

export interface Overview {
  readonly selection: Selection;
  readonly verdict: Verdict;
  /** Oldest first. Can be read once. */
  readonly rows: Iterable<Row>;
  /** Once the rows are read: the holders whose rows were left out, so that a mistyped URA is noticed. */
  readonly otherHolders: ReadonlySet<string>;
}

type RequestRecord = RequestEvent & Seal;

const WRITE = Buffer.from('"event":"write"');

export function overviewOf(listing: Listing, selection: Selection, progress?: Observer['progress']): Overview {
  const finder = new Finder(selection);
  const verdict = verifyLog(listing, { progress, visit: (record) => finder.learn(record) });
  const damage = (text: string): void => {
    if (verdict.damage.length === 0) throw new Error(`The log changed during the export. ${text}`);
  };
  const chains = listing.chains.map((chain) => finder.requestsIn(chain, { damage, progress }));
  return { selection, verdict, rows: finder.rowsOf(merged(chains)), otherHolders: finder.otherHolders };
}

class Finder {
  readonly otherHolders = new Set<string>();
  /** Bytes of which a line holds at least one if it concerns the patient. Searching costs far less than parsing. */
  private readonly needles = new Map<string, Buffer>();
  /** The patient's ids at each FHIR server. A decision that needed no BSN has only an id in its record. */
  private readonly ids = new Set<string>();
  /** The request ids of `write` records without a `request` record. */
  private readonly unanswered = new Set<string>();

  constructor(private readonly selection: Selection) {
    this.lookFor(selection.bsn);
  }

  learn(sealed: Sealed): void {
    if (this.unanswered.size === 0 && !this.mayConcern(sealed) && !sealed.bytes.includes(WRITE)) return;
    const record = eventOf(sealed);
    if (!isRequest(record)) return;
    if (record.event === 'write') this.unanswered.add(record.request_id);
    else this.unanswered.delete(record.request_id);
    for (const access of record.entries ?? [record]) {
      if (access.patient?.bsn === this.selection.bsn) this.link(record, access);
    }
  }

  *requestsIn(chain: ListedChain, observer: Observer): Generator<RequestRecord> {
    for (const sealed of recordsOf(chain, observer)) {
      const record = this.mayConcern(sealed) && eventOf(sealed);
      if (record && isRequest(record)) yield record;
    }
  }

  *rowsOf(records: Iterable<RequestRecord>): Generator<Row> {
    const forwarded = new Set<string>();
    for (const record of records) {
      if (record.event === 'write' && !this.unanswered.has(record.request_id)) {
        forwarded.add(record.request_id);
        continue;
      }
      const wasForwarded = forwarded.delete(record.request_id);
      const entries = record.entries?.filter((entry) => this.concerns(record, entry)) ?? [];
      if (entries.length === 0 && this.concerns(record, record)) entries.push(record);
      if (entries.length === 0 || !this.isSelected(record)) continue;
      for (const access of entries) yield rowOf(record, access, this.selection.bsn, wasForwarded);
    }
  }

  private concerns(record: RequestRecord, access: Access): boolean {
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

  private isSelected({ time, holder }: RequestRecord): boolean {
    const { from, to, holder: ura } = this.selection;
    if (ura && holder && holder.ura !== ura) this.otherHolders.add(holder.ura);
    const day = from || to ? dutchTime(time).slice(0, 10) : '';
    return (!ura || holder?.ura === ura) && (!from || day >= from) && (!to || day <= to);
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

/** Merges by time, holding one record of each chain. */
function* merged(chains: Generator<RequestRecord>[]): Generator<RequestRecord> {
  const fronts = new Map<Generator<RequestRecord>, RequestRecord>();
  const advance = (chain: Generator<RequestRecord>): void => {
    const next = chain.next();
    if (next.done) fronts.delete(chain);
    else fronts.set(chain, next.value);
  };
  chains.forEach(advance);
  while (fronts.size > 0) {
    const [chain, record] = [...fronts].reduce((oldest, front) => (front[1].time < oldest[1].time ? front : oldest));
    yield record;
    advance(chain);
  }
}
