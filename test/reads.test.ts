import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, LOOSEST, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, BSN, observation, patient, RECORDS, SECRET } from './support/records.js';

const about = (id, subject, more = {}) => observation(id, A.id, { subject, ...more });
const bsnOf = ({ bsn }) => ({ system: BSN, value: bsn });
const appointment = (id, ...actors) => ({
  resourceType: 'Appointment',
  id,
  participant: actors.map((reference) => ({ actor: { reference } })),
});
const provenance = (id, ...targets) => ({
  resourceType: 'Provenance',
  id,
  target: targets.map((reference) => ({ reference })),
});
const binary = (id, reference) => ({
  resourceType: 'Binary',
  id,
  contentType: 'application/pdf',
  securityContext: reference && { reference },
  data: 'AP/+gA0K',
});
const document = (id, ...entry) => ({ resourceType: 'Bundle', id, type: 'document', entry });
const subjectless = { resourceType: 'Specimen', id: 's' };

const OF_A = [
  about('versioned', { reference: 'Patient/A/_history/3' }),
  about('absolute', { reference: `${PUBLIC_URL}/Patient/A` }),
  about('by-bsn', { identifier: bsnOf(A) }),
  about('elsewhere-with-bsn', { reference: 'https://other.example/fhir/Patient/7', identifier: bsnOf(A) }),
  about('contained', { reference: '#p' }, { contained: [patient('p', A.bsn)] }),
  about('mentions-b', { reference: 'Patient/A' }, { performer: [{ reference: 'Patient/B' }] }),
  about('with-specimen', { reference: 'Patient/A' }, { contained: [subjectless] }),
  appointment('alone', 'Practitioner/doctor', 'Patient/A'),
  provenance('of-a', 'Observation/obs-a/_history/1', 'Practitioner/doctor'),
  binary('of-a', 'Observation/obs-a'),
  document(
    'of-a',
    { fullUrl: 'urn:uuid:1', resource: patient('x', A.bsn) },
    { resource: about('x', { reference: 'urn:uuid:1' }) },
  ),
];
const NOT_OF_A = [
  about('none', undefined),
  about('display', { display: 'Somebody' }),
  about('group', { reference: 'Group/1' }),
  about('elsewhere', { reference: 'https://other.example/fhir/Patient/A' }),
  about('other-number', { identifier: { system: 'urn:oid:1.2', value: A.bsn } }),
  about('disagrees', { reference: 'Patient/A', identifier: bsnOf(B) }),
  about('list', [{ reference: 'Patient/A' }, { reference: 'Patient/B' }]),
  about('alias', { reference: 'Patient/A' }, { subjectResource: { reference: 'Patient/B' } }),
  about('longer', { reference: 'Patient/A/Patient/B' }),
  about('contained-id', { reference: '#A' }, { contained: [patient('A')] }),
  about('contains-b', { reference: 'Patient/A' }, { contained: [observation('o', B.id)] }),
  appointment('together', 'Patient/A', 'Patient/B'),
  appointment('no-patient', 'Practitioner/doctor'),
  provenance('of-both', 'Observation/obs-a', 'Observation/obs-b'),
  provenance('circle', 'Provenance/circle'),
  provenance('dangling', 'Observation/obs-a', 'Observation/absent'),
  binary('of-b', 'Patient/B'),
  binary('of-no-one', undefined),
  binary('of-a-doctor', 'Practitioner/doctor'),
  document(
    'of-both',
    { resource: observation('x', A.id) },
    { resource: document('inner', { resource: observation('y', B.id) }) },
  ),
  document('foreign', { fullUrl: 'https://other.example/fhir/Observation/x', resource: observation('x', A.id) }),
  { resourceType: 'Medication', id: 'contains-b', contained: [patient(B.id, B.bsn)] },
  { resourceType: 'Linkage', id: 'untold' },
];

const pep = await startPep({ holder: { policies: [LOOSEST] }, records: [...RECORDS, ...OF_A, ...NOT_OF_A] });
const forA = await pep.token({ patient_bsn: A.bsn });
const asFhir = { Accept: 'application/fhir+json' };
after(pep.stop);
beforeEach(pep.reset);

for (const { resourceType, id } of OF_A) {
  test(`${resourceType}/${id} is A's`, async () => {
    for (const accept of ['application/fhir+json', 'application/fhir+xml']) {
      const response = await pep.get(`/${resourceType}/${id}`, { headers: { Accept: accept } });
      assert.equal(response.status, 200, response.text);
      assert.deepEqual(pep.recordOf(response).patient, A);
    }
  });
}

for (const { resourceType, id } of NOT_OF_A) {
  test(`${resourceType}/${id} is not known to be A's`, async () => {
    for (const options of [{}, { token: forA }]) {
      assertRefused(await pep.get(`/${resourceType}/${id}`, { ...options, headers: asFhir }), 403, 'not_allowed');
      assert.equal((await pep.get(`/${resourceType}/${id}?_format=xml`, options)).status, 403);
    }
  });
}

