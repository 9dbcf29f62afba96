import type { Access } from '../audit/event.js';
import { binaryContent } from '../fhir/binary.js';
import { type Element, type FhirDocument, Unreadable, valueAt } from '../fhir/document/document.js';
import { belongsTo } from '../fhir/ownership/patient.js';
import { MEDIA_TYPE, wantsRawBinary } from '../fhir/request/media.js';
import { isKnownOperation } from '../fhir/request/params.js';
import { type FhirRequest, header, isRead } from '../fhir/request/request.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { learnBase } from '../fhir/search-result.js';
import { withoutVersion } from '../forward/forward.js';
import { matchesVersion, versionOf } from '../forward/rebuild.js';
import { Owners } from '../holder/owners.js';
import type { Answer, Fetched, Permit, Visit } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import { type Checked, checkResult } from './result.js';

/** The response check: turns the server's reply to the request at `path` into what may leave, or refuses it. */
export async function checkAnswer(
  visit: Visit,
  permit: Permit,
  path: string,
  fetched: Fetched,
  access: Access,
): Promise<Answer> {
  const { request } = permit;
  const { addresses } = visit.holder;
  const { status, document } = fetched;
  if (status >= 400) return passOnRefusal(permit, fetched);
  if (!document && !isWrite(request)) throw new Unreadable(`status ${status} without a FHIR body`);
  const headers = releasedHeaders(visit, request, fetched);
  const { released, withheld } = document
    ? await checkDocument(visit, permit, path, document)
    : { released: [], withheld: 0 };
  const written = isWrite(request) && (addresses.below(headers.location ?? '') ?? (request.id && request.path));
  access.released =
    released.length === 0 && written
      ? [written.slice(1)]
      : released.filter(({ resourceType }) => resourceType !== 'OperationOutcome').map(referenceTo);
  access.withheld = withheld || undefined;
  if (!document) return { status, headers };
  if (isRead(request) && isNotModified(request, fetched)) return { status: 304, headers };
  if (wantsRawBinary(request)) {
    const { contentType, content } = binaryContent(document.root);
    return {
      status,
      headers: { ...headers, 'content-type': contentType, 'content-security-policy': 'sandbox' },
      body: content,
    };
  }
  addresses.publish(document);
  return withDocument(status, headers, document);
}

async function checkDocument(visit: Visit, permit: Permit, path: string, document: FhirDocument): Promise<Checked> {
  const { request, patient, stored } = permit;
  const { root } = document;
  const { addresses } = visit.holder;
  if (!isExpected(request, root)) throw new Unreadable('the answer is not of the type that was asked for');
  if (request.interaction === 'capabilities') addresses.learn(valueAt(root, 'implementation.url'), ['']);
  if (root.resourceType === 'Bundle' && givesResult(request)) {
    if (!permit.page && valueAt(root, 'type') !== 'document') learnBase(root, path, addresses);
    return checkResult(visit, permit, document);
  }
  // What `authorize` fetched for a read has been judged.
  if (document === stored?.document) return { released: [root], withheld: 0 };
  const owner = await new Owners(visit).of(root);
  const isOwnWrite = isWrite(request) && !patient && owner.kind === 'unnamed';
  if (belongsTo(owner, patient) || isOwnWrite) {
    return { released: [root], withheld: 0 };
  }
  throw new Refusal(isRead(request) ? 'not_allowed' : 'answer_withheld', {
    reason: "the answer is not known to be this patient's",
  });
}

function givesResult({ interaction }: FhirRequest): boolean {
  return interaction === 'search-type' || interaction === 'operation' || interaction.startsWith('history');
}

function isExpected(request: FhirRequest, root: Element): boolean {
  const type = root.resourceType;
  if (request.interaction === 'capabilities')
    return type === 'CapabilityStatement' || type === 'TerminologyCapabilities';
  if (request.operation && !isKnownOperation(request)) return type !== undefined;
  if (givesResult(request)) return type === 'Bundle';
  if (type === 'OperationOutcome' && isWrite(request)) return true;
  return type !== undefined && type === request.type && (!request.id || valueAt(root, 'id') === request.id);
}

/** The server's own 4xx. That a patient's resource is absent is not for the caller to learn. */
function passOnRefusal({ request, patient }: Permit, { status, document }: Fetched): Answer {
  if (patient && request.id && !isWrite(request) && (status === 404 || status === 410)) {
    throw new Refusal('not_allowed', { reason: `the resource is absent or deleted (${status})` });
  }
  return outcomeAnswer(status, document);
}

export function outcomeAnswer(status: number, document: FhirDocument | undefined): Answer {
  if (document?.root.resourceType !== 'OperationOutcome' || document.root.resources().length > 0) {
    throw new Unreadable(`status ${status} without an OperationOutcome`);
  }
  return withDocument(status, {}, document);
}

function withDocument(status: number, headers: Answer['headers'], document: FhirDocument): Answer {
  return { status, headers: { ...headers, 'content-type': contentTypeOf(document.format) }, body: document.toBuffer() };
}

export function contentTypeOf(format: FhirDocument['format']): string {
  return `${MEDIA_TYPE[format]};charset=utf-8`;
}

function releasedHeaders(
  { holder: { addresses } }: Visit,
  request: FhirRequest,
  fetched: Fetched,
): Record<string, string> {
  const headers: Record<string, string> = {};
  for (const name of ['etag', 'last-modified', 'location', 'content-location']) {
    const value = fetched.headers[name]?.toString();
    if (!value || !/^[\x20-\x7e]+$/.test(value)) continue;
    if (!name.endsWith('location')) {
      headers[name] = value;
    } else if (!givesResult(request)) {
      const own = new RegExp(`/${request.type}/[^/?]+$`).exec(withoutVersion(value) ?? '')?.[0];
      if (own) addresses.learn(withoutVersion(value), [own]);
      const address = /^[A-Z][A-Za-z]+\//.test(value) ? `${addresses.publicUrl}/${value}` : addresses.toPublic(value);
      if (address) headers[name] = address;
    }
  }
  return headers;
}

function isNotModified(request: FhirRequest, fetched: Fetched): boolean {
  const tags = header(request, 'if-none-match');
  if (tags) return matchesVersion(tags, versionOf(fetched));
  return Date.parse(String(fetched.headers['last-modified'])) <= Date.parse(header(request, 'if-modified-since') ?? '');
}

function referenceTo(resource: Element): string {
  const version = valueAt(resource, 'meta.versionId');
  return `${resource.resourceType}/${valueAt(resource, 'id') ?? ''}${version ? `/_history/${version}` : ''}`;
}
