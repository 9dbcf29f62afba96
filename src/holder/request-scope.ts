import type { Limits } from '../config/schema.js';
import type { Patient } from '../context/patients.js';
import type { FhirDocument } from '../fhir/document/document.js';
import type { FhirRequest, Param } from '../fhir/request/request.js';
import type { Lease } from '../net/memory-budget.js';
import type { Caller } from '../policy/caller.js';
import type { Holder } from './holder.js';
import type { PageLinks } from './page-links.js';

// The values that the stages of the pipeline hand to each other.

/** One HTTP request at one holder. The entries of a batch share it. */
export interface Visit {
  readonly holder: Holder;
  readonly caller: Caller;
  readonly limits: Limits;
  readonly pageLinks: PageLinks;
  readonly lease: Lease | undefined;
  /** Sent along with each forwarded request: our request id, and the client's `traceparent`. */
  readonly tracing: Readonly<Record<string, string>>;
  /** The questions put to Mitz so far, by patient, category and purpose. */
  readonly questions: Map<string, Promise<{ readonly permit: boolean; readonly cached: boolean }>>;
}

/** What a client asks. For a page link, `request` is the search that the page is of. */
export interface Ask {
  readonly request: FhirRequest;
  readonly page?: { readonly upstreamTarget: string; readonly publicUrl: string } | undefined;
}

/** Leave to forward one request. Only `authorize` makes one, but for the public CapabilityStatement. */
export interface Permit extends Ask {
  readonly patient: Patient | undefined;
  /** The parameters to send: those of the request, limited to the patient. */
  readonly params: readonly Param[];
  /** The resource that the request names by id, as it was fetched and judged. */
  readonly stored?: Fetched | undefined;
}

/** A reply of the FHIR server, read but not yet checked. */
export interface Fetched {
  readonly status: number;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly document: FhirDocument | undefined;
}

/** What may leave. */
export interface Answer {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: Buffer | undefined;
}
