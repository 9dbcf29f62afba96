import type { ServerResponse } from 'node:http';
import type { Permit } from '../authorize/permit.js';
import { isRead } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import { callServer, type UpstreamRequest, type UpstreamResponse } from '../holder/upstream.js';

/** A read is answered with the very bytes that were judged. So is any request for a resource that is not there. */
export async function forward(
  scope: RequestScope,
  { request, stored }: Permit,
  upstream: UpstreamRequest,
  client?: ServerResponse,
): Promise<UpstreamResponse> {
  if (stored && (isRead(request) || (stored.status >= 400 && request.interaction !== 'update'))) return stored;
  return callServer(scope, upstream, client);
}
