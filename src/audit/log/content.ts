// The content of one file of the log, whether it is gzipped or not.

import { type FileHandle, open } from 'node:fs/promises';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import type { ListedFile } from './folder.js';
import { isGzipped, isTorn, MAX_LINE_BYTES } from './line.js';

export interface Line {
  /** Without the newline. Empty for a line past the limit. */
  readonly bytes: Buffer;
  /** Only a file's last line can be torn, and it comes in a batch of its own. */
  readonly torn: boolean;
  /** Set in place of a line: why the file cannot be read or trusted from here on. */
  readonly unreadable?: string;
}

type OnRead = (bytes: number) => void;

const CHUNK_BYTES = 256 * 1024;
const NOTHING = Buffer.alloc(0);

/**
 * The lines of a file, in batches, because waiting for each line would cost as much as verifying it. Of a file and its
 * gzipped copy, the one that holds the most is read.
 */
export async function* linesOf(file: ListedFile, onRead?: OnRead): AsyncGenerator<Line[]> {
  const copy = file.copy && (await compareWithCopy(file, file.copy));
  /** The start of a line that goes on in the next chunk. It is dropped once it is past the limit. */
  let parts: Buffer[] = [];
  let length = 0;
  const endWith = (last: Buffer): Buffer => {
    const line = length + last.length >= MAX_LINE_BYTES ? NOTHING : Buffer.concat([...parts, last]);
    [parts, length] = [[], 0];
    return line;
  };
  try {
    for await (const chunk of chunksOf((copy === 'longer' && file.copy) || file, onRead)) {
      const lines: Line[] = [];
      let start = 0;
      for (let end = chunk.indexOf(10); end >= 0; end = chunk.indexOf(10, start)) {
        const bytes = chunk.subarray(start, end);
        lines.push({ bytes: length > 0 ? endWith(bytes) : bytes, torn: false });
        start = end + 1;
      }
      length += chunk.length - start;
      if (length >= MAX_LINE_BYTES) parts = [];
      else if (length > 0) parts.push(chunk.subarray(start));
      yield lines;
    }
    if (length > 0) {
      const bytes = endWith(NOTHING);
      yield [{ bytes, torn: bytes.length > 0 && isTorn(bytes) }];
    }
  } catch (error) {
    if (!isZlibError(error)) throw error;
    yield [{ bytes: NOTHING, torn: false, unreadable: `the gzipped file cannot be read further: ${error.message}` }];
  }
  if (copy === 'different') yield [{ bytes: NOTHING, torn: false, unreadable: `${file.copy?.path} holds other text` }];
}

/** How a gzipped copy relates to its file. With `shorter` and `longer`, the one is the start of the other. */
export async function compareWithCopy(
  file: ListedFile,
  copy: ListedFile,
): Promise<'same' | 'shorter' | 'longer' | 'different'> {
  const handle = await open(file.path, 'r');
  let position = 0;
  try {
    for await (const chunk of chunksOf(copy)) {
      const own = Buffer.alloc(Math.min(chunk.length, file.size - position));
      await handle.read(own, 0, own.length, position);
      if (!own.equals(chunk.subarray(0, own.length))) return 'different';
      position += chunk.length;
      if (position > file.size) return 'longer';
    }
    return position === file.size && copy.size > 0 ? 'same' : 'shorter';
  } catch (error) {
    if (isZlibError(error)) return 'shorter';
    throw error;
  } finally {
    await handle.close();
  }
}

/** `onRead` is told of the bytes on disk, since only their total is known beforehand. */
export async function* chunksOf({ path, size }: ListedFile, onRead?: OnRead): AsyncGenerator<Buffer> {
  if (size === 0) return;
  const listed = await open(path, 'r').catch((error) => {
    if (error.code !== 'ENOENT' || isGzipped(path)) throw error;
  });
  // A file that is gone was compressed since it was listed.
  const source = listed ? bytesOf(listed, size, onRead) : bytesOf(await open(`${path}.gz`, 'r'), undefined, onRead);
  if (listed && !isGzipped(path)) yield* source;
  // The last stream of a pipeline throws its errors at whoever reads it.
  else yield* pipeline(source, createGunzip({ chunkSize: CHUNK_BYTES }), () => undefined);
}

async function* bytesOf(handle: FileHandle, size: number | undefined, onRead?: OnRead): AsyncGenerator<Buffer> {
  for await (const chunk of handle.createReadStream({ end: size && size - 1, highWaterMark: CHUNK_BYTES })) {
    onRead?.(chunk.length);
    yield chunk;
  }
}

function isZlibError(error: unknown): error is Error {
  return error instanceof Error && 'code' in error && String(error.code).startsWith('Z_');
}
