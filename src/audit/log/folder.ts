import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { isGzipped, parseFileName, parseRetiredName } from './line.js';

export interface ListedFile {
  readonly path: string;
  /** The sequence number in its name. */
  readonly first: number;
  /** Its length when it was listed. Readers stop there, so a server may go on writing. */
  readonly size: number;
  /** A gzipped file of the same name, as `gzip -k` or an interrupted compression leaves one. */
  readonly copy?: ListedFile | undefined;
}

export interface ListedChain {
  readonly name: string;
  readonly files: readonly ListedFile[];
  /** The path of the file that holds the chain's last retired record. */
  readonly retired: string | undefined;
}

export interface Listing {
  readonly chains: readonly ListedChain[];
  /** `.jsonl` and `.jsonl.gz` files that belong to no chain, such as one that was renamed. */
  readonly strays: readonly string[];
  readonly bytes: number;
}

/** Exports, reviews and retirements have chains of their own, so that none takes the chain of a restarting server. */
export type Writer = 'pep' | 'export';

/** As `listLog`, but a wrong or unmounted directory must not pass for a log in which nothing happened. */
export function listExistingLog(directory: string): Listing {
  if (!existsSync(directory)) throw new Error(`There is no access log in ${directory}: the folder does not exist.`);
  if (!statSync(directory).isDirectory())
    throw new Error(`There is no access log in ${directory}: it is not a folder.`);
  const listing = listLog(directory);
  const servers = listing.chains.filter(({ name }) => !name.startsWith('export-'));
  if (servers.some(({ files, retired }) => retired || files.some(({ size }) => size > 0))) return listing;
  throw new Error(`There is no access log in ${directory}: no file there holds a server's records.`);
}

/** Every chain in a directory and in the folders below it. */
export function listLog(directory: string): Listing {
  const paths = [...pathsBelow(directory, new Set())];
  const names = new Set(paths.flatMap((path) => parseFileName(basename(path))?.chain ?? []));
  const markers = new Map(paths.map((path) => [parseRetiredName(basename(path)), path]));
  for (const name of markers.keys()) if (name) names.add(name);
  const chains = [...names].map((name) => ({ name, files: filesOf(name, paths), retired: markers.get(name) }));
  return {
    chains,
    strays: paths.filter((path) => /\.jsonl(?:\.gz)?$/.test(path) && !parseFileName(basename(path))),
    bytes: chains.flatMap(({ files }) => files).reduce((sum, { size }) => sum + size, 0),
  };
}

/** The files of one chain among `paths`, oldest first. */
export function filesOf(chain: string, paths: readonly string[]): ListedFile[] {
  const found = paths.flatMap((path) => {
    const name = path.includes(chain) ? parseFileName(basename(path)) : undefined;
    return name?.chain === chain ? [{ path, first: name.first, size: statSync(path).size }] : [];
  });
  found.sort((a, b) => a.first - b.first || Number(isGzipped(a.path)) - Number(isGzipped(b.path)));
  const files: ListedFile[] = [];
  for (const file of found) {
    const last = files.at(-1);
    const isCopy = last?.first === file.first && !last.copy && !isGzipped(last.path) && isGzipped(file.path);
    if (isCopy) files[files.length - 1] = { ...last, copy: file };
    else files.push(file);
  }
  return files;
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
