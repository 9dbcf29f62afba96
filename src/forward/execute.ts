import { isRead } from '../fhir/request/request.js';
import type { Fetched, Permit, Visit } from '../holder/request-scope.js';
import { forward, type Outgoing } from './forward.js';
import { lastnAsSearch } from './lastn.js';
import { rebuild } from './rebuild.js';

export function plan(visit: Visit, permit: Permit): Outgoing | Promise<Outgoing> {
  const outgoing = rebuild(visit, permit);
  const { request, page } = permit;
  const isOurs =
    request.type === 'Observation' && request.operation === 'lastn' && !visit.holder.config.fhir.native_lastn;
  return isOurs && !page ? lastnAsSearch(visit, permit, outgoing) : outgoing;
}

/** A read is answered with the very bytes that were judged. So is any request for a resource that is not there. */
export async function obtain(visit: Visit, { request, stored }: Permit, outgoing: Outgoing): Promise<Fetched> {
  if (stored && (isRead(request) || (stored.status >= 400 && request.interaction !== 'update'))) return stored;
  return forward(visit, outgoing);
}
