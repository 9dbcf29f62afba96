import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import Negotiator from 'negotiator';
import type { RequestEvent } from '../audit/event.js';
import type { AuditLog } from '../audit/log/audit-log.js';
import type { Answer } from '../holder/request-scope.js';
import { log } from '../log.js';
import { decisions, stopwatch } from '../metrics.js';
import { type Exchange, type Runtime, runPipeline } from '../pipeline/pipeline.js';
import { describe, noteAnswer, refusalAnswer, toRefusal } from '../pipeline/record.js';
import { Refusal } from '../refusal.js';
import { corsHeaders, preflight } from './cors.js';
import { Load, RequestLease } from './in-flight.js';
import { guessFormat, traceparentOf } from './incoming.js';

/** Compressing less than this costs more than sending it. */
const GZIP_FROM_BYTES = 16 * 1024;
/** One packet can hold a thousand requests, which would take all of a holder's places until the first is read. */
const MAX_PIPELINED = 32;
const pipelined = new WeakMap<Socket, number>();
const compress = promisify(gzip);

/** Around the pipeline: selects the holder, and sees that every answer has its record on disk before it leaves. */
export class Handler {
  readonly load = new Load();
  draining = false;

  constructor(
    public runtime: Runtime,
    readonly audit: AuditLog,
  ) {}

  async handle(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    const { runtime, audit } = this;
    const { method = '', url = '', socket } = incoming;
    if ((pipelined.get(socket) ?? 0) >= MAX_PIPELINED) return void socket.destroy();
    const path = url.includes('?') ? url.slice(0, url.indexOf('?')) : url;
    const holder = path.startsWith('/') ? runtime.holders.find(path, incoming.headers.host) : undefined;
    const target = url.slice(holder?.basePath.length ?? 0);
    const traceparent = traceparentOf(incoming);
    const record: RequestEvent = {
      event: 'request',
      request_id: randomUUID(),
      trace_id: traceparent?.slice(3, 35),
      holder: holder && { ura: holder.config.ura, public_url: holder.config.public_url },
      address: socket.remoteAddress,
      request: describe({ method, target }),
    };
    const lease = new RequestLease(this.load, holder?.config.public_url ?? '', runtime.config.limits);
    endWithConnection(lease, incoming, response);
    const tracing = { 'x-request-id': record.request_id, ...(traceparent && { traceparent }) };
    const exchange: Exchange = { incoming, path, target, lease, tracing, record };
    const refuse = (error: unknown): Answer => {
      const refusal = toRefusal(error);
      if (refusal.status >= 500 && refusal.code !== 'overloaded') {
        log.warn(
          {
            request_id: record.request_id,
            holder: holder?.config.ura,
            code: refusal.code,
            reason: refusal.notes.reason,
          },
          'request failed',
        );
      }
      return refusalAnswer(refusal, exchange.format ?? guessFormat(incoming), record.request_id, record);
    };

    let answer: Answer;
    try {
      if (!holder) throw new Refusal('unknown_base');
      lease.checkRoom();
      answer = noteAnswer(record, preflight(holder, incoming) ?? (await runPipeline(runtime, audit, holder, exchange)));
    } catch (error) {
      answer = refuse(error);
    }
    const lap = stopwatch();
    try {
      await audit.record(record);
    } catch (error) {
      answer = refuse(error);
    }
    lap('audit');
    decisions.inc({ holder: holder?.config.ura ?? '', decision: record.decision ?? '', code: record.code ?? '' });
    try {
      await this.send(incoming, response, answer, {
        'x-request-id': record.request_id,
        ...corsHeaders(holder, incoming),
      });
    } finally {
      lease.release();
    }
  }

  private async send(
    incoming: IncomingMessage,
    response: ServerResponse,
    answer: Answer,
    own: Answer['headers'],
  ): Promise<void> {
    const headers: Record<string, string> = {
      ...answer.headers,
      ...own,
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
    };
    let { body } = answer;
    if (body && body.length >= GZIP_FROM_BYTES && new Negotiator(incoming).encoding(['gzip', 'identity']) === 'gzip') {
      body = await compress(body, { level: 1 });
      headers['content-encoding'] = 'gzip';
    }
    if (answer.status !== 204 && answer.status !== 304) headers['content-length'] = String(body?.length ?? 0);
    if (this.draining) headers.connection = 'close';
    // A client that is still sending must be able to finish, or it will not read the refusal.
    if (!incoming.complete) incoming.removeAllListeners('data').resume();
    response.writeHead(answer.status, headers).end(body);
    // A client that stops reading may not hold the answer in memory for ever.
    if (response.writableLength > 0) response.setTimeout(this.runtime.config.limits.request_seconds * 1000);
  }
}

function endWithConnection(lease: RequestLease, { socket }: IncomingMessage, response: ServerResponse): void {
  const end = (): void => lease.end();
  response.on('close', end);
  // A pipelined request has no socket yet, and is not told when that closes.
  if (response.socket) return;
  const count = (change: number): unknown => pipelined.set(socket, (pipelined.get(socket) ?? 0) + change);
  count(1);
  socket.setMaxListeners(0).once('close', end);
  response.on('close', () => {
    count(-1);
    socket.off('close', end);
  });
}
