import type { Operator, RequestEvent, Restricted } from '../../audit/event.js';
import type { Row, Subject } from '../reports/row.js';

/** In the order in which the review shows them. */
export const KINDS = [
  'damage',
  'emergency',
  'emergency_claimed',
  'many_patients',
  'many_refusals',
  'refusal_then_access',
  'new_organization',
  'withheld',
  'export',
  'reload',
  'reload_failed',
  'recovery',
  'retire',
] as const;

export type Kind = (typeof KINDS)[number];

/** Something for a person to look into. Which members it has depends on its kind: see docs/reference/review.md. */
export interface Finding {
  readonly kind: Kind;
  /** Of the first record behind it. */
  readonly time?: string;
  readonly subject?: Subject;
  readonly holder?: RequestEvent['holder'];
  readonly patient?: Row['patient'];
  /** Patients or refusals for a `many_…` finding, and otherwise the records behind it. */
  count: number;
  /** The first of the requests behind it. */
  request_ids?: string[];
  /** What three quarters of the peers stay at or under. */
  readonly peers?: number;
  /** The resource types that left or were written in an emergency. */
  opened?: string[];
  lifted?: Restricted[];
  /** The request that was refused before the access. */
  readonly refusal?: Refused;
  /** The resource type that was asked for. */
  readonly type?: string | undefined;
  readonly code?: string | undefined;
  readonly by?: Operator;
  /** The rest of a system event's record, or the fault in the log. */
  readonly details?: Readonly<Record<string, unknown>>;
}

export type Description = Omit<Partial<Finding>, 'kind'>;

export interface Refused {
  readonly time: string;
  readonly request_id: string;
  readonly code: string | undefined;
  readonly mitz_denied: boolean;
}

/** What one record adds to the lists of its finding. */
interface Additions {
  readonly request_id?: string;
  readonly opened?: readonly string[] | undefined;
  readonly lifted?: readonly Restricted[] | undefined;
}

const MAX_PER_KIND = 5000;
export const MAX_LISTED = 50;

/** Gathers records into findings, so that the thirty searches of one patient summary are one thing to look into. */
export class Findings {
  /** How many records of each kind came after its list was full. */
  readonly omitted: Partial<Record<Kind, number>> = {};
  private readonly byKind = new Map(KINDS.map((kind) => [kind, new Map<string, Finding>()]));

  /** Counts a record towards the finding of this kind and `key`. `describe` is called for the first. */
  add(kind: Kind, key: string, describe: () => Description, { request_id, opened, lifted }: Additions = {}): void {
    const ofKind = this.byKind.get(kind);
    let finding = ofKind?.get(key);
    if (finding) finding.count++;
    else if (ofKind && ofKind.size < MAX_PER_KIND) {
      finding = { kind, count: 1, ...describe() };
      ofKind.set(key, finding);
    } else {
      this.omitted[kind] = (this.omitted[kind] ?? 0) + 1;
      return;
    }
    if (request_id) finding.request_ids = extended(finding.request_ids, [request_id], (id) => id);
    if (opened?.length) finding.opened = [...new Set([...(finding.opened ?? []), ...opened])];
    if (lifted?.length) finding.lifted = extended(finding.lifted, lifted, ({ resource }) => resource);
  }

  get all(): Finding[] {
    return [...this.byKind.values()].flatMap((ofKind) => [...ofKind.values()]);
  }
}

function extended<T>(list: T[] = [], items: readonly T[], keyOf: (item: T) => string): T[] {
  for (const item of items) {
    if (list.length < MAX_LISTED && !list.some((other) => keyOf(other) === keyOf(item))) list.push(item);
  }
  return list;
}
