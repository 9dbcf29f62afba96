// From a folder of Rego to a bundle, with opa.

import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { WasmPolicy } from '../policy/wasm.js';
import { unpackBundle } from './bundle.js';
import { dataPathsOf, isRego, type Sources, sourcesIn, withLibraries } from './policy-folder.js';
import { Invalid } from './problems.js';

/** Gives the bundle of a folder, with the data that `opa eval --data` would load from it. */
export async function compileRego(name: string, folder: string, opa = 'opa'): Promise<Buffer> {
  const sources = withLibraries(sourcesIn(folder));
  const buildWith = (hasData: (file: string, text: string) => boolean): Promise<Buffer> =>
    buildBundle(name, new Map([...sources].filter(([file, text]) => isRego(file) || hasData(file, text))), folder, opa);
  try {
    return await buildWith(() => true);
  } catch {
    // Example inputs, or a manifest and a CapabilityStatement, may clash as data. That does no harm where the policy
    // cannot read them, so those files are left out. Any other fault comes back, and opa names the file.
    const { data } = await WasmPolicy.load(name, unpackBundle(await buildWith(() => false), folder));
    return buildWith((file, text) => dataPathsOf(file, text).some((path) => data.canRead(...path)));
  }
}

/** The same sources give the same Wasm. `folder` is where they are from. */
export async function buildBundle(name: string, sources: Sources, folder: string, opa: string): Promise<Buffer> {
  if (![...sources.keys()].some(isRego)) {
    throw new Invalid(`${folder} holds no .rego file`, 'Name a folder of Rego, or the bundle file itself.');
  }
  // A copy: file names end up in the Wasm, opa reads no UTF-16, and it would read a ConfigMap's files twice.
  const work = mkdtempSync(join(tmpdir(), 'fhir-pep-'));
  try {
    for (const [file, text] of sources) {
      mkdirSync(dirname(join(work, file)), { recursive: true });
      writeFileSync(join(work, file), text);
    }
    const build = (...rules: string[]): Promise<string | undefined> => {
      const entrypoints = rules.flatMap((rule) => ['-e', `${name.replaceAll('.', '/')}/${rule}`]);
      // With -b, opa would load only the data files that are called data.json or data.yaml.
      return run(opa, ['build', '-t', 'wasm', ...entrypoints, '-o', 'bundle.tar.gz', '.'], work);
    };
    const lacks = (rule: string, error = ''): boolean => error.includes(`/${rule}" does not refer to a rule`);
    let error = await build('allow', 'reasons');
    if (lacks('reasons', error)) error = await build('allow');
    if (lacks('allow', error)) {
      throw new Invalid(`${folder} has no rule allow in a package ${name}`, 'Set name to what follows `package`.');
    }
    if (error) throw new Invalid(`opa cannot compile ${folder}: ${error}`);
    return readFileSync(join(work, 'bundle.tar.gz'));
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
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