test('a read releases the very bytes that were judged, fetched once', async () => {
  const text =
    '{ "resourceType":"Observation", "id":"obs-a",\n "valueQuantity":{"value":1.50}, "subject":{"reference":"Patient\\/A"} }';
  pep.fhir.respond = ({ path }) => (path === '/Observation/obs-a' ? { body: text } : undefined);
  assert.equal((await pep.get('/Observation/obs-a')).text, text);
  assert.equal(pep.fhir.forwarded().length, 1);
});

test("absent, deleted and someone else's give the same 403", async () => {
  pep.fhir.put(observation('deleted', A.id));
  await pep.send('DELETE', '/Observation/deleted');
  for (const options of [{}, { token: forA }]) {
    const texts = new Set();
    for (const path of ['absent', 'deleted', 'obs-b', 'obs-b/_history', 'obs-b/_history/1', 'obs-a/_history/9']
      .map((rest) => `/Observation/${rest}`)
      .concat('/Patient/B', '/Patient/absent', '/Patient/A/_history/9')) {
      const response = await pep.get(path, options);
      assertRefused(response, 403, 'not_allowed');
      texts.add(response.text.replaceAll(response.headers['x-request-id'], ''));
    }
    assert.equal(texts.size, 1);
  }
});

test('nothing is fetched for a caller whom no policy could allow', async () => {
  assertRefused(
    await pep.get('/Observation/obs-a', { token: await pep.token({ scope: 'other' }) }),
    403,
    'not_qualified',
  );
  assertRefused(
    await pep.get('/Observation/obs-a', { token: await pep.token({ subject_id: undefined }) }),
    403,
    'claim_missing',
  );
  assert.deepEqual(pep.fhir.requests, []);
});

test('a conditional read and HEAD are judged like a read', async () => {
  for (const headers of [{ 'If-None-Match': 'W/"1"' }, { 'If-Modified-Since': 'Fri, 02 Jan 2026 00:00:00 GMT' }]) {
    assert.equal((await pep.get('/Observation/obs-a', { headers })).status, 304);
    assert.equal((await pep.get('/Observation/obs-b', { headers })).status, 403);
  }
  assert.equal((await pep.get('/Observation/obs-a', { headers: { 'If-None-Match': 'W/"7"' } })).status, 200);
  const head = await pep.send('HEAD', '/Observation/obs-a');
  assert.deepEqual([head.status, head.headers.etag, head.text], [200, 'W/"1"', '']);
  assert.equal((await pep.send('HEAD', '/Observation/obs-b')).status, 403);
});

test('each old version is judged by its own owner', async () => {
  pep.fhir.put(observation('moved', B.id));
  pep.fhir.put(observation('moved', A.id));
  assert.equal((await pep.get('/Observation/moved/_history/1')).status, 403);
  assert.equal((await pep.get('/Observation/moved/_history/2')).status, 200);
  const history = await pep.get('/Observation/moved/_history');
  assert.deepEqual([entriesOf(history.body), history.body.total], [['Observation/moved', 'OperationOutcome'], 1]);
  assert.ok(!history.text.includes(SECRET));
});

test('a Binary is read byte for byte, however the server gives it', async () => {
  const bytes = Buffer.from('AP/+gA0K', 'base64');
  const response = await pep.get('/Binary/of-a', { headers: { Accept: 'application/pdf' } });
  assert.deepEqual([response.bytes, response.headers['content-type']], [bytes, 'application/pdf']);
  const raw =
    (owner) =>
    ({ path }) =>
      path === '/Binary/raw'
        ? { body: bytes, headers: { 'content-type': 'image/png', 'x-security-context': owner } }
        : undefined;
  pep.fhir.respond = raw('Patient/A');
  assert.deepEqual((await pep.get('/Binary/raw')).bytes, bytes);
  pep.fhir.respond = () => ({ body: binary('raw', 'Patient/A'), headers: { 'x-security-context': 'Patient/A' } });
  assert.deepEqual((await pep.get('/Binary/raw')).bytes, bytes);
  pep.fhir.respond = raw('Patient/B');
  assert.equal((await pep.get('/Binary/raw')).status, 403);
});

test('a server that answers a read with another resource fails the check', async () => {
  pep.fhir.respond = ({ headers }) => (headers['x-request-id'] ? { body: patient(B.id, B.bsn) } : undefined);
  assertRefused(await pep.get('/Observation/obs-a'), 502, 'upstream_failed');
  assertRefused(await pep.get('/Patient/A'), 502, 'upstream_failed');
});

test("a Practitioner is nobody's: a policy that needs consent needs the token's patient", async () => {
  assert.equal((await pep.get('/Practitioner/doctor')).status, 403);
  assert.equal((await pep.get('/Practitioner/doctor', { token: forA })).status, 200);
  assert.equal((await pep.get('/Practitioner/absent', { token: forA })).status, 403);
});
