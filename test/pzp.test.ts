import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, HOLDER_URA, startPep } from './support/pep.js';
import {
  A,
  B,
  BSN,
  directive,
  findDirectives,
  findPatient,
  patient,
  RECORDS,
  SECRET,
  searchset,
} from './support/records.js';

const pep = await startPep({
  records: [
    ...RECORDS,
    patient('no-bsn'),
    patient('two-bsns', '999990032', '999990044'),
    patient('twin-1', '999990056'),
    patient('twin-2', '999990056'),
  ],
});
after(pep.stop);
beforeEach(pep.reset);

const anonymous = ({ text, headers }) => text.replaceAll(headers['x-request-id'], '');

test('a doctor finds a consenting patient and reads her directives', async () => {
  assert.deepEqual(entriesOf((await pep.get(findPatient(A.bsn))).body), ['Patient/A']);
  assert.deepEqual(entriesOf((await pep.get(findDirectives(A.id))).body), ['Consent/consent-a']);
  assert.deepEqual(
    pep.mitz.questions.map(({ bsn, holderUra, category }) => [bsn, holderUra, category]),
    [
      [A.bsn, HOLDER_URA, 'GGC002'],
      [A.bsn, HOLDER_URA, 'GGC002'],
    ],
  );
});

test('with warm caches a search makes two calls: Mitz and the FHIR server', async () => {
  await pep.get(findDirectives(A.id));
  pep.reset();
  assert.equal((await pep.get(findDirectives(A.id))).status, 200);
  assert.deepEqual([pep.fhir.requests.length, pep.mitz.questions.length, pep.issuer.requests.length], [1, 1, 0]);
});

test('each request leaves one record, with who, whose, why and what', async () => {
  const before = pep.records().length;
  const response = await pep.get(findDirectives(A.id));
  const record = pep.recordOf(response);
  assert.equal(pep.records().length, before + 1);
  assert.deepEqual(record.patient, A);
  assert.equal(record.subject.subject_id, '900000001');
  assert.deepEqual(
    record.policies.map(({ name, allow }) => [name, allow]),
    [['pzp_gf', true]],
  );
  assert.deepEqual(record.mitz, [{ category: 'GGC002', purpose: 'TREAT', permit: true, cached: false }]);
  assert.deepEqual([record.decision, record.released], ['allow', ['Consent/consent-a/_history/1']]);
});

test('a claim that may be a credential is not recorded', async () => {
  const token = await pep.token({ refresh_token: 'short', assertion: 'e'.repeat(200), ward: '3b' });
  const { subject } = pep.recordOf(await pep.get(findDirectives(A.id), { token }));
  assert.deepEqual([subject.refresh_token, subject.assertion, subject.ward], [undefined, undefined, '3b']);
});

test('no consent, unknown here, no BSN, two BSNs and two records all read the same', async () => {
  const denied = await pep.get(findPatient(B.bsn));
  assertRefused(denied, 403, 'not_allowed');
  assert.equal(pep.recordOf(denied).mitz[0].permit, false);
  pep.mitz.questions.length = 0;
  const reasons = new Map([
    [findPatient('999990068'), /not known here/],
    [findDirectives('nobody'), /not known here/],
    [findDirectives('no-bsn'), /has no BSN/],
    [findDirectives('two-bsns'), /two BSNs/],
    [findPatient('999990032'), /two BSNs/],
    [findPatient('999990056'), /two Patient records/],
  ]);
  for (const [path, reason] of reasons) {
    const response = await pep.get(path);
    assert.equal(anonymous(response), anonymous(denied), path);
    assert.match(pep.recordOf(response).reason, reason);
  }
  assert.deepEqual([pep.fhir.forwarded(), pep.mitz.questions], [[], []]);
});

test('one of two records with a BSN can be named by its id', async () => {
  assert.equal((await pep.get(findDirectives('twin-2'))).status, 200);
});

