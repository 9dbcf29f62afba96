import type { Permit } from '../authorize/permit.js';
import type { Addresses } from '../fhir/addresses.js';
import { binaryContent, checkHasContent } from '../fhir/binary.js';
import { type Element, type FhirDocument, Unreadable, valueAt } from '../fhir/document/document.js';
import { keyOf } from '../fhir/references.js';
import { wantsRawBinary } from '../fhir/request/media.js';
import { isKnownOperation } from '../fhir/request/params.js';
import { type FhirRequest, givesResult, isRead } from '../fhir/request/request.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { learnBase } from '../fhir/search-result.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { UpstreamResponse } from '../holder/upstream.js';
import { Refusal } from '../refusal.js';
import { type Answer, documentAnswer, serverRefusal } from './answer.js';
import { isNotModified, releasedHeaders } from './headers.js';
import type { ReleaseCheck } from './may-leave.js';
import { type Filtered, filterResult } from './result.js';

/** The answer, and what the audit record says of it. */
export interface Release {
  readonly answer: Answer;
  /** `Type/id`, with its version where known, of each resource that leaves or was written. */
  readonly released?: string[];
  /** How many resources were left out with a notice. */
  readonly withheld?: number;
}

/** Turns the server's response to the request at `path` into what may leave, or refuses it. */
export async function release(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  path: string,
  response: UpstreamResponse,
): Promise<Release> {
  const { request, patient } = permit;
  const { addresses } = scope.holder;
  const { status, document } = response;
  // That a patient's resource is absent is not for the caller to learn.
  if (patient && request.id && !isWrite(request) && (status === 404 || status === 410)) {
    throw new Refusal('not_allowed', { reason: `the resource is absent or deleted (${status})` });
  }
  if (status >= 400) return { answer: serverRefusal(response, request) };
  if (!document && !isWrite(request)) throw new Unreadable(`status ${status} without a FHIR body`);

  const headers = releasedHeaders(addresses, request, response);
  const { resources, withheld } = document ? await filterDocument(scope, permit, check, path, document) : NOTHING;
  const written = isWrite(request) && (addresses.below(headers.location ?? '') ?? (request.id && request.path));
  const released =
    resources.length === 0 && written
      ? [written.slice(1)]
      : resources.filter(({ resourceType }) => resourceType !== 'OperationOutcome').map(versionedKeyOf);
  return { answer: answerWith(addresses, request, response, headers), released, withheld };
}

const NOTHING: Filtered = { resources: [], withheld: 0 };

async function filterDocument(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  path: string,
  document: FhirDocument,
): Promise<Filtered> {
  const { request } = permit;
  const { root } = document;
  const { addresses } = scope.holder;
  if (!isExpected(request, root)) throw new Unreadable('the answer is not of the type that was asked for');
  if (request.interaction === 'capabilities') addresses.learn(valueAt(root, 'implementation.url'), ['']);
  if (root.resourceType === 'Bundle' && givesResult(request)) {
    if (!request.page && valueAt(root, 'type') !== 'document') learnBase(root, path, addresses);
    return filterResult(scope, permit, check, document);
  }
  const ruling = await check.mayLeave(root);
  if (ruling === 'leaves' || ruling === 'shared') return { resources: [root], withheld: 0 };
  throw new Refusal(isRead(request) ? 'not_allowed' : 'answer_withheld', {
    reason: "the answer is not known to be this patient's",
  });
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

function answerWith(
  addresses: Addresses,
  request: FhirRequest,
  response: UpstreamResponse,
  headers: Answer['headers'],
): Answer {
  const { status, document } = response;
  if (!document) return { status, headers };
  if (isRead(request) && isNotModified(request, response)) return { status: 304, headers };
  if (isRead(request)) checkHasContent(document.root);
  if (wantsRawBinary(request) || response.isContent) {
    const { contentType, content } = binaryContent(document.root);
    return {
      status,
      headers: { ...headers, 'content-type': contentType, 'content-security-policy': 'sandbox' },
      body: content,
    };
  }
  addresses.publish(document);
  return documentAnswer(status, document, headers);
}

function versionedKeyOf(resource: Element): string {
  const version = valueAt(resource, 'meta.versionId');
  return version ? `${keyOf(resource)}/_history/${version}` : keyOf(resource);
}
