// Compiles the shipped policies and the test fixtures, which are committed compiled because npm has no Rego compiler.
// Usage: tsx scripts/build-policies.ts [--check] [names…]

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { unpackBundle } from '../src/config/bundle.js';
import { buildBundle, compileRego } from '../src/config/compile.js';
import { isFolder, listFolder } from '../src/config/files.js';
import { isRego, sourcesIn } from '../src/config/policy-folder.js';
import { SHIPPED_FOLDER } from '../src/config/shipped.js';
import { WasmPolicy } from '../src/policy/wasm.js';
import { messageOf } from '../src/refusal.js';
import { tool } from '../test/e2e/harness/tools.js';

const FIXTURES = resolve(import.meta.dirname, '../test/fixtures/policies');
const LIB = join(SHIPPED_FOLDER, 'lib');

const { values, positionals: names } = parseArgs({ options: { check: { type: 'boolean' } }, allowPositionals: true });

async function buildShipped(folder: string, name: string): Promise<void> {
  const rego = [...sourcesIn(LIB, 'lib'), ...sourcesIn(folder, name)].filter(([file]) => isRego(file));
  const compiled = unpackBundle(await buildBundle(name, new Map(rego), folder, tool('opa')), folder);
  const { data } = await WasmPolicy.load(name, compiled);
  if (data.canRead()) throw new Error('a shipped policy is its policy.wasm alone: move the data into the Rego');
  update(join(folder, 'policy.wasm'), compiled.wasm, (old) => old.equals(compiled.wasm));
}

async function buildFixture(folder: string, name: string): Promise<void> {
  const bundle = await compileRego(name, folder, tool('opa'));
  const same = (old: Buffer): boolean => isDeepStrictEqual(unpackBundle(old, folder), unpackBundle(bundle, folder));
  update(join(folder, 'bundle.tar.gz'), bundle, same);
}

function update(file: string, bytes: Buffer, isCurrent: (old: Buffer) => boolean): void {
  if (existsSync(file) && isCurrent(readFileSync(file))) return;
  if (values.check) throw new Error(`${basename(file)} is not current: run npx tsx scripts/build-policies.ts`);
  writeFileSync(file, bytes);
  console.log(`wrote ${relative('.', file)}`);
}

function fail(subject: string, cause: string): void {
  console.error(`${subject}: ${cause}`);
  process.exitCode = 1;
}

const folders = [SHIPPED_FOLDER, FIXTURES].flatMap(listFolder).filter((path) => isFolder(path) && path !== LIB);
for (const name of names) {
  if (!folders.some((folder) => basename(folder) === name)) fail(name, 'no policy or fixture has this name');
}
for (const folder of folders) {
  const name = basename(folder);
  if (names.length > 0 && !names.includes(name)) continue;
  const build = folder.startsWith(FIXTURES) ? buildFixture : buildShipped;
  await build(folder, name).catch((error) => fail(relative('.', folder), messageOf(error)));
}
