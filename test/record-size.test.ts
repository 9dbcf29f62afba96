import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { after, beforeEach, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { AuditLog } from '../src/audit/log/audit-log.js';
import { conclude } from '../src/pipeline/conclude.js';
import { outcomeOf } from '../src/pipeline/record.js';
import { cutText, fitAccesses } from '../src/pipeline/record-size.js';
import { runCli } from './support/cli.js';
import { assertRefused, LOOSEST, preparePep, startPep } from './support/pep.js';
import { A } from './support/records.js';

const pep = await startPep({ holder: { name: 'Huisartsenpraktijk De Linde', policies: [LOOSEST, { use: 'pzp_gf' }] } });
after(pep.stop);
beforeEach(pep.reset);

const sizeOf = (value) => Buffer.byteLength(JSON.stringify(value));
const many = (length, make) => Array.from({ length }, (_, index) => make(index));
const SEARCH = `/Observation?patient=Patient/${A.id}`;

async function batchOf(requests, scope = 'pzp_gf') {
  const bundle = { resourceType: 'Bundle', type: 'batch', entry: requests.map((request) => ({ request })) };
  const body = gzipSync(JSON.stringify(bundle));
  const token = await pep.token({ scope });
  const response = await pep.send('POST', '', { body, token, headers: { 'Content-Encoding': 'gzip' } });
  assert.equal(response.status, 200);
  return pep.recordOf(response);
}

test('a long URL without a valid token leaves a record under 1.5 KB', async () => {
  const headers = { traceparent: `00-${'1'.repeat(32)}-${'1'.repeat(16)}-01` };
  for (const [path, token] of [
    [`${SEARCH}&code=${'a'.repeat(8000)}`, null],
    [`${SEARCH}&code=${'\\'.repeat(8000)}`, 'not.a.token'],
    [`/metadata?_format=${'a'.repeat(8000)}`, null],
    [`https://fhir.example/${'a'.repeat(20_000)}`, null],
  ]) {
    const record = pep.recordOf(await pep.get(path, { token, headers }));
    assert.ok(sizeOf(record) < 1500, `${sizeOf(record)} bytes`);
    assert.match(record.request.url, /^\/.{50,}…$/);
  }
});

test('a URL within the limit is whole, and explain does not decide on one that was cut', async () => {
  const url = `/Observation?patient=Patient%2F${A.id}&code=${'a'.repeat(8000)}`;
  assert.equal(pep.recordOf(await pep.get(url)).request.url, url);
  const response = await pep.send('POST', '/Observation/_search', {
    body: `patient=${A.id}&code=${'a'.repeat(9000)}`,
    headers: { 'Content-Type': 'application/x-www-form-urlencoded' },
  });
  const { request, request_id } = pep.recordOf(response);
  assert.match(request.url, /^.{8192}…$/);
  const { stdout } = await runCli('explain', '--config', pep.config, '--request-id', request_id);
  assert.match(stdout, /No policy input can be rebuilt/);
  assert.doesNotMatch(stdout, /today/);
});

test('a batch of 4,200 long URLs leaves a record under 3 MB, with the patient of each', async () => {
  const record = await batchOf(many(4200, () => ({ method: 'GET', url: `${SEARCH}&code=${'a'.repeat(8000)}` })));
  assert.ok(sizeOf(record) < 3_000_000, `${sizeOf(record)} bytes`);
  assert.equal(record.entries.length, 4200);
  for (const { request, patient, code } of record.entries)
    assert.deepEqual([request.url.at(-1), patient.id, code], ['…', A.id, 'not_allowed']);
});

test('an entry cannot fake a cut, nor fill the record by its method', async () => {
  const fake = { method: 'GET', url: 'No/such/path/…' };
  const record = await batchOf([fake, { method: 'X'.repeat(3_000_000), url: 'Patient/A' }]);
  assert.equal(record.entries[0].request.url, '/No/such/path/%E2%80%A6');
  assert.ok(sizeOf(record) < 20_000);
});

test('many or long claims do not push out who asked', async () => {
  const claims = Object.fromEntries(many(900, (index) => [`client_${index}`, 'abcdef']));
  const token = await pep.token({ ...claims, client_note: 'a'.repeat(2000) });
  const [usual, { subject }] = [pep.recordOf(await pep.get(SEARCH)), pep.recordOf(await pep.get(SEARCH, { token }))];
  assert.ok(sizeOf(subject) < 17_000 && subject['…'] > 0);
  for (const name of ['subject_id', 'subject_role', 'subject_organization_id', 'client_qualifications'])
    assert.deepEqual(subject[name], usual.subject[name]);
});

test('long lists are shortened and counted, but not what was released', () => {
  const policy = (name, allow, reasons) => ({ name, hash: 'f'.repeat(64), mode: 'allow', allow, reasons });
  const access = (count) => ({
    request: { method: 'GET', url: `/${'a'.repeat(8000)}` },
    patient: A,
    decision: 'allow',
    policies: [policy('no', false, Array(count).fill('\0'.repeat(9000))), policy('yes', true, [])],
    restricted: many(count, (index) => ({ resource: `Condition/${index}`, by: 'label V' })),
    released: many(count, (index) => `Observation/${index}`),
    lifted: many(count, (index) => ({ resource: `Observation/${index}`, by: 'label V' })),
  });
  const whole = access(2000);
  const [lone] = fitAccesses(whole, undefined, true);
  assert.deepEqual([lone.released, lone.lifted, lone.patient], [whole.released, whole.lifted, A]);
  assert.deepEqual(lone.omitted, { reasons: 1900, restricted: 1900 });
  assert.ok(sizeOf({ ...lone, released: [], lifted: [] }) < 128 * 1024);

  const entries = fitAccesses({}, Array(10_000).fill(access(3)), true).slice(1);
  assert.ok(entries.length === 10_000 && sizeOf(entries) < 7_000_000);
  const { policies, omitted, released } = entries[0];
  assert.deepEqual([policies[0].name, omitted, released.length], ['yes', { policies: 1, restricted: 2 }, 3]);
});

test('text is cut by its bytes in the log, and between characters', () => {
  for (const character of ['a', '"', '\0', 'é', '😀']) {
    const cut = cutText(character.repeat(200), 127);
    assert.ok(cut.isWellFormed() && cut.endsWith(`${character}…`) && sizeOf(cut) <= 127 + 5, character);
  }
  assert.equal(cutText('a'.repeat(127), 127), 'a'.repeat(127));
});

test('an answer that one line cannot list is refused, and the refusal is recorded', async (t) => {
  const own = await preparePep();
  const audit = await AuditLog.open({ directory: `${own.folder}/audit`, rotate_bytes: 1e9 });
  t.after(() => audit.close().then(own.stop));
  const sent = { method: 'GET', target: SEARCH };
  const arrival = { requestId: 'one', sent, format: () => 'json' };
  const answer = { status: 200, headers: {}, body: Buffer.from('secret') };
  const release = { answer, released: Array(500_000).fill(`Observation/${'a'.repeat(64)}`) };
  const entries = Array(10_002).fill({ sent, release: { answer }, authorization: { admission: { patient: A } } });
  const { status, body } = await conclude(audit, arrival, outcomeOf({ sent, release, entries }));
  assertRefused({ status, body: JSON.parse(body) }, 502, 'answer_too_large');
  const [record] = own.records();
  assert.deepEqual([record.code, record.released, record.omitted], ['answer_too_large', undefined, { entries: 2 }]);
  assert.deepEqual([record.entries[0].patient, record.entries[0].decision], [A, 'error']);
});

test('a token that is qualified for nothing is refused before its body has come', async () => {
  const token = await pep.token({ scope: 'other' });
  for (const framing of [{ 'content-length': 60_000_000 }, { 'transfer-encoding': 'chunked' }]) {
    const headers = { ...framing, authorization: `Bearer ${token}`, 'content-type': 'application/fhir+xml' };
    const sending = request(`${pep.url}/fhir`, { method: 'POST', headers });
    sending.flushHeaders();
    const [response] = await once(sending, 'response');
    sending.destroy();
    assert.deepEqual([response.statusCode, pep.recordOf(response).code], [403, 'not_qualified']);
  }
  // Without a body, the request is read first.
  assertRefused(await pep.get('/Patient/A/../B%', { token }), 400, 'malformed_request');
  assert.equal(pep.recordOf(await pep.get(SEARCH, { token })).patient.id, A.id);
  assert.deepEqual(pep.fhir.requests, []);
});
