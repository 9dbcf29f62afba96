import { hostname, userInfo } from 'node:os';
import { resolve } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Operator, SystemEvent } from '../../audit/event.js';
import { AuditLog } from '../../audit/log/audit-log.js';
import { type Head, parseHead } from '../../audit/log/line.js';
import { loadProcessConfig } from '../../config/load.js';
import { DEFAULT_ROTATE_BYTES, type ProcessConfig } from '../../config/schema.js';
import { messageOf, Refusal } from '../../refusal.js';
import { Progress } from '../progress.js';

/** Where the log is. `directory` goes before `config`. */
export interface Location {
  readonly config: string;
  readonly directory?: string | undefined;
}

export type Settings = ProcessConfig['audit'];

export function settingsOf({ config, directory }: Location): Settings {
  if (directory === '') throw new Error('--directory is empty.');
  if (directory) return { directory: resolve(directory), rotate_bytes: DEFAULT_ROTATE_BYTES };
  try {
    return loadProcessConfig(config).audit;
  } catch (error) {
    throw new Error(`${messageOf(error)}\nTo work without the configuration, give the log's folder as --directory.`);
  }
}

export function anchorsOf(heads: readonly string[] = []): Head[] {
  return heads.map((text) => {
    const head = parseHead(text);
    if (!head) throw new Error('--head takes CHAIN:SEQ:HASH, as in the "audit head" line of the operational log.');
    return head;
  });
}

export function refuseProblems(problems: readonly (string | false)[]): void {
  if (problems.some(Boolean)) throw new Error(problems.filter(Boolean).join('\n'));
}

/** Whoever reads or changes the log leaves a record of that in it. */
export async function recordUse(settings: Settings, event: SystemEvent): Promise<void> {
  const log = await AuditLog.open(settings, 'export');
  await log.record({ ...event, by: operator() }).finally(() => log.close());
}

export function operator(): Operator {
  return {
    user: process.env.SUDO_USER ?? process.env.USER ?? accountName(),
    uid: process.getuid?.(),
    host: hostname(),
  };
}

/** A container may run under a number that has no account. */
function accountName(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    return undefined;
  }
}

export function print(texts: AsyncIterable<string> | Iterable<string>): Promise<void> {
  return pipeline(Readable.from(inBlocks(texts), { highWaterMark: 1 }), process.stdout, { end: false });
}

async function* inBlocks(texts: AsyncIterable<string> | Iterable<string>): AsyncGenerator<string> {
  let block = '';
  for await (const text of texts) {
    block += text;
    if (block.length < 32_768) continue;
    yield block;
    block = '';
  }
  yield block;
}

/** Gives the exit code. */
export async function run(command: (progress: Progress) => Promise<void>): Promise<number> {
  const progress = new Progress();
  try {
    await command(progress).finally(() => progress.clear());
    return 0;
  } catch (error) {
    console.error(error instanceof Refusal ? `${error.message} ${error.notes.reason}` : messageOf(error));
    return 1;
  }
}
