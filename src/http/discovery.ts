import type { IncomingMessage } from 'node:http';
import { METADATA_PATH } from '../auth/resource-metadata.js';
import { toRefusal } from '../failure.js';
import type { Holder, Holders } from '../holder/holder.js';
import type { Exchange } from '../pipeline/exchange.js';

/** The holder whose RFC 9728 metadata a request asks for. That lies outside the holder's base. */
export function describedHolder(holders: Holders, path: string, request: IncomingMessage): Holder | undefined {
  if (!path.startsWith(METADATA_PATH) || !/^(?:GET|HEAD|OPTIONS)$/.test(request.method ?? '')) return undefined;
  const basePath = path.slice(METADATA_PATH.length).replace(/\/$/, '');
  const holder = holders.find(basePath, request.headers.host);
  return holder?.basePath === basePath ? holder : undefined;
}

export function answerMetadata(holder: Holder, request: IncomingMessage): Exchange {
  try {
    const body = Buffer.from(JSON.stringify(holder.authenticator.metadata(request)));
    return { release: { answer: { status: 200, headers: { 'content-type': 'application/json' }, body } } };
  } catch (error) {
    return { refusal: toRefusal(error) };
  }
}
