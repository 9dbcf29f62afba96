/** Ends text that the record holds only the beginning of. Where a caller wrote it in a URL, it is percent-encoded. */
export const CUT = '…';

/** What was asked about one patient, or about none, and what came of it. A batch has one for each entry. */
export interface Access {
  request?: {
    method: string;
    /** Path and parameters below the base, a search's form included, with page links left out. */
    url: string;
    /** Absent when the request could not be parsed. */
    interaction?: string | undefined;
    type?: string | undefined;
    id?: string | undefined;
    operation?: string | undefined;
    /** Set when a later page of this search was asked for. */
    page?: true | undefined;
  };
  patient?: { id?: string | undefined; bsn?: string | undefined } | undefined;
  /** Each policy that was evaluated. */
  policies?: { name: string; hash: string; mode: string; allow: boolean; reasons: readonly string[] }[];
  /** Each answer of Mitz that the decision used. */
  mitz?: readonly { category: string; purpose: string; permit: boolean; cached: boolean; shared?: true }[];
  /** What else the decision was based on, for `explain`. */
  grants?: readonly string[] | undefined;
  local_consent?: Readonly<Record<string, 'permit' | 'deny'>> | undefined;
  /** `allow`: forwarded and released. `deny`: refused with a 4xx. `error`: no decision, or no usable answer. */
  decision?: 'allow' | 'deny' | 'error';
  status?: number;
  /** The refusal code, and the reason that the caller was not told. */
  code?: string;
  reason?: string | undefined;
  /** `Type/id`, with `/_history/n` where known, of each resource that left or was written. */
  released?: string[];
  /** Set when the answer was only the number of matches. That tells of the data too. */
  counted?: true | undefined;
  /** How many resources of other patients were left out of the answer. */
  withheld?: number | undefined;
  /** What the patient's restrictions kept out of the answer. The caller is not told. */
  restricted?: readonly Restricted[] | undefined;
  /** Set when the purpose ETREAT came from one of the holder's emergency roles. */
  emergency?: true | undefined;
  /** What would have been restricted, and left only because of the emergency. */
  lifted?: readonly Restricted[] | undefined;
  /** How many items of each list were left out, to keep the record small. */
  omitted?: Partial<Record<'policies' | 'reasons' | 'grants' | 'local_consent' | 'restricted' | 'entries', number>>;
}

export interface Restricted {
  /** `Type/id`. */
  readonly resource: string;
  /** The Consent, as `Consent/id`, or the label, as `label V`. */
  readonly by: string;
}

export interface RequestEvent extends Access {
  /** `write` is recorded before a write is forwarded; `request`, with the same id, before any answer leaves. */
  event: 'request' | 'write';
  request_id: string;
  trace_id?: string | undefined;
  holder?: { ura: string; public_url: string; name?: string | undefined } | undefined;
  /** The peer's IP address. */
  address?: string | undefined;
  /** The token's issuer, and the guide's `subject.properties`: who, in which role, for whom and which organisation. */
  issuer?: string;
  subject?: Readonly<Record<string, unknown>>;
  /** The token's purpose of use, as a code such as `TREAT`. */
  purpose?: string | undefined;
  entries?: Access[];
}

/** A start, stop or reload; an export or review of the log; a retired file; or the repair of a torn last line. */
export interface SystemEvent {
  event: 'start' | 'stop' | 'reload' | 'reload_failed' | 'export' | 'review' | 'retire' | 'recovery';
  [detail: string]: unknown;
}

/** The system account that exported, reviewed or retired: the `by` of those events. */
export interface Operator {
  readonly user?: string | undefined;
  readonly uid?: number | undefined;
  readonly host: string;
}

export type AuditEvent = RequestEvent | SystemEvent;
