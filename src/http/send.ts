import type { ServerResponse } from 'node:http';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import Negotiator from 'negotiator';
import type { Answer } from '../release/answer.js';

/** Compressing less than this costs more than sending it. */
const GZIP_FROM_BYTES = 16 * 1024;
const ALWAYS = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' };
const compress = promisify(gzip);

/** `own` are the edge's headers. A client that stops reading for `seconds` may not keep the answer in memory. */
export async function send(
  response: ServerResponse,
  answer: Answer,
  own: Answer['headers'],
  seconds: number,
): Promise<void> {
  const incoming = response.req;
  // On Node 20, adding members to an object that starts with a spread takes ten times as long as this.
  const headers: Record<string, string> = Object.assign({}, answer.headers, own, ALWAYS);
  let { body } = answer;
  if (body && body.length >= GZIP_FROM_BYTES && new Negotiator(incoming).encoding(['gzip', 'identity']) === 'gzip') {
    body = await compress(body, { level: 1 });
    headers['content-encoding'] = 'gzip';
  }
  if (answer.status !== 204 && answer.status !== 304) headers['content-length'] = String(body?.length ?? 0);
  // A client that is still sending must be able to finish, or it will not read the refusal.
  if (!incoming.complete) incoming.removeAllListeners('data').resume();
  response.writeHead(answer.status, headers).end(body);
  if (response.writableLength > 0) response.setTimeout(seconds * 1000);
}
