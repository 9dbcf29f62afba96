import { posix } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { type ParsedTarFileItem, parseTar } from 'nanotar';
import type { Compiled } from '../policy/instance.js';
import { Invalid } from './problems.js';

/** A bundle's files, by their names without a leading slash. */
export type BundleFiles = ReadonlyMap<string, Buffer>;

const MAX_BUNDLE_BYTES = 256 * 1024 * 1024;
const REBUILD = 'Build it with: opa build -t wasm -e PACKAGE/allow FOLDER';

export function unpackBundle(bundle: Buffer, file: string): Compiled {
  return compiledIn(filesOf(bundle, file), file);
}

export function filesOf(bundle: Buffer, file: string): BundleFiles {
  const entries = untar(bundle, file).filter(({ type }) => type !== 'directory');
  const files = new Map<string, Buffer>();
  for (const entry of entries) {
    const name = bareName(`${prefixOf(entry)}/${entry.name}`);
    if (files.has(name)) throw new Invalid(`${file} holds ${name} twice`, REBUILD);
    files.set(name, Buffer.from(entry.data ?? []));
  }
  return files;
}

export function compiledIn(files: BundleFiles, file: string): Compiled {
  const [wasm, data] = [files.get('policy.wasm'), files.get('data.json')];
  if (!wasm) throw new Invalid(`${file} holds no policy.wasm`, REBUILD);
  return { wasm, data: data && !/^\s*(?:\{\s*\}\s*)?$/.test(data.toString()) ? data : undefined };
}

export function bareName(name: string): string {
  return posix.join('/', name).slice(1);
}

/** The start of a name of over 100 bytes lies in a field of the header that nanotar does not read. */
function prefixOf({ data }: ParsedTarFileItem): string {
  const header = data && Buffer.from(data.buffer, data.byteOffset - 512, 512);
  return header?.toString('latin1', 257, 263) === 'ustar\0'
    ? header.toString('utf8', 345, 500).replace(/\0.*/s, '')
    : '';
}

function untar(bundle: Buffer, file: string): ParsedTarFileItem[] {
  try {
    // A copy, because nanotar reads the whole ArrayBuffer that a Buffer may be a slice of.
    return parseTar(new Uint8Array(gunzipSync(bundle, { maxOutputLength: MAX_BUNDLE_BYTES })));
  } catch {
    throw new Invalid(`${file} is neither a folder nor a .tar.gz bundle of at most 256 MiB`, REBUILD);
  }
}
