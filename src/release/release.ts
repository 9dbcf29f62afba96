import { patientOf } from '../authorize/admit.js';
import type { Permit } from '../authorize/permit.js';
import { toRefusal } from '../failure.js';
import type { Addresses } from '../fhir/addresses.js';
import { binaryContent, checkHasContent } from '../fhir/binary.js';
import { type Element, type FhirDocument, Unreadable, valueAt } from '../fhir/document/document.js';
import { NOBODY } from '../fhir/ownership/patient.js';
import { isSharedType } from '../fhir/ownership/rules.js';
import { versionedKeyOf } from '../fhir/references.js';
import { wantsRawBinary } from '../fhir/request/media.js';
import { isKnownOperation } from '../fhir/request/params.js';
import { type FhirRequest, givesResult, isRead, isSearch } from '../fhir/request/request.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { learnBase } from '../fhir/search-result.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import { fetchedResource, type UpstreamResponse } from '../upstream/call.js';
import { type Answer, documentAnswer, serverRefusal } from './answer.js';
import { isNotModified, releasedHeaders } from './headers.js';
import { isReleased, type ReleaseCheck } from './may-leave.js';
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
  const { request } = permit;
  const { addresses } = scope.holder;
  const { status, document } = response;
  refuseIfAbsent(scope, permit, status);
  if (status >= 400) return { answer: serverRefusal(response, request) };
  if (!document && !isWrite(request)) throw new Unreadable(`status ${status} without a FHIR body`);

  const headers = releasedHeaders(addresses, request, response);
  // Like the Bundle's own id and time, these would show which search the proxy has sent.
  if (permit.restrictions && isSearch(request)) for (const name of ['etag', 'last-modified']) delete headers[name];
  const isEcho = isWrite(request) && !givesResult(request);
  const { resources, withheld } = document
    ? await filterDocument(scope, permit, check, path, response).catch(isEcho ? unlessUnavailable : undefined)
    : NOTHING;
  const written = isWrite(request) && (addresses.below(headers.location ?? '') ?? (request.id && request.path));
  const released =
    resources.length === 0 && written
      ? [written.slice(1)]
      : resources.filter(({ resourceType }) => resourceType !== 'OperationOutcome').map(versionedKeyOf);
  // The write has been made, so an echo that is restricted or cannot be judged now is only left out.
  const isSilent = document && resources.length === 0 && isEcho;
  return {
    answer: isSilent ? { status, headers } : answerWith(addresses, request, response, headers),
    released,
    withheld,
  };
}

/**
 * A restricted resource is answered as an absent one, whichever version or operation is asked of it. That includes the
 * moment: an absent resource stops a transaction before any of it is sent.
 */
export async function checkRestrictedTarget(scope: RequestScope, permit: Permit, check: ReleaseCheck): Promise<void> {
  const { request, stored } = permit;
  const { restrictions } = check;
  if (!restrictions) return;
  const fetched = fetchedResource(stored);
  const isCurrent = fetched && request.interaction !== 'vread';
  const isRestricted =
    (fetched && (await restrictions.withholds(fetched))) ||
    (!isCurrent && request.id && (await restrictions.withholdsStored(`${request.type}/${request.id}`)));
  if (isRestricted) throw absent(scope, permit, 'the resource is restricted');
}

function refuseIfAbsent(scope: RequestScope, permit: Permit, status: number): void {
  const { request, patient, restrictions } = permit;
  const isHidden = (patient && status === 410) || ((patient || restrictions) && status === 404);
  if (isHidden && request.id && (!isWrite(request) || request.operation))
    throw absent(scope, permit, `the resource is absent or deleted (${status})`);
}

/** That a patient's resource is absent is not for the caller to learn. */
function absent({ holder, caller }: RequestScope, { request, refuse }: Permit, reason: string): Refusal {
  const isShared = isSharedType(holder.types, request.type) && patientOf(caller) === NOBODY;
  return isShared ? new Refusal('not_found', { reason }) : refuse(reason);
}

const NOTHING: Filtered = { resources: [], withheld: 0 };

function unlessUnavailable(error: unknown): Filtered {
  if (toRefusal(error).status === 503) return NOTHING;
  throw error;
}

async function filterDocument(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  path: string,
  response: UpstreamResponse,
): Promise<Filtered> {
  const { request } = permit;
  const document = response.document as FhirDocument;
  const { root } = document;
  const { addresses } = scope.holder;
  if (!isExpected(request, root)) throw new Unreadable('the answer is not of the type that was asked for');
  if (request.interaction === 'capabilities') addresses.learn(valueAt(root, 'implementation.url'), ['']);
  if (root.resourceType === 'Bundle' && givesResult(request)) {
    if (!request.page && !response.cursors && valueAt(root, 'type') !== 'document') learnBase(root, path, addresses);
    return filterResult(scope, permit, check, response);
  }
  // We cannot look inside an operation's PDF. It is refused for every patient alike, so that this betrays no restriction.
  if (response.isContent && (scope.holder.config.restrictions || check.restrictions?.isInEffect))
    throw new Refusal('answer_withheld', {
      reason: 'content that an operation made cannot be checked for restrictions',
    });
  const ruling = await check.mayLeave(root, { mayBeOld: request.interaction === 'vread' });
  if (ruling === 'restricted') {
    if (isWrite(request) && !givesResult(request)) return NOTHING;
    throw absent(scope, permit, 'the resource is restricted');
  }
  if (isReleased(ruling)) {
    // The echo of a patch would show the whole resource to a caller who may only write it.
    if (isWrite(request) && !request.operation && !check.isInScopes(root)) return NOTHING;
    await check.restrictions?.redact(document, [root]);
    return { resources: [root], withheld: 0 };
  }
  const reason = "the answer is not known to be this patient's";
  throw isRead(request) ? permit.refuse(reason) : new Refusal('answer_withheld', { reason });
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
