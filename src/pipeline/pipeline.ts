import type { IncomingMessage } from 'node:http';
import type { RequestEvent } from '../audit/event.js';
import type { AuditLog } from '../audit/log/audit-log.js';
import { authorize, permitMetadata } from '../authorize/authorize.js';
import type { ProcessConfig } from '../config/schema.js';
import type { Format } from '../fhir/document/document.js';
import { answerFormat } from '../fhir/request/media.js';
import { parseRequest } from '../fhir/request/parse.js';
import { obtain, plan } from '../forward/execute.js';
import type { Holder, Holders } from '../holder/holder.js';
import type { PageLinks } from '../holder/page-links.js';
import type { Answer, Visit } from '../holder/request-scope.js';
import { readMessage } from '../http/incoming.js';
import { stopwatch } from '../metrics.js';
import type { Lease } from '../net/memory-budget.js';
import type { Caller } from '../policy/caller.js';
import { resolvePage } from '../release/links.js';
import { checkAnswer } from '../release/release.js';
import type { Store } from '../store/store.js';
import { answerBundle } from './bundle.js';
import { limitRate } from './rate-limit.js';
import { describe, describeSubject } from './record.js';

/** One configuration, ready to serve. A request keeps the one that it started with through a reload. */
export interface Runtime {
  readonly config: ProcessConfig;
  readonly holders: Holders;
  readonly pageLinks: PageLinks;
  readonly store: Store;
}

/** A request at a holder, and its audit record in the making. */
export interface Exchange {
  readonly incoming: IncomingMessage;
  /** The URL's path, and its path and query below the holder's base. */
  readonly path: string;
  readonly target: string;
  readonly lease: Lease;
  readonly tracing: Visit['tracing'];
  readonly record: RequestEvent;
  /** Known once the request is parsed. */
  format?: Format;
}

const ANYONE: Caller = { issuer: '', identity: '', purpose: 'TREAT', properties: { client_qualifications: [] } };

/** The way of a request, from its token to the answer that may be released. Each stage throws a Refusal to stop it. */
export async function runPipeline(
  runtime: Runtime,
  audit: AuditLog,
  holder: Holder,
  exchange: Exchange,
): Promise<Answer> {
  const { incoming, path, target, lease, tracing, record } = exchange;
  const { config, pageLinks, store } = runtime;
  const recordWrite = (): Promise<void> => audit.record({ ...record, event: 'write', decision: 'allow' });
  const lap = stopwatch();

  const isPublic = /^\/metadata\/?(?:\?|$)/.test(target) && (incoming.method === 'GET' || incoming.method === 'HEAD');
  const caller = isPublic ? ANYONE : await holder.authenticator.authenticate(incoming, holder.origin + path);
  if (!isPublic) Object.assign(record, { issuer: caller.issuer, subject: describeSubject(caller.properties) });
  const visit: Visit = { holder, caller, limits: config.limits, pageLinks, lease, tracing, questions: new Map() };
  if (!isPublic) await limitRate(visit, store, 1);
  lap('authenticate');

  const message = await readMessage(incoming, target, config, lease);
  const ask = await resolvePage(visit, parseRequest(message, holder.config.fhir.version, config.limits));
  const { interaction, document } = ask.request;
  record.request = describe(message, ask);
  exchange.format = answerFormat(ask.request);
  lap('parse');

  if (interaction === 'batch' || interaction === 'transaction') {
    await limitRate(visit, store, (document?.root.children('entry').length ?? 0) - 1);
    record.entries = [];
    return answerBundle(visit, ask.request, { requestId: record.request_id, entries: record.entries, recordWrite });
  }

  const permit = interaction === 'capabilities' ? permitMetadata(ask) : await authorize(visit, ask, record);
  lap('decide');

  const outgoing = await plan(visit, permit);
  if (outgoing.isWrite) await recordWrite();
  const fetched = await obtain(visit, permit, outgoing);
  lap('forward');

  const answer = await checkAnswer(visit, permit, outgoing.path, fetched, record);
  lap('check');
  return answer;
}
