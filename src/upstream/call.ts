// Every call to a FHIR server goes through here: what is forwarded, and what the proxy looks up for itself.

import type { ServerResponse } from 'node:http';
import type { Limits } from '../config/schema.js';
import { binaryResource } from '../fhir/binary.js';
import { type Element, type FhirDocument, type Format, Unreadable, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { writeResource } from '../fhir/document/serialize.js';
import { readReference } from '../fhir/references.js';
import { FORM, MEDIA_TYPE, readContentType } from '../fhir/request/media.js';
import { writeParameters } from '../fhir/request/parameters-resource.js';
import { encodeParams, mayHoldBsn, targetOf } from '../fhir/request/params.js';
import { type Cursor, type FhirRequest, isPosted, type Param } from '../fhir/request/request.js';
import { learnFromLocation } from '../fhir/search-result.js';
import { type Call, CallFailed, type Reply } from '../net/endpoint.js';
import type { MemoryBudget } from '../net/memory-budget.js';
import { retryAfterIn } from '../net/retry-after.js';
import type { LookUp, Workload } from '../net/workload.js';
import { Refusal } from '../refusal.js';
import type { FhirServer } from './fhir-server.js';

/** A server, and what the calls of one request to it count toward. */
export interface ServerAccess {
  readonly server: FhirServer;
  readonly limits: Limits;
  readonly memory?: MemoryBudget | undefined;
  /** Aborted when the client leaves. */
  readonly signal?: AbortSignal | undefined;
  /** Sent along with each forwarded request: our request id, and the client's `traceparent`. */
  readonly tracing: Readonly<Record<string, string>>;
  /** Absent in a command, which serves no one else, and in a look-up that several requests wait for. */
  readonly workload?: Workload | undefined;
  readonly lookUp?: LookUp;
}

/** A request for the FHIR server, built from the model alone. */
export interface UpstreamRequest {
  readonly method: string;
  /** Below the base. It has a query only in a look-up, and when it is the server's own link to a page. */
  readonly path: string;
  readonly params: readonly Param[];
  readonly format: Format;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Buffer | undefined;
  readonly isWrite?: boolean;
  /** Set for a look-up: a 501 is then the server's refusal, and no failure. */
  readonly mayBeUnknown?: boolean;
  /** Set for a search whose `_id` names only resources that were seen to fit its other filters. */
  readonly isLimitedToMatches?: boolean;
  /** Set when the answer is no more than the outcome of a write, and the resource that was written. */
  readonly isEchoed?: boolean;
  /** Set when the answer may be content other than FHIR: the types to ask for, and the resource that it is about. */
  readonly content?: { readonly accept: readonly string[]; readonly about: string | undefined };
}

/** A response of the FHIR server, read but not yet judged. */
export interface UpstreamResponse {
  readonly status: number;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly document: FhirDocument | undefined;
  /** Set for a search that is known to have no restricted match on any page, so that its total may leave. */
  readonly holdsNoRestricted?: boolean;
  /** For a page that the proxy has filled: where each of its links leads, by relation. */
  readonly cursors?: Readonly<Record<string, Cursor>>;
  /** Set when an operation answered with content, which `document` holds as a Binary. */
  readonly isContent?: boolean;
}

export const MAX_QUERY_CHARS = 4000;
/** These 4xx say that a call failed this time, and not that the server lacks what was asked. */
const PASSING = [407, 408, 409, 421, 423, 424, 425];

/** The search for a request. It goes as a form if its URL would be long, and where it can also if the client's did or it holds a posted BSN. */
export function searchFor(
  { takesForms }: FhirServer,
  request: FhirRequest,
  params: readonly Param[],
): Pick<UpstreamRequest, 'method' | 'path' | 'params'> {
  const isLong = params.reduce((sum, { name, value }) => sum + name.length + value.length, 0) > MAX_QUERY_CHARS;
  const { type, method, interaction } = request;
  const wasForm = method === 'POST' && interaction === 'search-type';
  const isForm = isLong || (takesForms && (wasForm || (isPosted(request) && params.some(mayHoldBsn))));
  return isForm ? { method: 'POST', path: `/${type}/_search`, params } : { method: 'GET', path: `/${type}`, params };
}

/** The request for a link of the server's. One that repeats a long search may be too long for that server as a URL. */
export function followLink(target: string, format: Format): UpstreamRequest {
  const [, type, query = ''] = /^\/([A-Z][A-Za-z]+)(?:\/_search)?\?(.*)$/s.exec(target) ?? [];
  return query.length > MAX_QUERY_CHARS
    ? { method: 'POST', path: `/${type}/_search`, params: [], format, body: Buffer.from(query) }
    : { method: 'GET', path: target, params: [], format };
}

export function isFormSearch({ method, path }: UpstreamRequest): boolean {
  return method === 'POST' && path.endsWith('/_search');
}

export async function callServer(
  access: ServerAccess,
  upstream: UpstreamRequest,
  client?: ServerResponse,
): Promise<UpstreamResponse> {
  const { server, limits, tracing, memory, signal, workload } = access;
  const { method } = upstream;
  const { target, contentType, body: sent } = onTheWire(upstream);
  const headers = {
    accept: acceptOf(upstream),
    ...tracing,
    ...upstream.headers,
    ...(contentType && { 'content-type': contentType }),
  };
  let reply: Reply;
  try {
    const call: Call = {
      method,
      path: target,
      headers,
      body: sent,
      maxBytes: limits.answer_bytes,
      repeatable: !upstream.isWrite,
      // The client must learn the outcome of a write, also when memory is short.
      memory: upstream.isEchoed ? undefined : memory,
      // So must the log, also when the client has left.
      signal: workload?.isWriting && !upstream.isWrite ? undefined : signal,
      client,
    };
    reply = await (workload ? workload.send(server, call, access.lookUp) : server.send(call));
  } catch (error) {
    throw refusalOf(error, limits);
  }
  const { status } = reply;
  if (status === 429) throw new Refusal('upstream_throttled', { reason: 'status 429', headers: retryAfterIn(reply) });
  if (
    (status >= 500 && !(status === 501 && upstream.mayBeUnknown)) ||
    (upstream.mayBeUnknown && PASSING.includes(status)) ||
    status === 401 ||
    status < 200 ||
    (status >= 300 && status < 400)
  ) {
    throw new Refusal('upstream_failed', { reason: `status ${status}`, headers: retryAfterIn(reply) });
  }
  const response = readReply(server, upstream, reply);
  if (upstream.isEchoed) memory?.overdraw(reply.body.length);
  if (!upstream.isWrite) workload?.hold(response);
  return response;
}

/** What a failed call is to the caller. Any other error stays as it is. */
export function refusalOf(error: unknown, limits: Limits): unknown {
  if (!(error instanceof CallFailed)) return error;
  const reason = error.message;
  if (error.kind === 'too_large')
    return new Refusal('answer_too_large', { detail: `limits.answer_bytes is ${limits.answer_bytes}.`, reason });
  return new Refusal(error.kind === 'timeout' ? 'upstream_timeout' : 'upstream_failed', { reason });
}

/** Where the parameters travel. Those of a posted operation go back into a body, as far as they came in one. */
function onTheWire(upstream: UpstreamRequest): {
  target: string;
  contentType?: string;
  body: Buffer | undefined;
} {
  const { method, path, params, body } = upstream;
  if (isFormSearch(upstream)) {
    const form = [body?.toString(), encodeParams(params)].filter(Boolean).join('&');
    return { target: path, contentType: FORM, body: Buffer.from(form) };
  }
  const posted = method === 'POST' ? params.filter((param) => param.element || mayHoldBsn(param)) : [];
  if (posted.length === 0) return { target: targetOf(path, params), body };
  const query = params.filter((param) => !posted.includes(param));
  const resource = writeResource(writeParameters(posted), 'json');
  return { target: targetOf(path, query), contentType: MEDIA_TYPE.json, body: Buffer.from(resource) };
}

function acceptOf({ format, content }: UpstreamRequest): string {
  const named = content?.accept ?? [];
  return named.length > 0 ? `${named.join(', ')}, ${MEDIA_TYPE[format]};q=0.5` : MEDIA_TYPE[format];
}

function readReply(
  { version }: FhirServer,
  { method, path, content }: UpstreamRequest,
  reply: Reply,
): UpstreamResponse {
  const { status, body } = reply;
  const header = (name: string): string | undefined => reply.headers[name]?.toString();
  const { essence, format } = readContentType(reply.headers['content-type']);
  // A web page that nobody asked for is more likely a gateway's than the operation's.
  if (
    content &&
    status === 200 &&
    essence &&
    !format &&
    (essence !== 'text/html' || content.accept.includes(essence))
  ) {
    const described = (name: string): string | undefined =>
      header(name) ?? (name === 'x-security-context' ? content.about : undefined);
    return {
      status,
      headers: reply.headers,
      document: binaryResource(version, body, undefined, described),
      isContent: true,
    };
  }
  const asked =
    method === 'GET' &&
    status === 200 &&
    reply.headers['x-security-context'] &&
    readReference(path.replace(/\?.*/, ''));
  const binaryId = asked && asked.type === 'Binary' && asked.id;
  let document =
    format && body.length > 0 && (!binaryId || essence.includes('fhir')) ? readDocument(body, format) : undefined;
  // A server may give a Binary's content although we asked for the resource. HAPI does when that content is FHIR.
  if (binaryId && document?.root.resourceType !== 'Binary') {
    document = binaryResource(version, body, binaryId, header);
  }
  // Such as a login page, where a write was never made. Only 202, a notification's answer, may say anything.
  if (!document && body.length > 0 && status < 400 && status !== 202)
    throw new Unreadable(`status ${status} with a body that is not FHIR`);
  return { status, headers: reply.headers, document };
}

/** Reads one resource. With status 200 the document is that very resource. */
export async function fetchResource(
  access: ServerAccess,
  type: string,
  id: string,
  read: Partial<UpstreamRequest> = {},
): Promise<UpstreamResponse> {
  const response = await callServer(access, {
    method: 'GET',
    path: `/${type}/${id}`,
    params: [],
    format: 'json',
    ...read,
  });
  if (response.status >= 400) return response;
  const root = response.document?.root;
  if (response.status !== 200 || root?.resourceType !== type || valueAt(root, 'id') !== id) {
    throw new Unreadable('a read did not give the resource that was asked for');
  }
  learnFromLocation(String(response.headers['content-location']), type, access.server.addresses);
  return response;
}

/** The resource that `fetchResource` found, if it found one. */
export function fetchedResource(response: UpstreamResponse | undefined): Element | undefined {
  return response?.status === 200 ? response.document?.root : undefined;
}

export function versionOf({ status, headers, document }: UpstreamResponse): string | undefined {
  if (status !== 200) return undefined;
  const version = (document && valueAt(document.root, 'meta.versionId')) ?? /"(.*)"/.exec(String(headers.etag))?.[1];
  return version && /^[\x21\x23-\x7e]+$/.test(version) ? version : undefined;
}

/** Whether a list of entity tags names this version. */
export function matchesVersion(tags: string, version: string | undefined): boolean {
  return (
    version !== undefined &&
    tags.split(',').some((tag) => ['*', version].includes(tag.trim().replace(/^(?:W\/)?"(.*)"$/, '$1')))
  );
}
