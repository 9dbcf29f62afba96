import type { FhirDocument } from '../document/document.js';

export type FhirVersion = 'R4' | 'STU3';

/** FHIR's restful-interaction codes, and eOverdracht's `notification`: a POST without a body. */
export type Interaction =
  | 'capabilities'
  | 'read'
  | 'vread'
  | 'search-type'
  | 'search-system'
  | 'history-instance'
  | 'history-type'
  | 'history-system'
  | 'operation'
  | 'create'
  | 'update'
  | 'patch'
  | 'delete'
  | 'batch'
  | 'transaction'
  | 'notification';

/** One occurrence of a parameter, decoded. The name includes its modifier and chain; the value keeps its commas. */
export interface Param {
  readonly name: string;
  readonly value: string;
  /** For one of an operation's Parameters, the element that held it, such as `valueCode`. */
  readonly element?: string;
}

/** A request as it is judged and as it is sent on. Nothing else of the client's message travels further. */
export interface FhirRequest {
  readonly protocol: string;
  readonly method: string;
  /** Below the holder's base, such as `/Patient/1`. */
  readonly path: string;
  readonly interaction: Interaction;
  readonly type?: string | undefined;
  readonly id?: string | undefined;
  readonly versionId?: string | undefined;
  /** Without the `$`. */
  readonly operation?: string | undefined;
  /** The parameters in the URL. */
  readonly query: readonly Param[];
  /** The query, then a form's or an operation's parameters, then the patient of a compartment path. */
  readonly params: readonly Param[];
  /** Names in lower case, without credentials. */
  readonly headers: Readonly<Record<string, readonly string[]>>;
  /** As the client sent it, inflated. */
  readonly body?: Buffer | undefined;
  /** The body, when it is a resource or a patch. */
  readonly document?: FhirDocument | undefined;
  /** For the create that a conditional update came to: that it was asked as an update. */
  readonly askedAs?: Interaction;
  /** Set for an entry of a batch or transaction. */
  readonly isEntry?: boolean | undefined;
  /** Set when a page link was followed. The rest of the request is then the search that the page is of. */
  readonly page?: (Cursor & { readonly publicUrl: string }) | undefined;
}

/** Where a page starts. */
export interface Cursor {
  /** The server's own link. Without it, the request itself is sent again. */
  readonly upstreamTarget?: string | undefined;
  /** What to send that request with, such as `_offset` and `_count`. */
  readonly paging?: readonly Param[] | undefined;
  /** For a page that the proxy fills: its size, and how many visible entries precede it, from the server's link on and in all. */
  readonly window?: { readonly size: number; readonly skip: number; readonly position: number } | undefined;
  readonly holdsNoRestricted?: true | undefined;
}

/** Without what the server's link to this page added, which may look like a filter. */
export function withoutPaging(params: readonly Param[], { page }: FhirRequest): Param[] {
  return params.filter((param) => !page?.paging?.includes(param));
}

export function isBundle({ interaction }: FhirRequest): boolean {
  return interaction === 'batch' || interaction === 'transaction';
}

/** Whether a Bundle in its answer is a result to judge entry by entry, and not one stored resource. */
export function givesResult({ interaction }: FhirRequest): boolean {
  return interaction === 'search-type' || interaction === 'operation' || interaction.startsWith('history');
}

/** Whether it came in a POST, so that the client has kept its parameters out of the logs of URLs. */
export function isPosted({ method, isEntry }: FhirRequest): boolean {
  return method === 'POST' || isEntry === true;
}

export function isSearch({ interaction, operation }: FhirRequest): boolean {
  return interaction === 'search-type' || operation === 'lastn';
}

export function isRead({ interaction }: FhirRequest): boolean {
  return interaction === 'read' || interaction === 'vread';
}

/** Whether it changes a resource that is stored already, or would be. */
export function changesInstance({ interaction }: FhirRequest): boolean {
  return interaction === 'update' || interaction === 'patch' || interaction === 'delete';
}

/** Whether it is a write that names its resource by a search. */
export function isConditional(request: FhirRequest): boolean {
  const { interaction, id, headers } = request;
  return interaction === 'create' ? 'if-none-exist' in headers : changesInstance(request) && !id;
}

export function header({ headers }: Pick<FhirRequest, 'headers'>, name: string): string | undefined {
  return headers[name]?.join(', ');
}
