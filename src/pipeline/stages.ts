// The stages that a lone request, a bundle's entry and a dry run all go through. They come in two halves, because a
// write is recorded in between, and because all entries of a transaction are authorized before any is sent.

import { authorize } from '../authorize/authorize.js';
import type { Permit } from '../authorize/permit.js';
import { afterWrite, toRefusal } from '../failure.js';
import { answerFormat } from '../fhir/request/media.js';
import { type Message, parseRequest } from '../fhir/request/parse.js';
import { type FhirRequest, isConditional } from '../fhir/request/request.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { readResult } from '../forward/applied-search.js';
import { type Resolution, resolveCondition } from '../forward/conditional.js';
import { forward, type Transport } from '../forward/forward.js';
import { isOwnLastn, planLastn } from '../forward/lastn.js';
import { withFittingIds } from '../forward/matches.js';
import { rebuild } from '../forward/rebuild.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { stopwatch } from '../metrics.js';
import { Refusal } from '../refusal.js';
import type { Answer } from '../release/answer.js';
import { resolvePage } from '../release/links.js';
import { ReleaseCheck } from '../release/may-leave.js';
import { checkRestrictedTarget, release } from '../release/release.js';
import { checkRestrictedWrite } from '../release/write-check.js';
import type { UpstreamRequest, UpstreamResponse } from '../upstream/call.js';
import { SearchRefused } from '../upstream/pages.js';
import type { Exchange } from './exchange.js';
import { observeShadows } from './shadow.js';

/** A request that may be sent. */
export interface Plan {
  readonly permit: Permit;
  readonly check: ReleaseCheck;
  readonly upstream: UpstreamRequest;
  /** What a conditional write came to. */
  readonly resolution?: Resolution | undefined;
  /** Set when there is nothing to forward. It gives what stands for the server's response. */
  readonly respond?: () => UpstreamResponse | Promise<UpstreamResponse>;
}

export function parse(scope: RequestScope, message: Message): FhirRequest | Promise<FhirRequest> {
  const request = parseRequest(message, scope.holder.config.fhir.version, scope.limits);
  scope.workload?.hold(request);
  return resolvePage(scope, request);
}

/** `owners` knows the other entries of a transaction. */
export async function authorizeAndRebuild(
  scope: RequestScope,
  asked: FhirRequest,
  exchange: Exchange,
  owners = new Owners(scope),
): Promise<Plan> {
  const lap = stopwatch();
  const resolution = isConditional(asked) ? await resolveCondition(scope, asked, owners) : undefined;
  const { request, outcome }: Resolution = resolution ?? { request: asked };
  exchange.authorization = await authorize(scope, request, owners);
  exchange.shadows = await observeShadows(scope, request, exchange.authorization, owners);
  const { allowed, permit, refusal } = exchange.authorization;
  // A guard's own refusal would show that the resource exists.
  if (allowed && !permit) await checkRestrictedTarget(scope, allowed, new ReleaseCheck(scope, allowed));
  if (!permit) throw refusal;
  lap('decide');
  const check = new ReleaseCheck(scope, permit);
  exchange.check = check;
  const unsent = (respond: NonNullable<Plan['respond']>): Plan => {
    const upstream = { method: 'GET', path: request.path, params: [], format: answerFormat(request) };
    return { permit, check, upstream, resolution, respond };
  };
  if (outcome instanceof Refusal) throw outcome;
  if (outcome) return unsent(() => outcome);
  if (check.restrictions && (!isWrite(request) || request.operation)) await checkRestrictedTarget(scope, permit, check);
  if (isWrite(request)) await checkRestrictedWrite(permit, check, scope.reader);
  const upstream = rebuild(scope, permit);
  if (isOwnLastn(scope, permit)) {
    const answer = planLastn(scope, permit, check, upstream);
    return unsent(() => answer().catch(refusedSearch));
  }
  try {
    return { permit, check, upstream: await withFittingIds(scope, permit, check, upstream), resolution };
  } catch (error) {
    const response = refusedSearch(error);
    return unsent(() => response);
  }
}

/** The server's refusal of the search for the candidates is the answer. */
function refusedSearch(error: unknown): UpstreamResponse {
  if (error instanceof SearchRefused && error.response.status < 500) return error.response;
  throw error;
}

export async function forwardAndRelease(
  scope: RequestScope,
  plan: Plan,
  exchange: Exchange,
  transport: Transport = {},
): Promise<Answer> {
  const { upstream } = plan;
  const lap = stopwatch();
  try {
    const given = await (plan.respond?.() ?? forward(scope, plan.permit, plan.check, upstream, transport));
    if (upstream.isWrite) scope.reader.forget();
    const { permit, response } = await readResult(scope, plan.permit, upstream, given);
    lap('forward');
    const check = permit === plan.permit ? plan.check : new ReleaseCheck(scope, permit);
    exchange.check = check;
    exchange.release = await release(scope, permit, check, upstream.path, response);
    lap('check');
    return exchange.release.answer;
  } catch (error) {
    throw upstream.isWrite ? afterWrite(toRefusal(error)) : error;
  }
}

/** Reads with the same token share a look-up or a question to Mitz while it is under way. A write needs its own. */
export function shareIfReading({ workload, caller }: RequestScope, requests: readonly FhirRequest[]): void {
  if (workload && !requests.some(isWrite)) workload.sharesAs = caller.tokenHash;
}
