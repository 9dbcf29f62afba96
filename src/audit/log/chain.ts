import { randomBytes } from 'node:crypto';
import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { ProcessConfig } from '../../config/schema.js';
import { log } from '../../log.js';
import { messageOf } from '../../refusal.js';
import { compareWithCopy } from './content.js';
import { LogFile, makeDirectory } from './file.js';
import { filesOf, type ListedFile, type Writer } from './folder.js';
import { fileName, type Head, isGzipped, NO_HASH, parseFileName, seal, unseal } from './line.js';
import { NoLocks } from './lock.js';
import { readTail } from './tail.js';

type Settings = ProcessConfig['audit'];

/** Ends the name of a chain that was written without a lock. No later process continues it. */
const UNLOCKED = '-unlocked';

/** A chain that this process alone writes: whoever holds the lock on a chain's newest file owns the chain. */
export class Chain {
  /** Once the next file may exist, the lock on this one no longer keeps others off the chain. */
  private leaving = false;

  private constructor(
    private readonly settings: Settings,
    private readonly writer: Writer,
    private file: LogFile,
    public head: Head,
  ) {}

  /** Continues the first chain in the directory that nobody is writing, or else starts one. */
  static async claim(settings: Settings, writer: Writer): Promise<Chain> {
    await makeDirectory(settings.directory);
    const names = (await readdir(settings.directory)).sort().map((name) => parseFileName(name)?.chain ?? '');
    for (const name of new Set(names)) {
      if (!name.startsWith(`${writer}-`) || name.endsWith(UNLOCKED)) continue;
      const chain = await Chain.resume(settings, writer, name).catch((error) => {
        // A full disk would be just as full for a new chain, and the torn line would never be recovered.
        if (error.syscall === 'write') throw error;
        log.error({ chain: name, cause: messageOf(error) }, 'an audit chain cannot be continued');
      });
      if (chain) return chain;
    }
    const { file, head } = await begin(settings.directory, writer);
    return new Chain(settings, writer, file, head);
  }

  private static async resume(settings: Settings, writer: Writer, name: string): Promise<Chain | undefined> {
    const newest = (await newestFirst(settings.directory, name))[0];
    if (!newest) return undefined;
    const path = isGzipped(newest.path) ? await pathAfter(settings.directory, name, newest) : newest.path;
    const file = await (path === newest.path ? LogFile.open(path) : LogFile.create(path, true));
    if (!file) return undefined;
    try {
      const [current, previous] = await newestFirst(settings.directory, name);
      // The owner lets go of a file when it has moved on to the next.
      if (current?.path !== path) return void (await file.close());
      if (current.copy && !['same', 'shorter'].includes(await compareWithCopy(current, current.copy))) {
        throw new Error('its newest file lacks what the gzipped copy of it holds');
      }
      const { line, torn, unended } = await readTail(current);
      const head = headAt(name, line ?? (previous && (await readTail(previous)).line));
      if (!line && current.first !== head.seq + 1) throw new Error('its last record is missing');
      const chain = new Chain(settings, writer, file, head);
      if (unended) await file.append(Buffer.from('\n'));
      if (torn) await chain.recover(torn);
      return chain;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** Puts a record that holds the torn bytes in their place. */
  private async recover(torn: Buffer): Promise<void> {
    log.warn({ chain: this.head.chain, bytes: torn.length }, 'recovering a torn last line of the audit log');
    const kept = torn.toString('base64', 0, 1024 * 1024);
    const event = { event: 'recovery', cause: 'torn last line', torn_bytes: torn.length, torn_base64: kept };
    await this.file.dropLast(torn.length);
    await this.write([JSON.stringify(event)]).catch(async (error) => {
      await this.file.append(torn);
      throw error;
    });
  }

  /** Adds all of the events or none. One call at a time. */
  async append(events: readonly string[], wanted: () => boolean): Promise<void> {
    if (this.file.size > 0 && this.file.size >= this.settings.rotate_bytes) await this.nextFile();
    await this.write(events, wanted);
  }

  /** Makes the chain fit for writing after a failure. It goes on past a lost file, so that verify shows the loss. */
  async repair(): Promise<void> {
    await this.file.takeBack();
    if (this.leaving || !(await this.file.isInPlace())) await this.nextFile();
  }

  isInPlace(): Promise<boolean> {
    return this.file.isInPlace();
  }

  close(): Promise<void> {
    return this.file.close();
  }

  private async write(events: readonly string[], wanted?: () => boolean): Promise<void> {
    const { bytes, head } = seal(this.head, events, new Date().toISOString());
    await this.file.append(bytes, wanted);
    this.head = head;
  }

  private async nextFile(): Promise<void> {
    const { head, file: old } = this;
    const { directory } = this.settings;
    const path = join(directory, fileName(head.chain, head.seq + 1));
    this.leaving = true;
    const file = await LogFile.create(path, !head.chain.endsWith(UNLOCKED));
    // A process that started just now can have locked the new file first. Then the chain is theirs.
    const next = file ? { file, head } : await begin(directory, this.writer);
    this.file = next.file;
    this.head = next.head;
    this.leaving = false;
    await old.close();
  }
}

/** The name is random, so that the chains of separate volumes can be read side by side. */
async function begin(directory: string, writer: Writer, locked = true): Promise<{ file: LogFile; head: Head }> {
  const chain = `${writer}-${randomBytes(6).toString('hex')}${locked ? '' : UNLOCKED}`;
  const path = join(directory, fileName(chain, 1));
  try {
    const file = await LogFile.create(path, locked);
    return file ? { file, head: { chain, seq: 0, hash: NO_HASH } } : await begin(directory, writer, locked);
  } catch (error) {
    if (!(error instanceof NoLocks)) throw error;
    log.warn({ cause: error.message }, 'audit files cannot be locked here, so every start begins a new chain');
    await rm(path, { force: true });
    return begin(directory, writer, false);
  }
}

async function newestFirst(directory: string, chain: string): Promise<ListedFile[]> {
  const paths = (await readdir(directory)).map((name) => join(directory, name));
  return filesOf(chain, paths).reverse();
}

/** Nothing can be added to a gzipped file, so its chain goes on in a new one. */
async function pathAfter(directory: string, chain: string, gzipped: ListedFile): Promise<string> {
  const { line, torn } = await readTail(gzipped);
  if (torn) throw new Error('it was gzipped with a torn last line: gunzip it, and a start recovers that line');
  return join(directory, fileName(chain, line ? headAt(chain, line).seq + 1 : gzipped.first));
}

function headAt(chain: string, lastLine: Buffer | undefined): Head {
  const head = lastLine ? unseal(lastLine) : { chain, seq: 0, hash: NO_HASH };
  if (typeof head === 'string') throw new Error(`its last line ${head}`);
  if (head.chain !== chain) throw new Error('its last record is missing');
  return head;
}
