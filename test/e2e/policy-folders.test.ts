// A holder's own Rego, compiled by the real opa.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { after, test } from 'node:test';
import { unpackBundle } from '../../src/config/bundle.js';
import { compileRego } from '../../src/config/compile.js';
import { SHIPPED_FOLDER, shippedPolicies } from '../../src/config/shipped.js';
import { WasmPolicy } from '../../src/policy/wasm.js';
import { startService } from '../../src/service.js';
import { assertRefused, preparePep, startPep } from '../support/pep.js';
import { A, B, BSN } from '../support/records.js';
import { tool } from './harness/tools.js';

process.env.PATH = dirname(tool('opa')) + delimiter + process.env.PATH;
const scratch = mkdtempSync(join(tmpdir(), 'folders-'));
after(() => rmSync(scratch, { recursive: true }));

function folderOf(files) {
  const folder = mkdtempSync(join(scratch, 'my policy '));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

async function start(t, entry) {
  const pep = await startPep({ holder: { policies: [entry] } });
  t.after(pep.stop);
  const token = await pep.token({ scope: entry.name });
  return { pep, search: (type, patient = A) => pep.get(`/${type}?patient=Patient/${patient.id}`, { token }) };
}

const REGO = `package linde.flags
default allow := false
allow if input.resource.type in data.lists.types
reasons contains "not_listed" if not allow
`;
const UNLESS_BLOCKED = 'package mine\nallow if not data.blocked';
const LISTS = { 'lists/data.json': '{"types": ["Observation"]}' };

async function assertDecides(t, path) {
  const { pep, search } = await start(t, { path, name: 'linde.flags' });
  const refused = await search('Consent');
  assertRefused(refused, 403, 'not_allowed');
  assert.match(JSON.stringify(pep.recordOf(refused)), /not_listed/);
  assert.doesNotMatch(JSON.stringify(pep.fhir.requests), /Consent/);
  assert.equal((await search('Observation')).status, 200);
}

test('a folder is compiled without its tests, and without broken or clashing files that it cannot read', async (t) => {
  const others = {
    'policy_test.rego': 'package linde.flags\nallow := true',
    'allowed.json': '{"resource": {"type": "Observation"}}',
    'refused.json': '{"resource": {"type": "Consent"}}',
    '.vscode/settings.json': '// JSON with comments',
    '._policy.rego': '\0\x05',
  };
  await assertDecides(t, folderOf({ 'policy.rego': Buffer.from(`\uFEFF${REGO}`, 'utf16le'), ...LISTS, ...others }));
});

test('a folder may be a mounted ConfigMap', async (t) => {
  const folder = folderOf({ '..2026/policy.rego': REGO, '..2026/data.yaml': 'lists: { types: [Observation] }' });
  symlinkSync('..2026', join(folder, '..data'));
  for (const name of ['policy.rego', 'data.yaml']) symlinkSync(`..data/${name}`, join(folder, name));
  await assertDecides(t, folder);
});

for (const entrypoints of [['linde/flags'], ['linde/flags/reasons', 'linde/flags/allow']]) {
  test(`a bundle with the entrypoints ${entrypoints}`, async (t) => {
    const cwd = folderOf({ 'policy.rego': REGO, ...LISTS });
    const flags = entrypoints.flatMap((entrypoint) => ['-e', entrypoint]);
    execFileSync(tool('opa'), ['build', '-t', 'wasm', ...flags, '-b', '.'], { cwd });
    await assertDecides(t, join(cwd, 'bundle.tar.gz'));
  });
}

test('a copy of each shipped policy loads, and a changed line counts', async (t) => {
  const policies = shippedPolicies().map((name) => {
    const path = folderOf({});
    cpSync(join(SHIPPED_FOLDER, name), path, { recursive: true });
    return { path, name };
  });
  const file = join(policies.find(({ name }) => name === 'bgz').path, 'policy.rego');
  writeFileSync(file, readFileSync(file, 'utf8').replace('allow if {', 'allow if {\nfhir.searched_type != "Flag"'));
  const pep = await startPep({ holder: { policies } });
  t.after(pep.stop);
  const status = async (scope, path) => (await pep.get(path, { token: await pep.token({ scope }) })).status;
  assert.equal(await status('bgz', '/Condition?patient=A'), 200);
  assert.equal(await status('bgz', '/Condition?patient=B'), 403);
  assert.equal(await status('bgz', '/Flag?patient=A'), 403);
  // Its manifest names a CapabilityStatement in the folder of another policy.
  const token = await pep.token({ scope: 'medicatieoverdracht_gf', patient_enrollment_identifier: `${BSN}|${A.bsn}` });
  assert.equal((await pep.get('/MedicationRequest?patient=A', { token })).status, 200);
});

test("a folder's own data.lib package is not mixed with the shipped one", async (t) => {
  const files = {
    'policy.rego': 'package mine\nallow if data.lib.mitz.consented',
    'mitz.rego': 'package lib.mitz\nconsented if input.resource.type == "Flag"',
  };
  const { search } = await start(t, { path: folderOf(files), name: 'mine' });
  assert.deepEqual([(await search('Flag')).status, (await search('Condition')).status], [200, 403]);
});

test('a holder without Mitz loads a policy that only could read its answer, and gives it false', async (t) => {
  const path = folderOf({ 'policy.rego': 'package mine\nallow if not true in input.context' });
  const pep = await preparePep({ holder: { policies: [{ path, name: 'mine' }] } });
  t.after(pep.stop);
  const file = join(pep.folder, 'holders/holder.yaml');
  writeFileSync(file, readFileSync(file, 'utf8').replace(/^mitz:\n.*\n/m, ''));
  const service = await startService(pep.config);
  const headers = { authorization: `Bearer ${await pep.token({ scope: 'mine' })}` };
  const { status } = await fetch(`${service.url}/fhir/Flag?patient=A`, { headers }).finally(() => service.stop());
  assert.deepEqual([status, pep.mitz.questions], [200, []]);
});

test('large constants and large data fit in memory', async (t) => {
  const types = JSON.stringify([...Array.from({ length: 20_000 }, (_, n) => `Type${n}`.padEnd(40)), 'Observation']);
  const rego = `${REGO}allow if input.resource.type == "${'x'.repeat(1_000_000)}"`;
  await assertDecides(t, folderOf({ 'policy.rego': rego, 'lists/data.json': `{"types": ${types}}` }));
});

test('a policy can decode a body at the limit', async () => {
  const rego = 'package big\nallow if endswith(json.unmarshal(base64.decode(input.body)).data, "end")';
  const folder = folderOf({ 'policy.rego': rego });
  const policy = await WasmPolicy.load('big', unpackBundle(await compileRego('big', folder), folder));
  const body = Buffer.from(JSON.stringify({ data: 'end'.padStart(64 * 1024 * 1024 - 11) })).toString('base64');
  assert.equal(policy.evaluate({ body }).allow, true);
});

for (const [input, condition] of [
  ['gf-scalar', 'startswith(input.action.fhir_rest.search_params.patient, "Patient/")'],
  [
    'knooppunt',
    'startswith(input.action.fhir_rest.search_params.patient[0][0], "Patient/"); input.subject.user.id != ""',
  ],
]) {
  test(`Rego for the input ${input} allows on that input only`, async (t) => {
    const path = folderOf({ 'policy.rego': `package theirs\nallow if { input.context.mitz_consent; ${condition} }` });
    const shaped = await start(t, { path, name: 'theirs', input });
    assert.equal((await shaped.search('Consent')).status, 200);
    assertRefused(await shaped.search('Consent', B), 403, 'not_allowed');
    assertRefused(await (await start(t, { path, name: 'theirs' })).search('Consent'), 403, 'not_allowed');
  });
}

test('Rego that cannot be used stops the start, with the place and the cause', async (t) => {
  const cases = [
    [
      { 'sub/policy.rego': 'package mine\n\nallow if x' },
      /holder\.yaml:\d+: policies\[0\]: opa cannot compile .*sub\/policy\.rego:3: .*unsafe/,
    ],
    [{ 'policy.rego': 'package other\nallow := true' }, /has no rule allow in a package mine/],
    [{ 'policy.rego': 'package mine\nallow if uuid.rfc4122("a") != ""' }, /cannot run: uuid\.rfc4122/],
    [{ 'policy.rego': UNLESS_BLOCKED, 'data.json': '{' }, /data\.json/],
    [{ 'policy.rego': UNLESS_BLOCKED, 'blocked.json': '["00000020"]' }, /blocked\.json/],
    [{ 'policy.rego': UNLESS_BLOCKED, 'a.json': '{"blocked": [1]}', 'b.yml': 'blocked: [2]' }, /b\.yml: .*a\.json/],
    [{ 'README.md': '' }, /holds no \.rego file/],
  ];
  for (const [files, expected] of cases)
    await assert.rejects(start(t, { path: folderOf(files), name: 'mine' }), expected);
});
