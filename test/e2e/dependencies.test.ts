// What we work out from a policy's Wasm, against what `opa deps` works out from its Rego.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { unpackBundle } from '../../src/config/bundle.js';
import { compileRego } from '../../src/config/compile.js';
import { SHIPPED_FOLDER, shippedPolicies } from '../../src/config/shipped.js';
import { WasmPolicy } from '../../src/policy/wasm.js';
import { temporaryFolder } from './harness/server.js';
import { tool } from './harness/tools.js';

const PARTS = [
  'context.mitz_consent',
  'context.patient_id',
  'context.patient_bsn',
  'context.local_consent',
  'resource.consents',
  'resource.properties',
  'action.request.body',
  'subject.properties.subject_facility_type',
];
const readBy = (policy) => PARTS.filter((part) => policy.input.canRead(...part.split('.')));

function readAccordingToOpa(name, ...sources) {
  const args = [
    'deps',
    '--format=json',
    ...sources.flatMap((source) => ['--data', source]),
    `data.${name}.allow; data.${name}.reasons`,
  ];
  const { base } = JSON.parse(execFileSync(tool('opa'), args, { encoding: 'utf8' }));
  const paths = (base ?? []).map((terms) => `${terms.map(({ value }) => value).join('.')}.`);
  return PARTS.filter((part) =>
    paths.some((path) => path.startsWith(`input.${part}.`) || `input.${part}.`.startsWith(path)),
  );
}

async function compiled(rego) {
  const folder = temporaryFolder('reads');
  writeFileSync(join(folder, 'policy.rego'), `package p\n${rego}`);
  return { folder, ...unpackBundle(await compileRego('p', folder, tool('opa')), folder) };
}

test('each shipped policy reads exactly what opa deps says', async () => {
  for (const name of shippedPolicies()) {
    const folder = join(SHIPPED_FOLDER, name);
    const policy = await WasmPolicy.load(name, { wasm: readFileSync(join(folder, 'policy.wasm')) });
    assert.deepEqual(
      readBy(policy),
      readAccordingToOpa(name, join(SHIPPED_FOLDER, 'lib'), join(folder, 'policy.rego')),
      name,
    );
  }
});

for (const [rego, scopes] of [
  [
    '# input.context.local_consent\nallow if input.resource.type == "input.context.local_consent mitz_consent body"',
    [],
  ],
  [
    'allow if input.context.local_consent["patient-privacy"] != input.context.local_consent.other',
    ['other', 'patient-privacy'],
  ],
  ['import input.context.local_consent as said\nallow if not said.research', ['research']],
  ['allow if input.context.local_consent[input.resource.type]', 'all'],
  ['allow if "deny" in input.context.local_consent', 'all'],
  ['allow if input.context[input.resource.type]', 'all'],
  ['allow if $"{input.context.patient_bsn}" == input.action.request.body', []],
  ['allow if count(input) > 1', 'all'],
]) {
  test(`what is read by ${JSON.stringify(rego)}`, async () => {
    const { folder, wasm } = await compiled(rego);
    const policy = await WasmPolicy.load('p', { wasm });
    assert.deepEqual(readBy(policy), readAccordingToOpa('p', folder));
    assert.deepEqual(policy.input.membersOf('context', 'local_consent'), scopes);
  });
}

test('object.get with literal keys reads only that member, where opa deps gives the whole object', async () => {
  const context = PARTS.filter((part) => part.startsWith('context.'));
  for (const [condition, parts] of [
    ['object.get(input.context, "patient_id", "")', ['context.patient_id']],
    ['object.get(input, ["context", "patient_id"], {"a": [1]})', ['context.patient_id']],
    ['object.get(input, ["context"], {}).mitz_consent', ['context.mitz_consent']],
    ['object.get(input.resource, "type", input.context)', context],
    ['object.get(input.context, [], 1)', context],
    ['object.get(input.context, input.resource.type, 1)', context],
    ['object.get(input.context, [input.resource.type, "a"], 1)', context],
  ]) {
    assert.deepEqual(readBy(await WasmPolicy.load('p', await compiled(`allow if ${condition}`))), parts, condition);
  }
});

test('a module whose functions have no names is taken to read everything', async () => {
  const { wasm } = await compiled('allow if input.resource.type == "Flag"');
  assert.deepEqual(readBy(await WasmPolicy.load('p', { wasm })), []);
  wasm.write('none', wasm.lastIndexOf('\x04name') + 1);
  assert.deepEqual(readBy(await WasmPolicy.load('p', { wasm })), PARTS);
});
