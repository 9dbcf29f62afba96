import { basename, dirname, join } from 'node:path';
import { type Capability, readCapability } from '../fhir/capability-check.js';
import type { Compiled } from '../policy/instance.js';
import type { Policy } from '../policy/policy.js';
import { makePolicy } from '../policy/rules.js';
import { WasmPolicy } from '../policy/wasm.js';
import { messageOf } from '../refusal.js';
import { compiledIn, filesOf, unpackBundle } from './bundle.js';
import { compileRego } from './compile.js';
import { toUtf8 } from './encoding.js';
import { Files, isFolder } from './files.js';
import type { Config } from './load.js';
import { readManifest } from './manifest.js';
import { ConfigError, Invalid, type Problem } from './problems.js';
import type { HolderConfig, PolicyConfig } from './schema.js';
import { CAPABILITY, SHIPPED_FOLDER } from './shipped.js';
import { verifiedFiles } from './signature.js';
import { YamlFile } from './yaml.js';

/** Each holder's policies, in the order given. Throws one ConfigError with the problems of all. */
export async function loadPolicies(holders: Config['holders']): Promise<Policy[][]> {
  const files = new Files();
  // A broken manifest is reported once, however many holders use it.
  const problems = new Map<string, Problem>();
  const all: Policy[][] = [];
  for (const { file, config } of holders) {
    const policies: Policy[] = [];
    for (const [index, entry] of config.policies.entries()) {
      try {
        policies.push(await loadPolicy(entry, config, files));
      } catch (error) {
        for (const problem of problemsOf(error, file, index)) problems.set(JSON.stringify(problem), problem);
      }
    }
    all.push(policies);
  }
  if (problems.size > 0) throw new ConfigError([...problems.values()]);
  return all;
}

async function loadPolicy(entry: PolicyConfig, holder: HolderConfig, files: Files): Promise<Policy> {
  const name = entry.use ?? entry.name ?? '';
  const path = entry.path ?? join(SHIPPED_FOLDER, name);
  const manifest = files.once(['manifest', path], () => readManifest(folderOf(path), files));
  const wasm = await files.once(['wasm', path, name, entry.use, entry.signed_by], async () => {
    const compiled = entry.use
      ? { wasm: files.read(join(path, 'policy.wasm')) }
      : await compile(name, path, entry.signed_by, files);
    return WasmPolicy.load(name, compiled).catch((error: unknown) => {
      throw new Invalid(`${path}: ${messageOf(error)}`);
    });
  });
  if (!holder.mitz && wasm.input.names('context', 'mitz_consent')) {
    throw new Invalid(`${name} reads mitz_consent, but this holder has no mitz`, 'Add mitz.url.');
  }
  const statements = entry.capability_statements ?? manifest.capability_statements ?? [];
  const capability = files.once(['statements', ...statements], () => readStatements(statements, files));
  return makePolicy(wasm, {
    name: entry.name ?? name,
    mode: entry.mode,
    becomes: entry.becomes,
    input: entry.input,
    isShipped: entry.use !== undefined,
    opens: entry.use === CAPABILITY ? capability?.opens : undefined,
    needs: manifest.needs,
    hasMitz: holder.mitz !== undefined,
    mitz: {
      category: entry.mitz?.category ?? manifest.mitz?.category ?? 'GGC002',
      purpose: entry.mitz?.purpose ?? manifest.mitz?.purpose ?? 'TREAT',
    },
    qualifications: manifest.qualifications,
    permitParams: [...manifest.permit_params, ...entry.permit_params],
    capability,
  });
}

/** `opa build` leaves bundle.tar.gz in the policy's folder. A bundle of another name may lie anywhere. */
function folderOf(path: string): string | undefined {
  if (isFolder(path)) return path;
  return basename(path) === 'bundle.tar.gz' ? dirname(path) : undefined;
}

async function compile(name: string, path: string, signedBy: string | undefined, files: Files): Promise<Compiled> {
  if (isFolder(path)) {
    if (signedBy)
      throw new Invalid(`${path} is a folder, and only a bundle has a signature`, 'Name the signed bundle.');
    return unpackBundle(await compileRego(name, path), path);
  }
  const bundle = filesOf(files.read(path), path);
  return compiledIn(signedBy ? await verifiedFiles(bundle, signedBy, path) : bundle, path);
}

function readStatements(paths: readonly string[], files: Files): Capability | undefined {
  return paths.length > 0
    ? readCapability(paths.map((name) => ({ name, bytes: toUtf8(files.read(name)) })))
    : undefined;
}

function problemsOf(error: unknown, file: string, index: number): readonly Problem[] {
  if (error instanceof ConfigError) return error.problems;
  const suggestion = error instanceof Invalid ? error.suggestion : undefined;
  return [new YamlFile(file, new Files()).problemAt(['policies', index], messageOf(error), suggestion)];
}
