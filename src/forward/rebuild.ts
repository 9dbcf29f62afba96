import type { Permit } from '../authorize/permit.js';
import type { Format } from '../fhir/document/document.js';
import { acceptedContent, answerFormat, JSON_PATCH, MEDIA_TYPE } from '../fhir/request/media.js';
import { isKnownOperation, mayHoldBsn, paramValue } from '../fhir/request/params.js';
import { changesInstance, type FhirRequest, header, isConditional, isRead, isSearch } from '../fhir/request/request.js';
import { keepingOwners, readParams } from '../fhir/request/subset.js';
import { isWrite } from '../fhir/request/write-rules.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import {
  followLink,
  matchesVersion,
  searchFor,
  type UpstreamRequest,
  type UpstreamResponse,
  versionOf,
} from '../upstream/call.js';
import { isFilledByProxy, withOwnPaging } from './full-page.js';

/** The request for the FHIR server. Of the client's headers only Prefer and Cache-Control have a say, in known forms. */
export function rebuild(scope: RequestScope, permit: Permit): UpstreamRequest {
  const { request, patient } = permit;
  const { type, interaction, operation, page } = request;
  const format = answerFormat(request);
  if (page?.upstreamTarget) return followLink(page.upstreamTarget, format);
  if (interaction === 'capabilities') return { method: 'GET', path: request.path, params: permit.params, format };
  if (isRead(request))
    return {
      method: 'GET',
      path: request.path,
      params: readParams(request, permit.params, scope.holder.types),
      format,
    };
  if (isWrite(request) && interaction !== 'operation') return rebuildWrite(scope, permit, format);
  // `_summary=false` asks for what is given anyway, and Blaze refuses it under strict handling.
  const asked = permit.params.filter(
    ({ name, value }) => name !== '_format' && !(name === '_summary' && value === 'false'),
  );
  const paging = page?.paging ?? [];
  const paged = [...asked.filter(({ name }) => paramValue(paging, name) === undefined), ...paging];
  const params = keepingOwners(request, isFilledByProxy(permit) ? withOwnPaging(paged) : paged, scope.holder.types);
  const headers: Record<string, string> = {};
  if (/\bno-cache\b/.test(header(request, 'cache-control') ?? '')) headers['cache-control'] = 'no-cache';
  const isStrict = isSearch(request) && scope.holder.config.fhir.strict_handling;
  if (isStrict || /\bhandling=strict\b/.test(header(request, 'prefer') ?? '')) headers.prefer = 'handling=strict';
  if (interaction === 'search-type') return { format, headers, ...searchFor(scope.server, request, params) };
  if (type === 'Patient' && isKnownOperation(request)) {
    // At the instance, no server can take it to mean every patient.
    const rest = params.filter(({ name }) => name !== '_id' && name !== 'identifier' && name !== 'patient');
    return { method: 'GET', path: `/Patient/${patient?.id}/$${operation}`, params: rest, format, headers };
  }
  return rebuildOperation(request, { method: 'GET', path: request.path, params, format, headers });
}

/** A history or an operation. One that only reads is sent by GET, unless that would put a posted BSN in the URL. */
function rebuildOperation(request: FhirRequest, get: UpstreamRequest): UpstreamRequest {
  const contentTypes = acceptedContent(request);
  const upstream = contentTypes ? { ...get, content: { accept: contentTypes, about: instanceOf(request) } } : get;
  if (!isWrite(request) && !(request.method === 'POST' && get.params.some(mayHoldBsn))) return upstream;
  return { ...upstream, method: 'POST', isWrite: isWrite(request) };
}

function instanceOf({ type, id }: FhirRequest): string | undefined {
  return id && `${type}/${id}`;
}

function rebuildWrite({ holder }: RequestScope, { request, stored }: Permit, format: Format): UpstreamRequest {
  const { method, path, interaction, document } = request;
  if (isConditional(request)) throw new Error('a conditional write was not resolved');
  const headers: Record<string, string> = changesInstance(request) && stored ? pinTo(stored, request) : {};
  const prefer = /\breturn=(?:minimal|representation|OperationOutcome)\b/.exec(header(request, 'prefer') ?? '');
  if (prefer) headers.prefer = prefer[0];
  if (document) {
    headers['content-type'] = document.root.resourceType ? MEDIA_TYPE[document.format] : JSON_PATCH;
    holder.addresses.localise(document);
    // A server must ignore the id in a create. One that did not would overwrite a resource that was never judged.
    // In a transaction, HAPI takes the id of a FHIRPath Patch for another name of what it patches.
    if (interaction === 'create' || (interaction === 'patch' && document.root.resourceType))
      for (const id of document.root.children('id')) document.remove(id);
  }
  const params = request.params.filter(({ name }) => name === '_pretty');
  return { method, path, params, format, headers, body: document?.toBuffer(), isWrite: true, isEchoed: true };
}

/** Makes the write fail if the resource has changed since it was judged. */
function pinTo(stored: UpstreamResponse, request: FhirRequest): Record<string, string> {
  const expected = header(request, 'if-match');
  const version = versionOf(stored);
  const exists = stored.status === 200;
  if (exists && !version)
    throw new Refusal('upstream_failed', { reason: 'the stored resource has no version to pin the write to' });
  if (expected ? !matchesVersion(expected, version) : exists && header(request, 'if-none-match') === '*') {
    throw new Refusal('version_conflict');
  }
  return exists ? { 'if-match': `W/"${version}"` } : { 'if-none-match': '*' };
}
