import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { ProcessConfig } from '../config/schema.js';
import type { Format } from '../fhir/document/document.js';
import { askedFormat } from '../fhir/request/media.js';
import { malformed } from '../fhir/request/params.js';
import type { Message } from '../fhir/request/parse.js';
import { readBody, TooLarge } from '../net/body.js';
import type { MemoryBudget } from '../net/memory-budget.js';
import { HIDDEN_HEADERS } from '../policy/input.js';
import { Refusal } from '../refusal.js';

/** The connections that Node's own parser has given up on, and why. Nothing more is taken from them. */
export const brokenConnections = new WeakMap<Socket, Refusal>();

function visibleHeaders({ rawHeaders }: IncomingMessage, certificateHeader?: string): Message['headers'] {
  const headers: Record<string, string[]> = Object.create(null);
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = (rawHeaders[index] as string).toLowerCase();
    if (HIDDEN_HEADERS.test(name) || name === certificateHeader) continue;
    headers[name] ??= [];
    headers[name].push(rawHeaders[index + 1] as string);
  }
  return headers;
}

export function hasBody({ headers }: IncomingMessage): boolean {
  return (headers['content-length'] ?? '0') !== '0' || Boolean(headers['transfer-encoding']);
}

/** `target` is the URL below the holder's base. */
export async function readMessage(
  incoming: IncomingMessage,
  target: string,
  config: ProcessConfig,
  memory: MemoryBudget,
): Promise<Message> {
  const broken = brokenConnections.get(incoming.socket);
  if (broken) throw broken;
  if (/[^\x21-\x7e]/.test(target)) throw malformed('Percent-encode characters outside ASCII.');
  const { 'transfer-encoding': chunked, 'content-encoding': encoding = 'gzip' } = incoming.headers;
  // Not even `identity`: under any Content-Encoding, HAPI runs a search without the filters in its body.
  if (encoding.toLowerCase() !== 'gzip')
    throw new Refusal('unsupported_media_type', { detail: 'Send gzip, or no Content-Encoding.' });
  if (chunked && chunked.toLowerCase() !== 'chunked') throw malformed('Transfer-Encoding must be chunked.');
  // Anyone may GET the metadata, and must not be able to fill the buffers that way.
  const takesBody = incoming.method !== 'GET' && incoming.method !== 'HEAD';
  const limit = takesBody ? config.limits.body_bytes : 0;
  const body = !hasBody(incoming)
    ? undefined
    : await readBody(incoming, limit, memory).catch((error: unknown) => {
        if (error instanceof Refusal) throw error;
        if (!takesBody) throw malformed('This interaction takes no body.');
        if (error instanceof TooLarge) throw new Refusal('too_large', { detail: `limits.body_bytes is ${limit}.` });
        throw new Refusal('malformed_body', { detail: 'It is cut off, or is not valid gzip.' });
      });
  const headers = visibleHeaders(incoming, config.client_certificates?.front_proxy?.header.toLowerCase());
  return { protocol: `HTTP/${incoming.httpVersion}`, method: incoming.method ?? '', target, headers, body };
}

/** The format for refusing a request that was not parsed. */
export function guessFormat(incoming: IncomingMessage): Format {
  const value = new URLSearchParams(/\?(.*)/.exec(incoming.url ?? '')?.[1]).get('_format');
  return (
    askedFormat({ params: value ? [{ name: '_format', value }] : [], headers: visibleHeaders(incoming) }) ?? 'json'
  );
}

/** W3C Trace Context. Anything else is dropped, as that standard asks. */
export function traceparentOf({ headers: { traceparent } }: IncomingMessage): string | undefined {
  const isValid =
    typeof traceparent === 'string' && /^00-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}$/.test(traceparent);
  return isValid ? traceparent : undefined;
}
