// What one person did with one patient's record in one sitting. Kinds of data are kept as resource types.

import { typesSeen } from '../formats/kinds-of-data.js';
import { decidersOf, type MitzAnswer } from '../formats/words.js';
import type { Provider } from '../holders.js';
import type { Outcome, Row, Subject } from '../row.js';

/** In the order in which a row shows them. */
export const DEEDS = ['seen', 'added', 'changed', 'deleted', 'other', 'unknown', 'refused', 'failed'] as const;

export type Deed = (typeof DEEDS)[number];

export interface Visit {
  /** Its place on the page, from 1. */
  readonly number: number;
  readonly provider: Provider | undefined;
  start: string;
  end: string;
  subject: Subject;
  patient: Row['patient'];
  readonly purposes: string[];
  /** The resource types of each deed. A search that found nothing adds none. */
  readonly deeds: Partial<Record<Deed, string[]>>;
  /** Whether any request had emergency access. */
  emergency: boolean;
  readonly restricted: Withheld;
  readonly lifted: Withheld;
  readonly requests: AlikeRequests[];
}

/** Resources that fall under a restriction, each once. */
export interface Withheld {
  readonly resources: Record<string, true>;
  /** A record listed only some of them. */
  isPartial: boolean;
}

/** The requests of a visit that were decided in the same way. */
export interface AlikeRequests extends Pick<Row, 'code' | 'emergency'> {
  readonly outcome: Outcome;
  readonly policies: readonly string[];
  readonly mitz: readonly MitzAnswer[];
  readonly ids: string[];
}

const WRITES = new Map<string | undefined, Deed>([
  ['create', 'added'],
  ['update', 'changed'],
  ['patch', 'changed'],
  ['delete', 'deleted'],
]);
const READS = /^(v?read|search|history|operation)/;

export function emptyVisit(number: number, provider: Provider | undefined, { time, subject }: Row): Visit {
  return {
    number,
    provider,
    start: time,
    end: time,
    subject,
    patient: {},
    purposes: [],
    deeds: {},
    emergency: false,
    restricted: { resources: {}, isPartial: false },
    lifted: { resources: {}, isPartial: false },
    requests: [],
  };
}

export function addToVisit(visit: Visit, row: Row): void {
  // The clocks of two replicas may differ.
  if (row.time < visit.start) visit.start = row.time;
  if (row.time > visit.end) visit.end = row.time;
  visit.subject = merged(visit.subject, row.subject);
  visit.emergency ||= row.emergency === true;
  addNew(visit.purposes, [row.purpose]);
  for (const { resource } of row.restricted ?? []) visit.restricted.resources[resource] = true;
  for (const { resource } of row.lifted ?? []) visit.lifted.resources[resource] = true;
  visit.restricted.isPartial ||= Boolean(row.more_restricted);
  addDeeds(visit, row);
  addRequest(visit, row);
}

function addDeeds({ deeds }: Visit, row: Row): void {
  const { outcome, request } = row;
  const { interaction, method, type } = request;
  const note = (deed: Deed, types: readonly (string | undefined)[]): void => {
    deeds[deed] = addNew(deeds[deed] ?? [], types);
  };
  const write = WRITES.get(interaction);
  // The resource that was written is listed as released, too.
  const seen = typesSeen(row).filter((other) => !write || other !== type);
  if (outcome !== 'done') note(outcome, [type]);
  else if (write) note(write, [type]);
  else if (seen.length === 0 && method !== 'GET' && !READS.test(interaction ?? '')) note('other', [type]);
  if (seen.length > 0) note('seen', seen);
}

function addRequest({ requests }: Visit, row: Row): void {
  const { outcome, code, emergency, request_id } = row;
  const policies = decidersOf(row).map(({ name }) => name);
  const mitz = (row.mitz ?? []).map(({ category, permit }) => ({ category, permit }));
  const alike = requests.find(
    (other) =>
      other.outcome === outcome &&
      other.code === code &&
      other.emergency === emergency &&
      JSON.stringify([other.policies, other.mitz]) === JSON.stringify([policies, mitz]),
  );
  if (!alike) requests.push({ outcome, code, emergency, policies, mitz, ids: [request_id] });
  // The entries of a batch follow each other, and share an id.
  else if (alike.ids.at(-1) !== request_id) alike.ids.push(request_id);
}

/** One person's tokens may differ: only one may have the name, and each may have another role. */
function merged(known: Subject, next: Subject): Subject {
  return {
    ...known,
    subject_name: known.subject_name ?? next.subject_name,
    subject_organization: known.subject_organization ?? next.subject_organization,
    subject_role: addNew([...(known.subject_role ?? [])], next.subject_role ?? []),
  };
}

function addNew(list: string[], items: readonly (string | undefined)[]): string[] {
  for (const item of items) if (item && !list.includes(item)) list.push(item);
  return list;
}
