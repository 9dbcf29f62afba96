// Calls between the main thread and a worker, over the port of one request.

import type { MessagePort } from 'node:worker_threads';
import { toRefusal } from '../failure.js';
import { Refusal } from '../refusal.js';

type Methods = Record<string, (...args: never[]) => unknown>;
export type Remote<T extends Methods> = <Name extends keyof T & string>(
  name: Name,
  ...args: Parameters<T[Name]>
) => Promise<Awaited<ReturnType<T[Name]>>>;

/** A class does not survive the crossing. */
export type PlainRefusal = Pick<Refusal, 'code' | 'notes'>;

type Envelope = { id: number; name: string; args: never[] } | { id: number; value?: unknown; refusal?: PlainRefusal };

/** Serves `own` to the other side, and gives the way to call its methods. Whatever those throw arrives as a Refusal. */
export function openChannel<T extends Methods>(port: MessagePort, own: Methods): Remote<T> {
  const waiting = new Map<number, { resolve(value: unknown): void; reject(refusal: Refusal): void }>();
  let calls = 0;
  const post = (envelope: Envelope): void => port.postMessage(envelope, largeBuffersIn(envelope));
  port.on('message', async (envelope: Envelope) => {
    const { id } = envelope;
    if ('name' in envelope) {
      try {
        post({ id, value: await own[envelope.name]?.(...withBuffers(envelope.args)) });
      } catch (error) {
        post({ id, refusal: plainRefusal(toRefusal(error)) });
      }
    } else {
      const { value, refusal } = envelope;
      if (refusal) waiting.get(id)?.reject(new Refusal(refusal.code, refusal.notes));
      else waiting.get(id)?.resolve(withBuffers(value));
      waiting.delete(id);
    }
  });
  port.on('close', () => {
    const reason = 'a worker thread ended, most likely for lack of memory';
    for (const { reject } of waiting.values()) reject(new Refusal('overloaded', { reason }));
  });
  return (name, ...args) =>
    new Promise((resolve, reject) => {
      waiting.set(++calls, { resolve, reject });
      post({ id: calls, name, args });
    }) as Promise<never>;
}

export function plainRefusal({ code, notes }: Refusal): PlainRefusal {
  return { code, notes };
}

const LARGE_BYTES = 64 * 1024;

/** A large body is handed over and not copied, so the sender cannot use it afterwards. */
function largeBuffersIn(envelope: Envelope): ArrayBuffer[] {
  const found = new Set<ArrayBuffer>();
  visitBytes(envelope, (bytes, name) => {
    const isOwn = bytes.byteLength >= LARGE_BYTES && bytes.byteLength === bytes.buffer.byteLength;
    if (name === 'body' && isOwn) found.add(bytes.buffer as ArrayBuffer);
    return bytes;
  });
  return [...found];
}

/** A Buffer arrives as a plain Uint8Array. */
function withBuffers<T>(value: T): T {
  visitBytes(value, ({ buffer, byteOffset, byteLength }) => Buffer.from(buffer, byteOffset, byteLength));
  return value;
}

function visitBytes(value: unknown, visit: (bytes: Uint8Array, name: string) => Uint8Array): void {
  if (typeof value !== 'object' || value === null) return;
  // A list of texts, such as what was released, can be long.
  if (Array.isArray(value) && value.every((item) => typeof item === 'string')) return;
  for (const [name, member] of Object.entries(value)) {
    const visited = member instanceof Uint8Array ? visit(member, name) : void visitBytes(member, visit);
    if (visited && visited !== member) Object.assign(value, { [name]: visited });
  }
}
