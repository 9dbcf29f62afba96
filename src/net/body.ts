import type { IncomingMessage } from 'node:http';
import { createGunzip } from 'node:zlib';
import type { MemoryBudget } from './memory-budget.js';

/** A chunk of one byte takes hundreds in memory, so each run of this many is joined. */
const LOOSE_CHUNKS = 1024;

export class TooLarge extends Error {
  constructor(maxBytes: number) {
    super(`the body is larger than ${maxBytes} bytes`);
  }
}

/** Buffers a request's or reply's body, inflating gzip. `maxBytes` holds for the bytes both as sent and as inflated. */
export function readBody(message: IncomingMessage, maxBytes: number, memory?: MemoryBudget): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const encoding = message.headers['content-encoding']?.toLowerCase() ?? 'identity';
    if (encoding !== 'identity' && encoding !== 'gzip') throw new Error('the encoding is not gzip');
    if (Number(message.headers['content-length']) > maxBytes) throw new TooLarge(maxBytes);
    const gunzip = encoding === 'gzip' ? message.pipe(createGunzip()) : undefined;
    const source = gunzip ?? message;
    const chunks: Buffer[] = [];
    let joined = 0;
    let size = 0;
    const fail = (error: unknown): void => {
      message.unpipe().pause();
      gunzip?.destroy();
      chunks.length = 0;
      reject(error);
    };
    if (gunzip) {
      let sent = 0;
      gunzip.on('error', (error) => (sent === 0 ? resolve(Buffer.alloc(0)) : fail(error)));
      message.on('data', (chunk: Buffer) => {
        sent += chunk.length;
        if (sent > maxBytes) fail(new TooLarge(maxBytes));
      });
    }
    source.on('data', (chunk: Buffer) => {
      try {
        size += chunk.length;
        if (size > maxBytes) throw new TooLarge(maxBytes);
        memory?.reserve(chunk.length);
        if (chunks.push(chunk) - joined === LOOSE_CHUNKS) joined = chunks.push(Buffer.concat(chunks.splice(joined)));
      } catch (error) {
        fail(error);
      }
    });
    source.on('end', () =>
      resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks.splice(0), size)),
    );
    message.on('error', fail);
    if (message.destroyed) fail(new Error('the connection was closed'));
  });
}
