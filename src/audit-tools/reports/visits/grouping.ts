// Which requests make one visit: those of one caller about one patient at one provider, without a long pause.

import { HOUR } from '../../period.js';
import type { Holders, Provider } from '../holders.js';
import type { Row } from '../row.js';
import { addToVisit, emptyVisit, type Visit } from './visit.js';

export const PAUSE_MINUTES = 30;
/** Without a limit, a system that asks every few minutes would make one visit of years. */
const LONGEST = 12 * HOUR;
/** Bounds the memory. A visit is cut short only when this many others have started since it did. */
const MOST_OPEN = 5000;

interface OpenVisit {
  readonly visit: Visit;
  readonly keys: Set<string>;
}

/** The visits in the order of their start. `rows` must be oldest first. */
export async function* visitsOf(rows: AsyncIterable<Row>, holders: Holders): AsyncGenerator<Visit> {
  const open = new OpenVisits(holders);
  for await (const row of rows) {
    open.add(row);
    for (let visit = open.takeEnded(row.time); visit; visit = open.takeEnded(row.time)) yield visit;
  }
  yield* open.remaining;
}

class OpenVisits {
  private readonly queue: OpenVisit[] = [];
  /** A visit is found by the patient's BSN and by their id, because a record may have only one of them. */
  private readonly byKey = new Map<string, OpenVisit>();
  private count = 0;

  constructor(private readonly holders: Holders) {}

  get remaining(): Visit[] {
    return this.queue.map(({ visit }) => visit);
  }

  add(row: Row): void {
    const provider = row.holder && this.holders.providerOf(row.holder);
    const { bsn, id } = patientOf(row);
    const caller = callerKey(row, provider);
    const keys = [bsn && `${caller} bsn ${bsn}`, id && `${caller} id ${row.holder?.public_url} ${id}`].filter(isText);
    if (keys.length === 0) keys.push(caller);
    keys.unshift(...keys.map((key) => `${key} as ${row.subject.subject_name}`));
    // An id whose BSN was corrected is another patient, and another name on a shared account is another person.
    const fits = ({ visit }: OpenVisit): boolean =>
      !hasEnded(visit, row.time) &&
      agree(visit.patient.bsn, bsn) &&
      agree(visit.subject.subject_name, row.subject.subject_name);
    const open = keys.flatMap((key) => this.byKey.get(key) ?? []).find(fits) ?? this.start(row, provider);
    for (const key of keys) {
      open.keys.add(key);
      this.byKey.set(key, open);
    }
    const { visit } = open;
    visit.patient = { bsn: visit.patient.bsn ?? bsn, id: visit.patient.id ?? id };
    addToVisit(visit, row);
  }

  /** The oldest visit, if no request from `time` on can belong to it. */
  takeEnded(time: string): Visit | undefined {
    const [oldest] = this.queue;
    if (!oldest || (this.queue.length <= MOST_OPEN && !hasEnded(oldest.visit, time))) return undefined;
    this.queue.shift();
    for (const key of oldest.keys) if (this.byKey.get(key) === oldest) this.byKey.delete(key);
    return oldest.visit;
  }

  private start(row: Row, provider: Provider | undefined): OpenVisit {
    const open = { visit: emptyVisit(++this.count, provider, row), keys: new Set<string>() };
    this.queue.push(open);
    return open;
  }
}

function hasEnded({ start, end }: Visit, time: string): boolean {
  const now = Date.parse(time);
  return now - Date.parse(end) > PAUSE_MINUTES * 60_000 || now - Date.parse(start) > LONGEST;
}

/** Only an allowed request shows that an id and a BSN are one patient. */
function patientOf({ patient, decision }: Row): Row['patient'] {
  return patient.bsn && decision !== 'allow' ? { bsn: patient.bsn } : patient;
}

/** A user's id need only be unique within an organisation. Without one, the system and the name tell callers apart. */
function callerKey({ subject }: Row, provider: Provider | undefined): string {
  return JSON.stringify([
    provider,
    subject.subject_organization_id ?? subject.subject_organization,
    subject.subject_id || [subject.client_id, subject.subject_name],
    subject.delegation_registered_by,
  ]);
}

function agree(one: string | undefined, other: string | undefined): boolean {
  return !one || !other || one === other;
}

function isText(value: string | undefined): value is string {
  return Boolean(value);
}
