import type { ServerResponse } from 'node:http';
import type { Permit } from '../authorize/permit.js';
import { isRead, isSearch } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { ReleaseCheck } from '../release/may-leave.js';
import { isCutSearch, mayMatchRestricted } from '../release/result.js';
import { callServer, type UpstreamRequest, type UpstreamResponse } from '../upstream/call.js';
import { isFilledByProxy, withFullPage } from './full-page.js';
import { hasOwnPages, ownPage, withoutRestricted } from './matches.js';
import { answerFromReads, isPatientByIdAlone } from './patient-by-reads.js';

export interface Transport {
  /** The connection of a lone request. */
  readonly client?: ServerResponse | undefined;
  /** For an entry of a transaction, its part of the server's response to the whole. */
  readonly response?: UpstreamResponse | undefined;
}

/** A read is answered with the very bytes that were judged. So is any request for a resource that is not there. */
export async function forward(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  upstream: UpstreamRequest,
  transport: Transport,
): Promise<UpstreamResponse> {
  const { request, stored } = permit;
  const isAnswered = stored && (isRead(request) || (stored.status >= 400 && request.interaction !== 'update'));
  if (!transport.response && isPatientByIdAlone(scope, permit, upstream)) return answerFromReads(scope, upstream);
  const isOwn = !isAnswered && hasOwnPages(scope, permit);
  const own = isOwn ? await ownPage(scope, permit, check, upstream) : undefined;
  if (own) return own;
  const response = transport.response ?? (isAnswered ? stored : await callServer(scope, upstream, transport.client));
  if (isFilledByProxy(permit)) return withFullPage(scope, permit, check, upstream, response);
  if (isOwn || !isSearch(request) || request.page?.upstreamTarget) return response;
  const isDoubtful = mayMatchRestricted(permit, check) || isCutSearch(permit, response);
  return isDoubtful ? withoutRestricted(scope, permit, check, upstream, response) : response;
}
