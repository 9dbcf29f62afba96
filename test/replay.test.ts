import assert from 'node:assert/strict';
import { appendFileSync, cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { runCli } from './support/cli.js';
import { consent, data, deny, grant, permit } from './support/consents.js';
import { fixturePolicy, LOOSEST, preparePep, startPep } from './support/pep.js';
import { A, B, findDirectives, findPatient, observation } from './support/records.js';

const ALLOW_ALL = fixturePolicy('allow_all');
const PZP = { use: 'pzp_gf' };
const idOf = (response) => response.headers['x-request-id'];
const batch = (...urls) => ({
  resourceType: 'Bundle',
  type: 'batch',
  entry: urls.map((url) => ({ request: { method: 'GET', url: url.slice(1) } })),
});

async function started(t, holder = {}, start = startPep) {
  const pep = await start({ holder });
  t.after(pep.stop);
  const folder = join(pep.folder, 'audit');
  const logged = () => readdirSync(folder).map((name) => name.endsWith('.jsonl') && readFileSync(join(folder, name)));
  /** With these changes to the holder's file. Every replay must leave Mitz, the server's data and the log alone. */
  const replay = async (changes = {}, ...args) => {
    pep.writeHolder({ ...holder, ...changes });
    pep.reset();
    const before = logged();
    const { status, stdout, stderr } = await runCli('replay', '--config', pep.config, '--json', ...args);
    const writes = pep.fhir.requests.filter(({ method, url }) => method !== 'GET' && !url.includes('/_search'));
    assert.deepEqual([pep.mitz.questions, writes, logged()], [[], [], before]);
    return { status, stderr, ...JSON.parse(stdout || '{}') };
  };
  return { ...pep, replay };
}

test('replay lists what another configuration decides otherwise, entry by entry, and counts it per policy', async (t) => {
  const pep = await started(t);
  const allowed = await pep.get(findPatient(A.bsn));
  const refused = await pep.get(findDirectives(B.id));
  const outside = await pep.get('/Observation/obs-a');
  const bundle = await pep.send('POST', '', { body: batch(findDirectives(B.id), findDirectives(A.id)) });
  await pep.get(`${findPatient(A.bsn)}&_revinclude=*`);
  await pep.get('/Patient?_count=many');
  await pep.get('/metadata', { token: null });
  await pep.service.stop();
  const same = await pep.replay();
  assert.deepEqual([same.status, same.changed, same.unchanged, same.not_replayed], [0, [], 8, {}]);

  const wider = await pep.replay({ policies: [PZP, ALLOW_ALL] });
  assert.deepEqual(
    wider.changed.map(({ request_id, entry }) => [request_id, entry]),
    [refused, outside, bundle].map((response) => [idOf(response), response === bundle ? 1 : undefined]),
  );
  assert.deepEqual(
    [wider.status, wider.changed[0].old, wider.changed[0].new, wider.policies],
    [
      1,
      { decision: 'deny', code: 'not_allowed', reasons: ['pzp_gf: consent_missing'] },
      { decision: 'allow', reasons: ['allow_all: allows'] },
      { allow_all: { now_allowed: 3, now_refused: 0 } },
    ],
  );
  const narrower = await pep.replay({ policies: [{ use: 'bgz' }] });
  assert.deepEqual(narrower.policies, { pzp_gf: { now_allowed: 0, now_refused: 2 } });
  const { stdout } = await runCli('replay', '--config', pep.config);
  assert.match(stdout, new RegExp(`^${idOf(allowed)} .*\n  was allow .*\n  now deny not_qualified`));

  assert.deepEqual((await pep.replay({}, '--to', '2020-01-01')).unchanged, 0);
  assert.equal((await pep.replay({}, '--from', 'yesterday')).status, 2);
  const [file] = readdirSync(join(pep.folder, 'audit')).filter((name) => name.endsWith('.jsonl'));
  appendFileSync(join(pep.folder, 'audit', file), '{"edited":true}\n');
  const damaged = await pep.replay();
  assert.deepEqual([damaged.status, /damaged/.test(damaged.stderr)], [2, true]);
});

test('replay names who asked, and counts the changes per organisation', async (t) => {
  const pep = await started(t);
  const north = { subject_organization_id: '00000001', subject_organization: 'Noord', subject_role: '01.015' };
  const south = { subject_organization_id: '00000002', subject_organization: 'Zuid\nUnchanged: 9' };
  for (const [claims, bsn] of [
    [{ ...north, subject_id: '1', subject_name: 'A. Bos' }, A.bsn],
    [{ ...north, subject_id: '2' }, A.bsn],
    [{ ...south, subject_id: '3' }, A.bsn],
    [{ subject_organization_id: '00000003' }, B.bsn],
  ]) {
    await pep.get(findPatient(bsn), { token: await pep.token({ scope: 'pzp_gf', ...claims }) });
  }
  const { changed } = await pep.replay({ policies: [{ use: 'bgz' }] });
  assert.deepEqual(
    changed.map(({ subject }) => subject.subject_id),
    ['1', '2', '3'],
  );
  const { stdout } = await runCli('replay', '--config', pep.config);
  assert.match(stdout, /^ {2}asked by A\. Bos, user 1, role 01\.015, Noord \(URA 00000001\)$/m);
  assert.deepEqual(stdout.slice(stdout.indexOf('Organisations')).split('\n').slice(0, 4), [
    'Organisations affected: 2',
    '  Noord (URA 00000001): 0 now allowed, 2 now refused',
    '  Zuid\uFFFDUnchanged: 9 (URA 00000002): 0 now allowed, 1 now refused',
    'Unchanged: 1',
  ]);
});

test('what cannot be rebuilt or needs an unrecorded answer of Mitz is counted apart', async (t) => {
  const pep = await started(t, { policies: [ALLOW_ALL] });
  const body = observation('obs-a', A.id);
  await pep.get('/Observation/obs-a');
  await pep.send('PUT', '/Observation/obs-a', { body });
  await pep.get('/Observation/obs-a', { token: null });
  const form = { 'content-type': 'application/x-www-form-urlencoded' };
  await pep.send('POST', '/Observation/_search', { headers: form, body: `patient=A&code=${'1'.repeat(9000)}` });
  await pep.send('PUT', '/Observation/obs-a', { body, token: await pep.token({ scope: 'other' }) });
  const always = { body_missing: 1, no_caller: 1, cut: 1 };
  const counts = async (changes) => {
    const { status, unchanged, not_replayed } = await pep.replay(changes);
    return [status, unchanged, not_replayed];
  };
  assert.deepEqual(await counts(), [0, 2, always]);
  assert.deepEqual(await counts({ policies: [LOOSEST] }), [0, 1, { ...always, mitz_not_recorded: 1 }]);
  const echo = fixturePolicy('echo', { mode: 'require' });
  assert.deepEqual(await counts({ policies: [ALLOW_ALL, echo] }), [0, 1, { ...always, input_missing: 1 }]);
  assert.deepEqual(await counts({ public_url: 'https://other.example/fhir' }), [0, 0, { unknown_holder: 5 }]);
  pep.fhir.stop();
  assert.deepEqual(await counts(), [0, 1, { ...always, lookup_failed: 1 }]);
});

test('a refusal of the release stage, a purpose and a grant that has ended are no change', async (t) => {
  const policies = [LOOSEST, PZP, { use: 'eoverdracht_sender' }];
  const pep = await started(t, { policies, restrictions: { consents: true } });
  const granted = grant('grant', A.id, 'eoverdracht', ['Observation/other']);
  pep.fhir.put(observation('other', A.id));
  pep.fhir.put(granted);
  pep.fhir.put(consent('no', A.id, permit({}, deny(data('instance', 'Observation/obs-a')))));
  const statuses = [
    await pep.get('/Observation/obs-a'),
    await pep.get(findPatient(A.bsn), { token: await pep.token({ scope: 'pzp_gf', purpose_of_use: 'HRESCH' }) }),
    await pep.get('/Observation/other', { token: await pep.token({ scope: 'eoverdracht_sender' }) }),
  ].map(({ status }) => status);
  assert.deepEqual(statuses, [403, 403, 200]);
  pep.fhir.put({ ...granted, status: 'inactive' });
  const { status, unchanged, not_replayed } = await pep.replay();
  assert.deepEqual([status, unchanged, not_replayed], [0, 2, { records_changed: 1 }]);
});

test('a resource that was edited or deleted since is not taken for a change of policy', async (t) => {
  const pep = await started(t, { policies: [{ use: 'bgz' }] });
  const token = await pep.token({ scope: 'bgz' });
  pep.fhir.put(observation('gone', A.id));
  for (const id of ['obs-a', 'gone']) assert.equal((await pep.get(`/Observation/${id}`, { token })).status, 200);
  pep.fhir.put(observation('obs-a', A.id, { code: { text: 'other' }, meta: { lastUpdated: '2999-01-01T00:00:00Z' } }));
  await fetch(`${pep.fhir.url}/Observation/gone`, { method: 'DELETE' });
  const { status, unchanged, not_replayed } = await pep.replay({ restrictions: { consents: true } });
  assert.deepEqual([status, unchanged, not_replayed], [0, 0, { records_changed: 2 }]);
});

test('the records of the released version are replayed', async (t) => {
  const pep = await started(t, { policies: [{ use: 'bgz' }] }, preparePep);
  cpSync(join(import.meta.dirname, 'fixtures/audit-v1'), join(pep.folder, 'audit'), { recursive: true });
  const { status, changed, unchanged, not_replayed } = await pep.replay();
  assert.deepEqual(
    [status, changed.map(({ request_id, entry }) => [request_id.slice(0, 8), entry]), unchanged, not_replayed],
    [
      1,
      [
        ['e6cc70d6', undefined],
        ['f3b227c1', 1],
        ['f3b227c1', 2],
      ],
      1,
      { body_missing: 1 },
    ],
  );
});
