// Promise 1: through HTTP, with a cold and with a warm cache, a holder's policy gives what `opa eval` gives on the true
// input. That input is written out here from what the test set up, without the product's code.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import { fixturePolicy, HOLDER_URA, startPep } from '../support/pep.js';
import { observation, patient, URA } from '../support/records.js';
import { generatedPolicies, PROBES } from './harness/probes.js';
import { temporaryFolder } from './harness/server.js';
import { tool } from './harness/tools.js';

process.env.PATH = dirname(tool('opa')) + delimiter + process.env.PATH;
const CALLER_URA = '00000020';

/** `claim` is whose BSN the token's claim `ward_patient` holds. A `status` makes it an update, and `large` one over 1 MiB. */
const CASES = [
  { kind: 'search', mitz: true, claim: 'own' },
  { kind: 'search', mitz: false, claim: 'other', objects: true },
  { kind: 'search', mitz: false, claim: 'own', blocked: true },
  { kind: 'search', mitz: true, objects: true },
  { kind: 'read', mitz: true, claim: 'other', granted: true, blocked: true },
  { kind: 'read', mitz: false, claim: 'own', granted: true, objects: true },
  { kind: 'read', mitz: false },
  { kind: 'update', mitz: true, claim: 'own', status: 'amended' },
  { kind: 'update', mitz: false, status: 'cancelled', granted: true },
];
const LARGE = { kind: 'update', mitz: true, status: 'amended', large: true };

/** Numbers that pass the BSN's check of eleven. */
const bsns = (function* () {
  for (let number = 999_000_000; ; number++) {
    const weighted = [...String(number)].map((digit, at) => Number(digit) * (at < 8 ? 9 - at : -1));
    if (weighted.reduce((sum, one) => sum + one) % 11 === 0) yield String(number);
  }
})();

const organization = (value) => ({ identifier: { system: URA, value } });
const consent = (id, code, type, more = {}) => ({
  resourceType: 'Consent',
  id: `${code}-${id}`,
  status: 'active',
  scope: { coding: [{ code }] },
  patient: { reference: `Patient/${id}` },
  organization: [organization(HOLDER_URA)],
  provision: {
    type,
    actor: [{ reference: organization(CALLER_URA) }],
    action: [{ coding: [{ code: 'access' }] }],
    ...more,
  },
});

/** A patient whom the proxy has never seen, with their records, the request, and the true input. */
function stage({ kind, mitz, claim, granted, objects, blocked, status, large }) {
  const bsn = bsns.next().value;
  const id = `p${bsn}`;
  const data = [{ meaning: 'instance', reference: { reference: `Observation/${id}` } }];
  const records = [
    patient(id, bsn),
    observation(id, id),
    ...(granted ? [consent(id, 'eoverdracht', 'permit', { data })] : []),
    ...(objects ? [consent(id, 'patient-privacy', 'deny')] : []),
  ];
  const claims = {
    ward_patient: { own: bsn, other: '999990019' }[claim],
    team: blocked ? 'red' : 'blue',
    mitz_says: mitz,
  };
  const body = status && JSON.stringify(observation(id, id, { status, valueString: 'x'.repeat(large ? 2 ** 20 : 1) }));
  const method = body ? 'PUT' : 'GET';
  const input = {
    subject: { properties: claims },
    resource: {
      type: 'Observation',
      consents: granted ? [{ scope: 'eoverdracht' }] : [],
      properties: {
        stored: kind === 'search' ? undefined : { status: ['final'] },
        new: status && { status: [status] },
      },
    },
    action: { name: kind, request: { method, body: body && btoa(body) } },
    context: {
      patient_id: id,
      patient_bsn: bsn,
      mitz_consent: mitz,
      local_consent: objects ? { 'patient-privacy': 'deny' } : {},
    },
  };
  const path = kind === 'search' ? `/Observation?patient=Patient/${id}` : `/Observation/${id}`;
  return { id, bsn, mitz, records, claims, method, path, body, input };
}

function write({ rego, files = {}, build }, name) {
  const folder = temporaryFolder('probe');
  for (const [file, text] of Object.entries({ 'policy.rego': `package ${name}\n${rego}`, ...files })) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), text);
  }
  if (!build) return { folder, path: folder };
  const path = join(temporaryFolder('bundle'), 'own.tar.gz');
  execFileSync(tool('opa'), ['build', '-t', 'wasm', '-e', `${name}/allow`, ...build, '-o', path, '.'], { cwd: folder });
  return { folder, path };
}

function opaAllows(folder, name, inputs) {
  const query = `[allows | some one in input; allows := [1 | data.${name}.allow == true with input as one] == [1]]`;
  const args = ['eval', '--format=raw', '--stdin-input', '--data', folder, query];
  return JSON.parse(execFileSync(tool('opa'), args, { input: JSON.stringify(inputs), encoding: 'utf8' }));
}

/** Runs each policy as a subtest, and gives what opa answered. */
async function compare(t, probes) {
  const written = probes.map((probe, index) => ({ ...probe, name: `p${index}`, ...write(probe, `p${index}`) }));
  const policies = [fixturePolicy('allow_all'), ...written.map(({ path, name }) => ({ path, name }))];
  const pep = await startPep({ holder: { policies }, records: [] });
  t.after(pep.stop);
  const warming = await pep.token({ scope: 'allow_all' });
  const answers = [];
  for (const { title, rego, folder, name, readsBody, mitzMatters } of written) {
    await t.test(title, async () => {
      const scenes = (readsBody ? [...CASES, LARGE] : CASES).map(stage);
      const flipped = scenes.map(({ input }) => ({
        ...input,
        context: { ...input.context, mitz_consent: !input.context.mitz_consent },
      }));
      const expected = opaAllows(
        folder,
        name,
        scenes.map(({ input }) => input),
      );
      const otherwise = mitzMatters ? expected.map((allow) => !allow) : opaAllows(folder, name, flipped);
      answers.push(expected);
      for (const [index, { id, mitz, records, claims, method, path, body }] of scenes.entries()) {
        const token = await pep.token({ scope: name, ...claims });
        pep.mitz.decide = () => (mitz ? 'Permit' : 'Deny');
        for (const cache of ['cold', 'warm']) {
          for (const record of records) pep.fhir.put(record);
          if (cache === 'warm')
            assert.equal((await pep.get(`/Observation?patient=${id}`, { token: warming })).status, 200);
          pep.reset();
          const { status } = await pep.send(method, path, { token, body });
          const where = `case ${index}, ${cache} cache:\n${rego}`;
          assert.equal(status, expected[index] ? 200 : 403, where);
          assert.equal(pep.mitz.questions.length, Number(expected[index] !== otherwise[index]), `Mitz, ${where}`);
          // A read is fetched to find its patient. A search or an update must not reach the server.
          const sent = pep.fhir.requests.filter((seen) => seen.method === 'PUT' || seen.path === '/Observation');
          if (!expected[index]) assert.deepEqual(sent, [], where);
        }
      }
    });
  }
  return answers;
}

test('policies that were written to probe the promise', async (t) => {
  const answers = await compare(t, PROBES);
  const oneSided = PROBES.filter((_, index) => new Set(answers[index]).size !== 2).map(({ title }) => title);
  assert.deepEqual(oneSided, [], 'each probe both allows and denies');
});

test('generated policies', async (t) => {
  const answers = (await compare(t, generatedPolicies(Number(process.env.RUNS ?? 24)))).flat();
  const share = answers.filter(Boolean).length / answers.length;
  assert.ok(share > 0.2 && share < 0.8, `a share of ${share} is allowed`);
});
