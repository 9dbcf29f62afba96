// From a folder of Rego, or a bundle, to Wasm and its data.

import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, relative } from 'node:path';
import { promisify } from 'node:util';
import { gunzipSync } from 'node:zlib';
import { type ParsedTarFileItem, parseTar } from 'nanotar';
import type { Compiled } from '../policy/instance.js';
import { decodeText, Files, isFolder, listFolder } from './files.js';
import { Invalid } from './problems.js';

const SOURCE = /(?<!_test)\.rego$|^data\.(?:json|ya?ml)$/;
const MAX_BUNDLE_BYTES = 256 * 1024 * 1024;

/** Gives the bundle that `opa build` makes of `folders`, which lie in `root`. The same sources give the same Wasm. */
export async function compileRego(name: string, root: string, folders = [root], opa = 'opa'): Promise<Buffer> {
  const sources = folders.flatMap(sourcesIn);
  if (!sources.some((file) => file.endsWith('.rego'))) {
    throw new Invalid(`${root} holds no .rego file`, 'Name a folder of Rego, or the bundle file itself.');
  }
  // A copy: file names end up in the Wasm, opa reads no UTF-16, and it would read a ConfigMap's files twice.
  const work = mkdtempSync(join(tmpdir(), 'fhir-pep-'));
  try {
    for (const file of sources) {
      const copy = join(work, relative(root, file));
      mkdirSync(dirname(copy), { recursive: true });
      writeFileSync(copy, decodeText(new Files().read(file)));
    }
    const build = (...rules: string[]): Promise<string | undefined> => {
      const entrypoints = rules.flatMap((rule) => ['-e', `${name.replaceAll('.', '/')}/${rule}`]);
      return run(opa, ['build', '-t', 'wasm', ...entrypoints, '-o', 'bundle.tar.gz', '-b', '.'], work);
    };
    const lacks = (rule: string, error = ''): boolean => error.includes(`/${rule}" does not refer to a rule`);
    let error = await build('allow', 'reasons');
    if (lacks('reasons', error)) error = await build('allow');
    if (lacks('allow', error)) {
      throw new Invalid(`${root} has no rule allow in a package ${name}`, 'Set name to what follows `package`.');
    }
    if (error) throw new Invalid(`opa cannot compile ${root}: ${error}`);
    return readFileSync(join(work, 'bundle.tar.gz'));
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

export function unpackBundle(bundle: Buffer, file: string): Compiled {
  const rebuild = 'Build it with: opa build -t wasm -e PACKAGE/allow FOLDER';
  let entries: ParsedTarFileItem[];
  try {
    // A copy, because nanotar reads the whole ArrayBuffer that a Buffer may be a slice of.
    entries = parseTar(new Uint8Array(gunzipSync(bundle, { maxOutputLength: MAX_BUNDLE_BYTES })));
  } catch {
    throw new Invalid(`${file} is neither a folder nor a .tar.gz bundle of at most 256 MiB`, rebuild);
  }
  const [wasm, data] = ['policy.wasm', 'data.json'].map((wanted) => {
    const bytes = entries.find(({ name }) => name.replace(/^\.?\//, '') === wanted)?.data;
    return bytes && Buffer.from(bytes);
  });
  if (!wasm) throw new Invalid(`${file} holds no policy.wasm`, rebuild);
  return { wasm, data: data && !/^\s*\{\s*\}\s*$/.test(data.toString()) ? data : undefined };
}

function sourcesIn(folder: string): string[] {
  return listFolder(folder).flatMap((path) => {
    if (isFolder(path)) return sourcesIn(path);
    return SOURCE.test(basename(path)) ? [path] : [];
  });
}

/** Resolves with opa's complaint, if it has one. */
async function run(opa: string, args: string[], cwd: string): Promise<string | undefined> {
  try {
    await promisify(execFile)(opa, args, { cwd, timeout: 60_000 });
    return undefined;
  } catch (error) {
    const { code, stdout, stderr, message } = error as NodeJS.ErrnoException & { stdout?: string; stderr?: string };
    if (code !== 'ENOENT') return `${stdout ?? ''}${stderr ?? ''}`.replace(/^error: /, '').trim() || message;
    throw new Invalid(
      'a folder of Rego is compiled with opa, which is not on PATH',
      'Install it (https://www.openpolicyagent.org/docs#running-opa), or name a bundle from `opa build -t wasm`.',
    );
  }
}
