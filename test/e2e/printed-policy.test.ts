// Our pzp_gf against the Rego that the guide prints. That text is cut from the guide when the test runs.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { SHIPPED_FOLDER } from '../../src/config/shipped.js';
import { WasmPolicy } from '../../src/policy/wasm.js';
import { assertRefused, entriesOf, startPep } from '../support/pep.js';
import { A, B, BSN, findDirectives, findPatient } from '../support/records.js';
import { temporaryFolder } from './harness/server.js';
import { sharedFolder, tool } from './harness/tools.js';

const guide = readFileSync(join(sharedFolder, 'gf-authorization-0.3.0.txt'), 'utf8');
const [printed] = /^package pzp_gf$.*?^\}(?=\s+–TODO)/ms.exec(guide) ?? assert.fail('the guide prints no pzp_gf');
const ours = await WasmPolicy.load('pzp_gf', { wasm: readFileSync(join(SHIPPED_FOLDER, 'pzp_gf/policy.wasm')) });

function printedAllows(inputs) {
  const file = join(temporaryFolder('printed'), 'policy.rego');
  writeFileSync(file, printed);
  const query = '[allow | some one in input; allow := data.pzp_gf.allow with input as one]';
  const args = ['eval', '--format=raw', '--stdin-input', '--data', file, query];
  return JSON.parse(execFileSync(tool('opa'), args, { input: JSON.stringify(inputs), encoding: 'utf8' }));
}

/** Mostly the right value, so that many inputs are allowed, or one fact away from it. */
const mostly = (right, others) => fc.oneof({ weight: 6, arbitrary: right }, { weight: 1, arbitrary: others });

function parameter(right) {
  const near = [right.slice(0, -1), right.toUpperCase(), ` ${right}`, `${right},${right}`, right.split(/[|/]/).at(-1)];
  const prefix = right.replace(/[^|/]*$/, '');
  const value = fc.oneof(fc.constantFrom(right, prefix, prefix.slice(0, -1), ...near), fc.string({ unit: 'grapheme' }));
  return mostly(fc.constant([right]), fc.option(fc.array(value, { maxLength: 3 }), { nil: undefined }));
}

const requests = fc.record({
  type: mostly(fc.constantFrom('Patient', 'Consent'), fc.constantFrom('Observation', 'patient', undefined)),
  interaction: mostly(fc.constant('search-type'), fc.constantFrom('read', 'search-system', 'operation', undefined)),
  consent: mostly(fc.constant(true), fc.constantFrom(false, 'true', 1, null, undefined)),
  checked: fc.boolean(),
  params: fc.record({
    identifier: parameter(`${BSN}|${A.bsn}`),
    patient: parameter('Patient/A'),
    scope: parameter('http://terminology.hl7.org/CodeSystem/consentscope|treatment'),
    category: parameter('http://snomed.info/sct|129125009'),
    'category:not': fc.option(fc.array(fc.string(), { maxLength: 2 }), { nil: undefined }),
  }),
});

const inputOf = ({ type, interaction, consent, checked, params }, write) => ({
  resource: { type },
  action: {
    fhir_rest: {
      capability_checked: checked,
      interaction_type: interaction,
      search_params: Object.fromEntries(Object.entries(params).map(([name, list]) => [name, write(list)])),
    },
  },
  context: { mitz_consent: consent },
});
const asModel = (request) => inputOf(request, (list) => list);
const asStrings = (request) => inputOf(request, (list) => (list?.length === 1 ? list[0] : list));

const sample = fc.sample(requests, { seed: 7513, numRuns: 5000 });

test("on the guide's model, pzp_gf decides as the printed policy does on single strings", () => {
  const expected = printedAllows(sample.map(asStrings));
  assert.equal(expected.length, sample.length);
  sample.forEach((request, index) => {
    assert.equal(ours.evaluate(asModel(request)).allow, expected[index], JSON.stringify(request));
  });
  for (const type of ['Patient', 'Consent']) {
    for (const allow of [true, false]) {
      const count = sample.filter((request, index) => request.type === type && expected[index] === allow).length;
      assert.ok(count > 500, `only ${count} inputs for ${type} give ${allow}`);
    }
  }
});

test("the printed policy denies everything on the guide's own model", () => {
  assert.deepEqual(new Set(printedAllows(sample.map(asModel))), new Set([false]));
});

test('the printed policy runs unedited with input: gf-scalar', async (t) => {
  process.env.PATH = dirname(tool('opa')) + delimiter + process.env.PATH;
  const pep = await startPep({
    holder: { policies: [{ path: '../printed', name: 'pzp_gf', input: 'gf-scalar' }] },
    files: { 'printed/policy.rego': printed },
  });
  t.after(() => pep.stop());

  assert.deepEqual(entriesOf((await pep.get(findPatient(A.bsn))).body), ['Patient/A']);
  assert.deepEqual(entriesOf((await pep.get(findDirectives(A.id))).body), ['Consent/consent-a']);

  pep.reset();
  for (const path of [findPatient(B.bsn), findDirectives(B.id), `${findDirectives(A.id)}&scope=research`]) {
    assertRefused(await pep.get(path), 403, 'not_allowed');
  }
  assertRefused(await pep.get(`${findPatient(A.bsn)}&_revinclude=*`), 403, 'parameter_not_permitted');
  assert.deepEqual(pep.fhir.forwarded(), []);
});
