import type { IncomingMessage, RequestListener } from 'node:http';
import { readBody } from '../net/body.js';
import { messageOf } from '../refusal.js';

export interface Answer {
  readonly status: number;
  readonly type: string;
  readonly body: string;
  readonly headers?: Readonly<Record<string, string>>;
}

export type Handler = (url: URL, body: string, request: IncomingMessage) => Answer | Promise<Answer>;

const MAX_BODY_BYTES = 64 * 1024;

export function text(status: number, line: string): Answer {
  return { status, type: 'text/plain; charset=utf-8', body: `${line}\n` };
}

export function json(status: number, value: unknown, type = 'application/json'): Answer {
  return { status, type, body: JSON.stringify(value, null, 2) };
}

/** A stand-in as a node:http listener. What the handler throws becomes a 400. */
export function listenerOf(handle: Handler): RequestListener {
  return (request, response) => {
    void readBody(request, MAX_BODY_BYTES)
      .then((body) => handle(new URL(request.url ?? '', 'http://stand-in'), body.toString(), request))
      .catch((error: unknown) => text(400, messageOf(error)))
      .then(({ status, type, body, headers }: Answer) => {
        const length = Buffer.byteLength(body);
        response.writeHead(status, {
          'content-type': type,
          'content-length': length,
          'cache-control': 'no-store',
          'x-content-type-options': 'nosniff',
          ...headers,
        });
        response.end(body);
      });
  };
}
