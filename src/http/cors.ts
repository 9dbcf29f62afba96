import type { IncomingMessage } from 'node:http';
import type { Holder } from '../holder/holder.js';
import type { Answer } from '../release/answer.js';

const PREFLIGHT = {
  'access-control-allow-methods': 'GET, HEAD, POST, PUT, PATCH, DELETE',
  'access-control-allow-headers':
    'Accept, Authorization, Cache-Control, Content-Encoding, Content-Type, DPoP, If-Match, If-Modified-Since, If-None-Exist, If-None-Match, Prefer, X-Security-Context, traceparent',
  'access-control-max-age': '600',
};

/** Undefined unless the holder lists the request's origin. */
export function corsHeaders(
  holder: Holder | undefined,
  { headers: { origin } }: IncomingMessage,
): Answer['headers'] | undefined {
  if (!origin || !holder?.config.cors?.origins.some((listed) => listed === origin || listed === '*')) return undefined;
  return {
    'access-control-allow-origin': origin,
    'access-control-expose-headers': 'Content-Location, ETag, Location, Retry-After, WWW-Authenticate, X-Request-Id',
    vary: 'Origin',
  };
}

export function preflight(holder: Holder, incoming: IncomingMessage): Answer | undefined {
  const isPreflight = incoming.method === 'OPTIONS' && incoming.headers['access-control-request-method'];
  return isPreflight && corsHeaders(holder, incoming) ? { status: 204, headers: PREFLIGHT } : undefined;
}
