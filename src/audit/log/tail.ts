import { open } from 'node:fs/promises';
import { linesOf } from './content.js';
import type { ListedFile } from './folder.js';
import { isGzipped, isTorn, MAX_LINE_BYTES } from './line.js';

export interface Tail {
  /** The last whole line, without its newline. */
  readonly line: Buffer | undefined;
  /** What a crash left of the line after it. */
  readonly torn: Buffer | undefined;
  /** The last line is whole but for its newline. */
  readonly unended: boolean;
}

/** Reads the end of a file, so that a start takes no longer as the log grows. */
export async function readTail(file: ListedFile): Promise<Tail> {
  if (isGzipped(file.path)) return readThrough(file);
  const handle = await open(file.path, 'r');
  try {
    const { size } = await handle.stat();
    for (let window = 64 * 1024; ; window *= 4) {
      const bytes = Buffer.alloc(Math.min(size, window));
      await handle.read(bytes, 0, bytes.length, size - bytes.length);
      const end = bytes.lastIndexOf('\n');
      const start = bytes.subarray(0, Math.max(0, end)).lastIndexOf('\n') + 1;
      if (start === 0 && window < Math.min(size, 2 * MAX_LINE_BYTES)) continue;
      const rest = bytes.subarray(end + 1);
      if (!isTorn(rest)) return { line: rest, torn: undefined, unended: true };
      const line = end < 0 ? undefined : bytes.subarray(start, end);
      return { line, torn: rest.length > 0 ? rest : undefined, unended: false };
    }
  } finally {
    await handle.close();
  }
}

/** A gzipped file can only be read from its start. */
async function readThrough(file: ListedFile): Promise<Tail> {
  let line: Buffer | undefined;
  for await (const lines of linesOf(file)) {
    const last = lines.at(-1);
    if (last?.unreadable) throw new Error(`${file.path}: ${last.unreadable}`);
    if (last?.torn) return { line, torn: last.bytes, unended: false };
    line = last?.bytes ?? line;
  }
  return { line, torn: undefined, unended: false };
}
