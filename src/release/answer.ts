import { type FhirDocument, type Format, Unreadable } from '../fhir/document/document.js';
import { type Members, writeResource } from '../fhir/document/serialize.js';
import { refusalOutcome } from '../fhir/outcome.js';
import { MEDIA_TYPE } from '../fhir/request/media.js';
import type { UpstreamResponse } from '../holder/upstream.js';
import type { Refusal } from '../refusal.js';

/** What is sent to the caller. */
export interface Answer {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: Buffer | undefined;
}

export function documentAnswer(status: number, document: FhirDocument, headers: Answer['headers'] = {}): Answer {
  return { status, headers: { ...headers, 'content-type': contentTypeOf(document.format) }, body: document.toBuffer() };
}

/** A resource that we make ourselves. */
export function ownAnswer(status: number, resource: Members, format: Format, headers: Answer['headers'] = {}): Answer {
  const body = Buffer.from(writeResource(resource, format));
  return { status, headers: { 'content-type': contentTypeOf(format), ...headers }, body };
}

/** The one place where a refusal becomes an answer. */
export function refusalAnswer(refusal: Refusal, format: Format, requestId: string): Answer {
  const headers = { ...(refusal.status === 503 && { 'retry-after': '5' }), ...refusal.notes.headers };
  return ownAnswer(refusal.status, refusalOutcome(refusal, requestId), format, headers);
}

/** The FHIR server's own 4xx. */
export function serverRefusal({ status, document }: UpstreamResponse): Answer {
  if (document?.root.resourceType !== 'OperationOutcome' || document.root.resources().length > 0) {
    throw new Unreadable(`status ${status} without an OperationOutcome`);
  }
  return documentAnswer(status, document);
}

export function contentTypeOf(format: Format): string {
  return `${MEDIA_TYPE[format]};charset=utf-8`;
}
