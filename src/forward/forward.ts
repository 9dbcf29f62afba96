import { binaryResource } from '../fhir/binary.js';
import { type Format, Unreadable, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { FORM, MEDIA_TYPE, readContentType } from '../fhir/request/media.js';
import { encodeParams } from '../fhir/request/params.js';
import type { Param } from '../fhir/request/request.js';
import type { Fetched, Visit } from '../holder/request-scope.js';
import { CallFailed, type Reply } from '../net/endpoint.js';
import { Refusal } from '../refusal.js';

/** A request for the FHIR server, built from the model alone. */
export interface Outgoing {
  readonly method: string;
  /** Below the base. It has a query only when it is the server's own link to a page. */
  readonly path: string;
  readonly params: readonly Param[];
  readonly format: Format;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Buffer | undefined;
  readonly isWrite?: boolean;
}

export function isFormSearch({ method, path }: Outgoing): boolean {
  return method === 'POST' && path.endsWith('/_search');
}

export function targetOf(path: string, params: readonly Param[]): string {
  return params.length > 0 ? `${path}?${encodeParams(params)}` : path;
}

export async function forward({ holder, lease, limits, tracing }: Visit, outgoing: Outgoing): Promise<Fetched> {
  const { method, path, params } = outgoing;
  const isForm = isFormSearch(outgoing);
  const headers = {
    accept: MEDIA_TYPE[outgoing.format],
    ...tracing,
    ...outgoing.headers,
    ...(isForm && { 'content-type': FORM }),
  };
  let reply: Reply;
  try {
    reply = await holder.upstream.send({
      method,
      path: isForm ? path : targetOf(path, params),
      headers,
      body: isForm ? encodeParams(params) : outgoing.body,
      maxBytes: limits.answer_bytes,
      repeatable: !outgoing.isWrite,
      lease,
    });
  } catch (error) {
    if (!(error instanceof CallFailed)) throw error;
    if (error.kind === 'too_large')
      throw new Refusal('answer_too_large', { detail: `limits.answer_bytes is ${limits.answer_bytes}.` });
    throw new Refusal(error.kind === 'timeout' ? 'upstream_timeout' : 'upstream_failed', { reason: error.message });
  }
  const { status, body } = reply;
  if (status >= 500 || status === 401 || status < 200 || (status >= 300 && status < 400)) {
    throw new Refusal('upstream_failed', { reason: `status ${status}` });
  }
  const { essence, format } = readContentType(reply.headers['content-type']);
  const binaryId =
    method === 'GET' && status === 200 && reply.headers['x-security-context'] && /^\/Binary\/([^/]+)/.exec(path)?.[1];
  let document =
    format && body.length > 0 && (!binaryId || essence.includes('fhir')) ? readDocument(body, format) : undefined;
  // A server may give a Binary's content although we asked for the resource. HAPI does when that content is FHIR.
  if (binaryId && document?.root.resourceType !== 'Binary') {
    document = binaryResource(holder.config.fhir.version, body, binaryId, (name) => reply.headers[name]?.toString());
  }
  // Such as a login page, where a write was never made. Only 202, a notification's answer, may say anything.
  if (!document && body.length > 0 && status < 400 && status !== 202)
    throw new Unreadable(`status ${status} with a body that is not FHIR`);
  return { status, headers: reply.headers, document };
}

/** Reads one resource. With status 200 the document is that very resource. */
export async function fetchResource(
  visit: Visit,
  type: string,
  id: string,
  read: Partial<Outgoing> = {},
): Promise<Fetched> {
  const fetched = await forward(visit, { method: 'GET', path: `/${type}/${id}`, params: [], format: 'json', ...read });
  if (fetched.status >= 400) return fetched;
  const root = fetched.document?.root;
  if (fetched.status !== 200 || root?.resourceType !== type || valueAt(root, 'id') !== id) {
    throw new Unreadable('a read did not give the resource that was asked for');
  }
  visit.holder.addresses.learn(withoutVersion(fetched.headers['content-location']), [`/${type}/${id}`]);
  return fetched;
}

export function withoutVersion(location: string | string[] | undefined): string | undefined {
  return location?.toString().replace(/\/_history\/[^/]*$/, '');
}
