import type { ServerResponse } from 'node:http';
import { binaryResource } from '../fhir/binary.js';
import { type FhirDocument, type Format, Unreadable, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { FORM, MEDIA_TYPE, readContentType } from '../fhir/request/media.js';
import { encodeParams, targetOf } from '../fhir/request/params.js';
import type { Param } from '../fhir/request/request.js';
import { CallFailed, type Reply } from '../net/endpoint.js';
import { Refusal } from '../refusal.js';
import type { RequestScope } from './request-scope.js';

/** A request for the FHIR server, built from the model alone. */
export interface UpstreamRequest {
  readonly method: string;
  /** Below the base. It has a query only when it is the server's own link to a page. */
  readonly path: string;
  readonly params: readonly Param[];
  readonly format: Format;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Buffer | undefined;
  readonly isWrite?: boolean;
}

/** A response of the FHIR server, read but not yet judged. */
export interface UpstreamResponse {
  readonly status: number;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly document: FhirDocument | undefined;
}

export function isFormSearch({ method, path }: UpstreamRequest): boolean {
  return method === 'POST' && path.endsWith('/_search');
}

export async function callServer(
  scope: RequestScope,
  upstream: UpstreamRequest,
  client?: ServerResponse,
): Promise<UpstreamResponse> {
  const { holder, limits, tracing, memory, signal } = scope;
  const { method, path, params } = upstream;
  const isForm = isFormSearch(upstream);
  const headers = {
    accept: MEDIA_TYPE[upstream.format],
    ...tracing,
    ...upstream.headers,
    ...(isForm && { 'content-type': FORM }),
  };
  let reply: Reply;
  try {
    reply = await holder.fhirServer.send({
      method,
      path: isForm ? path : targetOf(path, params),
      headers,
      body: isForm ? encodeParams(params) : upstream.body,
      maxBytes: limits.answer_bytes,
      repeatable: !upstream.isWrite,
      memory,
      signal,
      client,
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
  scope: RequestScope,
  type: string,
  id: string,
  read: Partial<UpstreamRequest> = {},
): Promise<UpstreamResponse> {
  const response = await callServer(scope, {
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
  scope.holder.addresses.learn(withoutVersion(response.headers['content-location']), [`/${type}/${id}`]);
  return response;
}

export function withoutVersion(location: string | string[] | undefined): string | undefined {
  return location?.toString().replace(/\/_history\/[^/]*$/, '');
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
