import { readFileSync } from 'node:fs';
import type { AuditEvent, RequestEvent } from '../event.js';
import { type ListedChain, linesOf, listLog } from './folder.js';
import { NO_HASH, type Seal, unseal } from './line.js';

/** A line whose hash fits its text. `bytes` is valid until the next record is read. */
export interface Sealed {
  readonly seal: Seal;
  readonly bytes: Buffer;
  readonly path: string;
  readonly line: number;
}

export interface Observer {
  /** Something was edited, removed or reordered. The text starts with the file and the line. */
  damage(text: string): void;
  /** Worth saying, but no damage. */
  note?(text: string): void;
  progress?(bytes: number): void;
}

const RETENTION_YEARS = 5;

/** A chain's records in order. It reads on past damage, from the next line that is a record. */
export function* recordsOf(chain: ListedChain, observer: Observer): Generator<Sealed> {
  let head: { seq: number; hash: string } | undefined = retiredHead(chain, observer) ?? { seq: 0, hash: NO_HASH };
  let before: Sealed | undefined;
  for (const file of chain.files) {
    const { path } = file;
    if (head && file.first !== head.seq + 1) {
      const cause = file.first > head.seq ? 'an earlier file was removed or cut short' : 'the file repeats another';
      observer.damage(`${path}:1: ${misplaced(head.seq + 1, file.first)}: ${cause}`);
      head = undefined;
    }
    let line = 0;
    for (const { bytes, torn } of linesOf(file, observer.progress)) {
      line++;
      if (torn && file === chain.files.at(-1)) {
        observer.note?.(`${path}:${line}: the last line is being written, or a crash tore it; a start recovers it`);
        continue;
      }
      const seal = unseal(bytes);
      if (typeof seal === 'string' || seal.chain !== chain.name) {
        const fault = typeof seal === 'string' ? seal : 'comes from another chain';
        observer.damage(`${path}:${line}: the line${head ? ` of record ${head.seq + 1}` : ''} ${fault}`);
        head = undefined;
        continue;
      }
      if (head && seal.seq !== head.seq + 1) {
        observer.damage(`${path}:${line}: ${misplaced(head.seq + 1, seal.seq)}: records were removed or reordered`);
      } else if (head && seal.prev !== head.hash) {
        const place = before ? `${before.path}:${before.line}` : `${path}:${line}`;
        observer.damage(`${place}: record ${head.seq || 1} or the next was edited and given a new hash`);
      }
      head = seal;
      before = { seal, bytes, path, line };
      yield before;
    }
  }
}

function misplaced(expected: number, found: number): string {
  return `record ${expected} should be here, but record ${found} is`;
}

/** A chain may start later than its first record only where a record that is old enough ended the removed part. */
function retiredHead({ name, files, retired }: ListedChain, observer: Observer): Seal | undefined {
  if (!retired || files[0]?.first === 1) return undefined;
  const seal = unseal(Buffer.from(readFileSync(retired, 'utf8').trim()));
  const limit = new Date();
  limit.setUTCFullYear(limit.getUTCFullYear() - RETENTION_YEARS);
  if (typeof seal === 'string' || seal.chain !== name) {
    observer.damage(`${retired}:1: this is not a record of chain ${name}`);
    return undefined;
  }
  if (seal.time <= limit.toISOString()) observer.note?.(`${retired}: records up to ${seal.time} were retired`);
  else observer.damage(`${retired}:1: records were retired before they were ${RETENTION_YEARS} years old`);
  return seal;
}

export function eventOf({ seal, bytes, path, line }: Sealed): AuditEvent & Seal {
  try {
    return Object.assign(JSON.parse(bytes.toString()), seal);
  } catch {
    // The parser's own message quotes the line, which may hold a BSN.
    throw new Error(`${path}:${line}: record ${seal.seq} is not JSON`);
  }
}

export function isRequest<T extends AuditEvent>(event: T): event is T & RequestEvent {
  return event.event === 'request' || event.event === 'write';
}

/** A request's record, or its `write` record if no answer was recorded. An edited line is never returned. */
export async function findRecord(
  directory: string,
  requestId: string,
): Promise<(RequestEvent & { time: string }) | undefined> {
  const needle = Buffer.from(JSON.stringify(requestId));
  let write: (RequestEvent & Seal) | undefined;
  for (const file of listLog(directory).chains.flatMap((chain) => chain.files.toReversed())) {
    let line = 0;
    for (const { bytes } of linesOf(file)) {
      line++;
      const seal = bytes.includes(needle) && unseal(bytes);
      const event = typeof seal === 'object' && eventOf({ seal, bytes, path: file.path, line });
      if (!event || !isRequest(event) || event.request_id !== requestId) continue;
      if (event.event === 'request') return event;
      write = event;
    }
  }
  return write;
}