for (const [path, status, code] of [
  [`${findPatient(A.bsn)}&_revinclude=*`, 403, 'parameter_not_permitted'],
  [`${findPatient(A.bsn)}&_x=?&_revinclude=*`, 403, 'parameter_not_permitted'],
  [`${findPatient(A.bsn)}&%5Finclude:iterate=*`, 403, 'parameter_not_permitted'],
  [`${findPatient(A.bsn)}&_has:Observation:patient:code=1`, 403, 'parameter_not_permitted'],
  [`${findPatient(A.bsn)}&_filter=name eq x`, 403, 'parameter_not_permitted'],
  [`${findPatient(A.bsn)}&link.name=x`, 403, 'parameter_not_permitted'],
  [`${findPatient(A.bsn)}&_sort=link.name`, 403, 'parameter_not_permitted'],
  [`${findDirectives(A.id)}&patient.name=x`, 403, 'parameter_not_permitted'],
  ['?_getpages=0', 403, 'parameter_not_permitted'],
  ['/Patient/A/$expunge', 403, 'parameter_not_permitted'],
  [findPatient(''), 403, 'ambiguous_patient'],
  [findPatient(`${A.bsn},${BSN}|${B.bsn}`), 403, 'ambiguous_patient'],
  [`${findPatient(A.bsn)}&identifier=${BSN}|${B.bsn}`, 403, 'ambiguous_patient'],
  [`/Patient?identifier:not=${BSN}|${A.bsn}`, 403, 'ambiguous_patient'],
  [findDirectives('A%2CPatient/B'), 403, 'ambiguous_patient'],
  [findDirectives('A/_history/1'), 403, 'ambiguous_patient'],
  [`${findDirectives(A.id)}&patient=Patient/B`, 403, 'ambiguous_patient'],
  ['/Consent?patient:missing=false', 403, 'ambiguous_patient'],
  ['/Consent?patient=', 400, 'malformed_request'],
  ['/Consent?patient=%20', 400, 'malformed_request'],
  ['/Consent?patient=%FF', 400, 'malformed_request'],
  ['/Consent??patient=A', 400, 'malformed_request'],
  ['/Consent', 403, 'patient_required'],
  ['/Consent/_history', 403, 'patient_required'],
  ['?_format=json', 403, 'patient_required'],
  ['/Consent?patient=Patient/unseen', 403, 'not_allowed'],
  ['/Observation?patient=Patient/unseen', 403, 'not_allowed'],
  ['/Observation/obs-a', 403, 'not_allowed'],
  ['/Patient/unseen', 403, 'not_allowed'],
]) {
  test(`${path} gives ${code}, and reaches neither the FHIR server nor Mitz`, async () => {
    assertRefused(await pep.get(path), status, code);
    assert.deepEqual([pep.fhir.requests, pep.mitz.questions], [[], []]);
  });
}

test('a search by POST that HAPI would run without its filter is refused', async () => {
  const body = findDirectives(A.id).split('?')[1];
  const form = { 'Content-Type': 'application/x-www-form-urlencoded' };
  for (const headers of [
    { ...form, 'Content-Encoding': 'identity' },
    { 'Content-Type': 'text/plain' },
    { 'Content-Type': `${form['Content-Type']};charset=utf-16` },
  ]) {
    assertRefused(await pep.send('POST', '/Consent/_search', { body, headers }), 415, 'unsupported_media_type');
  }
  assert.deepEqual(pep.fhir.requests, []);
});

test('a server that ignores the filter releases nothing', async () => {
  await pep.get(findDirectives(A.id));
  pep.fhir.respond = () => ({ body: searchset([directive('consent-a', A.id), directive('consent-b', B.id)]) });
  const response = await pep.get(findDirectives(A.id));
  assertRefused(response, 502, 'answer_withheld');
  assert.ok(!response.text.includes(SECRET));
  assert.equal(pep.recordOf(response).released, undefined);
});

test('a server that ignores the filter in a look-up decides nothing', async () => {
  pep.fhir.respond = () => ({ body: searchset([patient(B.id, B.bsn)]) });
  assertRefused(await pep.get(findPatient('999990081')), 502, 'answer_withheld');
  assert.deepEqual(pep.mitz.questions, []);
});

test('a claim cannot stand in for consent', async () => {
  const token = await pep.token({ mitz_consent: true, context: { mitz_consent: true } });
  assertRefused(await pep.get(findPatient(B.bsn), { token }), 403, 'not_allowed');
});

test('a token without the scope, or for another patient, gets nowhere', async () => {
  assertRefused(await pep.get(findPatient(A.bsn), { token: await pep.token({ scope: 'bgz' }) }), 403, 'not_qualified');
  assertRefused(
    await pep.get(findPatient(A.bsn), { token: await pep.token({ patient_bsn: B.bsn }) }),
    403,
    'ambiguous_patient',
  );
  assert.deepEqual(pep.fhir.requests, []);
  assertRefused(
    await pep.get(findDirectives(A.id), { token: await pep.token({ patient_bsn: B.bsn }) }),
    403,
    'not_allowed',
  );
  assert.deepEqual([pep.fhir.forwarded(), pep.mitz.questions], [[], []]);
});

test('a claim that Mitz needs is named, for any patient alike', async () => {
  const token = await pep.token({ subject_role: undefined });
  const known = await pep.get(findPatient(A.bsn), { token });
  assertRefused(known, 403, 'claim_missing');
  assert.match(known.text, /subject_role/);
  assert.equal(anonymous(await pep.get(findPatient('999990093'), { token })), anonymous(known));
  assert.deepEqual([pep.fhir.requests, pep.mitz.questions], [[], []]);
});

test("only the rebuilt request goes upstream, without the client's headers", async () => {
  const traceparent = '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01';
  const headers = {
    Cookie: 'a=b',
    'X-Forwarded-Host': 'evil.example',
    'X-Cascade': 'delete',
    'X-Request-Id': 'mine',
    Prefer: 'respond-async',
    traceparent,
  };
  const response = await pep.get(`/Patient?&identifier=${encodeURIComponent(BSN)}%7c${A.bsn}&`, { headers });
  const [sent] = pep.fhir.forwarded();
  assert.equal(sent.url, `/Patient?identifier=${encodeURIComponent(`${BSN}|${A.bsn}`)}`);
  assert.deepEqual(sent.headers, {
    accept: 'application/fhir+json',
    prefer: 'handling=strict',
    'x-request-id': response.headers['x-request-id'],
    traceparent,
    host: `127.0.0.1:${pep.fhir.port}`,
    connection: 'keep-alive',
  });
  assert.ok(!response.text.includes('evil.example'));
});
