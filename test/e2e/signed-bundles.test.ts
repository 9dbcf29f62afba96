// `signed_by`, on bundles that the real opa signs.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { createTar } from 'nanotar';
import { filesOf } from '../../src/config/bundle.js';
import { assertRefused, startPep } from '../support/pep.js';
import { temporaryFolder } from './harness/server.js';
import { tool } from './harness/tools.js';

const SOURCES = {
  'policy.rego': 'package own\nallow if input.resource.type in data.types',
  'more/data.yaml': 'limit: 1.50',
  // What a round trip through JSON.parse would change: numbers, escapes and the order of keys.
  'data.json': `{"types": ["Flag"], "n": [1.50, 1E3, -0, 12345678901234567890, null, true], "10": {}, "9": [],
    "😀": "<&>\\u2028\\u007f\\b\\u0001\\"1\\\\", "\\uff5e": "n1", "__proto__": 1}`,
};

/** Tar has two ways to hold a name that does not fit its header. */
const LONG_NAMES = { [`${'long-'.repeat(25)}/name.rego`]: 'package other', 'näme.rego': 'package other' };

function keyPair(type: 'rsa' | 'ec') {
  const { publicKey, privateKey } =
    type === 'rsa'
      ? generateKeyPairSync(type, { modulusLength: 2048 })
      : generateKeyPairSync(type, { namedCurve: 'P-256' });
  return {
    public: publicKey.export({ type: 'spki', format: 'pem' }).toString(),
    private: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}

function build(algorithm?: string, key = '', more = {}) {
  const cwd = temporaryFolder('signed');
  for (const [name, text] of Object.entries({ ...SOURCES, ...more, key })) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  const signing = algorithm ? ['--signing-alg', algorithm, '--signing-key', 'key'] : [];
  execFileSync(tool('opa'), ['build', '-t', 'wasm', '-e', 'own/allow', '-b', '.', ...signing], { cwd });
  return readFileSync(join(cwd, 'bundle.tar.gz'));
}

const start = (bundle, key, entry = {}) =>
  startPep({
    holder: { policies: [{ path: '../own.tar.gz', name: 'own', signed_by: '../public.pem', ...entry }] },
    files: { 'own.tar.gz': bundle, 'public.pem': key },
  });

async function assertDecides(pep) {
  const token = await pep.token({ scope: 'own' });
  assert.equal((await pep.get('/Flag?patient=A', { token })).status, 200);
  assertRefused(await pep.get('/Condition?patient=A', { token }), 403, 'not_allowed');
}

const [rsa, ec] = [keyPair('rsa'), keyPair('ec')];
const signed = build('ES256', ec.private);
const files = filesOf(signed, 'signed');
const packed = (entries) => gzipSync(createTar([...entries].map(([name, data]) => ({ name, data }))));
const replacing = (name, change) => packed(new Map(files).set(name, Buffer.from(change(files.get(name)))));
const without = (name) => packed([...files].filter(([other]) => other !== name));
const widened = replacing('data.json', (data) => data.toString().replace('"Flag"', '"Flag","Condition"'));

for (const [algorithm, key] of [
  ['RS256', rsa],
  ['PS512', rsa],
  ['ES256', ec],
] as const) {
  test(`a bundle signed with ${algorithm} loads`, async (t) => {
    const pep = await start(build(algorithm, key.private, LONG_NAMES), key.public);
    t.after(pep.stop);
    await assertDecides(pep);
  });
}

test('anything but the signed files stops the start, with the cause', async () => {
  const cases = [
    [widened, /data\.json was altered/],
    [replacing('data.json', (data) => data.toString().replace('1.50', '1.5')), /data\.json was altered/],
    [replacing('data.json', () => '{'), /data\.json was altered/],
    [replacing('policy.wasm', (wasm) => Buffer.concat([wasm, Buffer.from([0, 1, 0])])), /policy\.wasm was altered/],
    [replacing('policy.rego', (rego) => `${rego}\n`), /policy\.rego was altered/],
    [replacing('extra.rego', () => 'package extra'), /extra\.rego was added/],
    [packed([...files, ['./data.json', '{}']]), /holds data\.json twice/],
    [without('data.json'), /data\.json was removed/],
    [replacing('.signatures.json', () => '{"signatures": []}'), /exactly one signature/],
    [build(), /is not signed\./],
    [build('ES256', keyPair('ec').private), /not signed by the key in signed_by/],
    [build('HS256', ec.public), /not signed by the key in signed_by/],
  ];
  for (const [bundle, cause] of cases) await assert.rejects(start(bundle, ec.public), cause);
  await assert.rejects(start(signed, ec.private), /holds no PUBLIC KEY/);
  await assert.rejects(start(signed, ec.public, { path: '.' }), /only a bundle has a signature/);
  await assert.rejects(start(signed, ec.public, { use: 'bgz', path: undefined, name: undefined }), /are not signed/);
});

test('a reload with an altered bundle is refused, and the signed one stays in force', async (t) => {
  const pep = await start(packed(files), ec.public);
  t.after(pep.stop);
  pep.write('own.tar.gz', widened);
  assert.equal(await pep.service.reload(), false);
  await assertDecides(pep);
});
