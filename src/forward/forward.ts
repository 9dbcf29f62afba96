import type { ServerResponse } from 'node:http';
import type { Permit } from '../authorize/permit.js';
import { isRead } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import { callServer, type UpstreamRequest, type UpstreamResponse } from '../holder/upstream.js';
import type { ReleaseCheck } from '../release/may-leave.js';
import { mayMatchRestricted } from '../release/result.js';
import { withoutRestricted } from './matches.js';

/** A read is answered with the very bytes that were judged. So is any request for a resource that is not there. */
export async function forward(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  upstream: UpstreamRequest,
  client?: ServerResponse,
): Promise<UpstreamResponse> {
  const { request, stored } = permit;
  if (stored && (isRead(request) || (stored.status >= 400 && request.interaction !== 'update'))) return stored;
  const response = await callServer(scope, upstream, client);
  const isFirstPage = !request.page && mayMatchRestricted(permit, check);
  return isFirstPage ? withoutRestricted(scope, permit, check, upstream, response) : response;
}
