import { constants, type Stats } from 'node:fs';
import { chmod, type FileHandle, mkdir, open, readdir, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { openLocked } from './lock.js';

// With O_DSYNC a write returns when it is on disk, which saves a trip through the thread pool for each group.
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_DSYNC;

/** The one file of a chain that is being written. It grows by whole groups of records or not at all. */
export class LogFile {
  /** The length to cut the file back to, after a write that failed. */
  private cut: number | undefined;
  private bytes: number;

  private constructor(
    readonly path: string,
    private readonly handle: FileHandle,
    private readonly opened: Stats,
  ) {
    this.bytes = opened.size;
  }

  /** Undefined if another process is writing the file. */
  static async open(path: string): Promise<LogFile | undefined> {
    const handle = await openLocked(path, APPEND);
    return handle && LogFile.prepare(path, handle);
  }

  /** Undefined if another process is writing the file or has written in it. */
  static async create(path: string, locked: boolean): Promise<LogFile | undefined> {
    await makeDirectory(dirname(path));
    const flags = APPEND | constants.O_CREAT;
    const handle = await (locked ? openLocked(path, flags) : open(path, flags, 0o600));
    const file = handle && (await LogFile.prepare(path, handle));
    if (file?.size === 0) return file;
    await file?.close();
    return undefined;
  }

  private static async prepare(path: string, handle: FileHandle): Promise<LogFile> {
    try {
      if (process.getuid?.() === 0) {
        // An export under sudo must not leave a file that the service's own account cannot read.
        const { uid, gid } = await stat(dirname(path));
        if (uid !== 0) await handle.chown(uid, gid).catch(() => undefined);
      }
      await syncDirectory(dirname(path));
      return new LogFile(path, handle, await handle.stat());
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  get size(): number {
    return this.bytes;
  }

  /** Resolves when the bytes are on disk, in a file that a reader will find, and `wanted` still says yes. */
  async append(bytes: Buffer, wanted: () => boolean = () => true): Promise<void> {
    let written = 0;
    try {
      while (written < bytes.length) written += (await this.handle.write(bytes, written)).bytesWritten;
      // Writing to a deleted file succeeds, so only a look at its name afterwards tells.
      if (!(await this.isInPlace(written))) throw new Error(`${this.path} was removed, replaced or changed`);
      if (!wanted()) throw new Error('the disk answered too late');
      this.bytes += written;
    } catch (error) {
      // These records tell of answers that will now be refused. What someone else did to the file stays, as evidence.
      this.cut = this.bytes;
      const { size } = await this.handle.stat();
      this.cut = written === bytes.length ? Math.max(0, size - written) : Math.min(size, this.bytes);
      await this.takeBack();
      throw error;
    }
  }

  /** Removes what a failed write left, if that could not be done at the time. */
  async takeBack(): Promise<void> {
    if (this.cut === undefined) return;
    await this.handle.truncate(this.cut);
    await this.handle.datasync();
    this.cut = undefined;
  }

  async dropLast(bytes: number): Promise<void> {
    await this.handle.truncate(this.bytes - bytes);
    this.bytes -= bytes;
  }

  /** Whether the path still leads to this file, and nobody else has changed its length. */
  async isInPlace(added = 0): Promise<boolean> {
    try {
      const { dev, ino, size } = await stat(this.path);
      return dev === this.opened.dev && ino === this.opened.ino && size === this.bytes + added;
    } catch {
      return false;
    }
  }

  close(): Promise<void> {
    return this.handle.close();
  }
}

export async function makeDirectory(directory: string): Promise<void> {
  const topmost = await mkdir(directory, { recursive: true, mode: 0o700 });
  for (let made = directory; topmost && made.length >= topmost.length; made = dirname(made)) {
    await syncDirectory(dirname(made));
  }
  // An empty folder is there for us alone. A volume's root may belong to someone else; the files are private anyway.
  if ((await readdir(directory)).length === 0) await chmod(directory, 0o700).catch(() => undefined);
}

/** A new file survives a power cut only once its folder is synced too. */
export async function syncDirectory(directory: string): Promise<void> {
  const handle = await open(directory, 'r');
  await handle.sync().finally(() => handle.close());
}
