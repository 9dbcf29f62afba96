// `use: capability`: a holder serves a standard from its CapabilityStatement alone.

import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { loadAll } from '../src/runtime.js';
import { runCli } from './support/cli.js';
import { assertRefused, entriesOf, LAB2ZORG, preparePep, startPep } from './support/pep.js';
import { RECORDS } from './support/records.js';

const PLANS_URL = 'https://standards.example/CapabilityStatement/plans';
const interaction = ['search-type', 'read', 'vread', 'create', 'update', 'delete'].map((code) => ({ code }));
const plans = {
  resourceType: 'CapabilityStatement',
  url: PLANS_URL,
  rest: [
    {
      mode: 'server',
      resource: [
        { type: 'CarePlan', interaction },
        { type: 'Goal', interaction: [{ code: 'create' }] },
        { type: 'Patient', operation: [{ name: 'everything' }] },
      ],
    },
  ],
};
const plan = { resourceType: 'CarePlan', id: 'plan', subject: { reference: 'Patient/A' } };
const lab = { use: 'capability', name: 'lab2zorg', capability_statements: [LAB2ZORG], mitz: { category: 'GGC012' } };

const pep = await startPep({
  holder: { policies: [lab, { use: 'capability', name: 'care_plans', capability_statements: ['../plans.json'] }] },
  files: { 'plans.json': JSON.stringify(plans) },
  records: [...RECORDS, plan],
});
after(pep.stop);
beforeEach(pep.reset);

const planner = await pep.token({ scope: undefined, client_qualifications: [PLANS_URL] });

test('each statement serves its own callers, under its own name and category', async () => {
  const token = await pep.token({ scope: 'lab2zorg' });
  assert.deepEqual(entriesOf((await pep.get('/Observation?patient=A', { token })).body), ['Observation/obs-a']);
  const read = await pep.get('/CarePlan/plan/_history/1', { token: planner });
  assert.equal(read.body.id, 'plan');
  assert.match(JSON.stringify(pep.recordOf(read)), /"care_plans"/);
  assert.deepEqual(
    pep.mitz.questions.map(({ category }) => category),
    ['GGC012', 'GGC002'],
  );
  pep.reset();
  assertRefused(await pep.get('/CarePlan?patient=A', { token }), 403, 'not_allowed');
  assertRefused(await pep.get('/Observation?patient=A', { token: planner }), 403, 'not_allowed');
  assertRefused(await pep.get('/Patient/A', { token: await pep.token({ scope: 'capability' }) }), 403, 'not_qualified');
  assert.deepEqual(pep.fhir.requests, []);
});

test('the writes and operations that a statement lists stay closed', async () => {
  for (const [method, path, body] of [
    ['POST', '/CarePlan', plan],
    ['PUT', '/CarePlan/plan', plan],
    ['DELETE', '/CarePlan/plan'],
    ['GET', '/Patient/A/$everything'],
  ]) {
    assertRefused(await pep.send(method, path, { token: planner, body }), 403, 'not_allowed');
  }
  assert.deepEqual(pep.fhir.requests, []);
});

test('check prints the whole types that each statement opens', async () => {
  const { stdout } = await runCli('check', '--config', pep.config);
  assert.match(stdout, /^ {2}care_plans opens in full, with consent for GGC002: CarePlan$/m);
  assert.match(
    stdout,
    /lab2zorg opens .*GGC012: Observation, Organization, Patient, Specimen, _include=Observation:has/,
  );
});

test('it needs a statement and a name of its own, and no other shipped policy takes a name', async (t) => {
  const prepared = await preparePep();
  t.after(prepared.stop);
  for (const [policies, problem] of [
    [[{ use: 'capability', name: 'a' }], /Add capability_statements/],
    [[lab, lab], /lab2zorg/],
    [[{ use: 'bgz' }, { ...lab, name: 'bgz' }], /bgz/],
    [[{ use: 'bgz', name: 'a' }], /cannot be renamed/],
  ]) {
    prepared.writeHolder({ policies });
    await assert.rejects(loadAll(prepared.config), problem);
  }
});
