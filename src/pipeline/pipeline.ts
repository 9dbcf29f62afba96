import type { ServerResponse } from 'node:http';
import type { AuditLog } from '../audit/log/audit-log.js';
import { qualifiedPolicies } from '../authorize/admit.js';
import { toRefusal } from '../failure.js';
import type { Message } from '../fhir/request/parse.js';
import { isBundle } from '../fhir/request/request.js';
import type { Holder } from '../holder/holder.js';
import type { RequestScope, Runtime } from '../holder/request-scope.js';
import { stopwatch } from '../metrics.js';
import type { Caller } from '../policy/caller.js';
import { PolicyTime } from '../policy/time-limit.js';
import type { Answer } from '../release/answer.js';
import { answerBundle } from './bundle.js';
import { conclude } from './conclude.js';
import type { Arrival, Exchange } from './exchange.js';
import { limitRate } from './rate-limit.js';
import { recordOf } from './record.js';
import { authorizeAndRebuild, forwardAndRelease, parse } from './stages.js';

/** The client's connection, as the edge hands it over. */
export interface Connection extends Pick<RequestScope, 'memory' | 'signal'> {
  readonly response: ServerResponse;
  /** The URL's whole path, without the query. */
  readonly path: string;
  readonly hasBody: boolean;
  readMessage(): Promise<Message>;
}

const ANYONE: Caller = { issuer: '', identity: '', purpose: 'TREAT', properties: { client_qualifications: [] } };

/** The way of a request, from its token to an answer whose record is on disk. A stage throws a Refusal to stop it. */
export async function runPipeline(
  runtime: Runtime,
  audit: AuditLog,
  holder: Holder,
  arrival: Arrival,
  connection: Connection,
): Promise<Answer> {
  const exchange: Exchange = { sent: arrival.sent };
  const recordWrite = (): Promise<void> => audit.record(recordOf('write', arrival, exchange));
  const lap = stopwatch();
  try {
    exchange.caller = await authenticate(holder, arrival, connection);
    const scope = scopeOf(runtime, holder, exchange.caller ?? ANYONE, arrival, connection);
    if (exchange.caller) await limitRate(scope, 1);
    // A request without a body is cheap to read, and is refused later, when its record can name the patient.
    if (exchange.caller && connection.hasBody) qualifiedPolicies(scope);
    lap('authenticate');

    exchange.request = await parse(scope, await connection.readMessage());
    lap('parse');

    if (isBundle(exchange.request)) {
      exchange.release = await answerBundle(scope, exchange.request, exchange, recordWrite);
    } else {
      const plan = await authorizeAndRebuild(scope, exchange.request, exchange);
      if (plan.upstream.isWrite) await recordWrite();
      await forwardAndRelease(scope, plan, exchange, { client: connection.response });
    }
  } catch (error) {
    exchange.refusal = toRefusal(error);
  }
  return conclude(audit, arrival, exchange);
}

/** Undefined for the CapabilityStatement, which anyone may read. */
function authenticate(holder: Holder, { sent }: Arrival, { response, path }: Connection): Promise<Caller> | undefined {
  const isPublic =
    sent && /^\/metadata\/?(?:\?|$)/.test(sent.target) && (sent.method === 'GET' || sent.method === 'HEAD');
  return isPublic ? undefined : holder.authenticator.authenticate(response.req, holder.origin + path);
}

function scopeOf(
  runtime: Runtime,
  holder: Holder,
  caller: Caller,
  { requestId, traceparent }: Arrival,
  { memory, signal }: Connection,
): RequestScope {
  const tracing = { 'x-request-id': requestId, ...(traceparent && { traceparent }) };
  const { limits } = runtime.config;
  const policyTime = new PolicyTime(limits.policy_seconds);
  return { runtime, holder, caller, limits, memory, signal, tracing, mitzAnswers: new Map(), policyTime };
}
