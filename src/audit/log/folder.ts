// Readers run in a command of their own, where synchronous reads are the simplest and the fastest.

import { closeSync, openSync, readdirSync, readSync, realpathSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { isTorn, MAX_LINE_BYTES, parseFileName, retiredName } from './line.js';

export interface ListedFile {
  readonly path: string;
  /** The sequence number in its name. */
  readonly first: number;
  /** Its length when it was listed. Readers stop there, so a server may go on writing. */
  readonly size: number;
}

export interface ListedChain {
  readonly name: string;
  readonly files: readonly ListedFile[];
  readonly retired: string | undefined;
}

export interface Listing {
  readonly chains: readonly ListedChain[];
  /** `.jsonl` files that belong to no chain, such as one that was renamed. */
  readonly strays: readonly string[];
  readonly bytes: number;
}

export interface Line {
  /** Without the newline, and valid until the next line is read. Empty for a line past the limit. */
  readonly bytes: Buffer;
  readonly torn: boolean;
}

/** Every chain in a directory and in the folders below it. */
export function listLog(directory: string): Listing {
  const paths = [...pathsBelow(directory, new Set())];
  const chains = new Map<string, ListedFile[]>();
  const strays: string[] = [];
  let bytes = 0;
  for (const path of paths.filter((path) => path.endsWith('.jsonl'))) {
    const name = parseFileName(basename(path));
    if (!name) {
      strays.push(path);
      continue;
    }
    const { size } = statSync(path);
    const files = chains.get(name.chain) ?? [];
    files.push({ path, first: name.first, size });
    chains.set(name.chain, files);
    bytes += size;
  }
  const markers = new Map(paths.map((path) => [basename(path), path]));
  const listed = [...chains].map(([name, files]) => ({
    name,
    files: files.sort((a, b) => a.first - b.first),
    retired: markers.get(retiredName(name)),
  }));
  return { chains: listed, strays, bytes };
}

function* pathsBelow(directory: string, seen: Set<string>): Generator<string> {
  const real = realpathSync(directory);
  if (seen.has(real)) return;
  seen.add(real);
  // A volume's root has a lost+found that only root may read.
  for (const name of readdirSync(directory).sort()) {
    const path = join(directory, name);
    const found = name === 'lost+found' ? undefined : statSync(path);
    if (found?.isDirectory()) yield* pathsBelow(path, seen);
    else if (found?.isFile()) yield path;
  }
}

/** The lines of a file, through one buffer that grows no further than the longest line that is allowed. */
export function* linesOf({ path, size }: ListedFile, onRead?: (bytes: number) => void): Generator<Line> {
  const descriptor = openSync(path, 'r');
  try {
    let buffer = Buffer.allocUnsafe(64 * 1024);
    let kept = 0;
    let tooLong = false;
    for (let position = 0; position < size; ) {
      const read = readSync(descriptor, buffer, kept, Math.min(buffer.length - kept, size - position), position);
      if (read === 0) break;
      position += read;
      onRead?.(read);
      const filled = buffer.subarray(0, kept + read);
      let start = 0;
      for (let end = filled.indexOf(10, kept); end >= 0; end = filled.indexOf(10, start)) {
        yield { bytes: filled.subarray(tooLong ? end : start, end), torn: false };
        tooLong = false;
        start = end + 1;
      }
      kept = filled.copy(buffer, 0, start);
      if (kept === MAX_LINE_BYTES) [kept, tooLong] = [0, true];
      else if (kept === buffer.length) buffer = Buffer.concat([buffer], 2 * kept);
    }
    const rest = buffer.subarray(0, tooLong ? 0 : kept);
    if (tooLong || kept > 0) yield { bytes: rest, torn: !tooLong && isTorn(rest) };
  } finally {
    closeSync(descriptor);
  }
}
