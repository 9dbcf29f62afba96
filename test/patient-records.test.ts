import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, LOOSEST, startPep } from './support/pep.js';
import { A, BSN, findPatient, observation, patient, RECORDS, searchset } from './support/records.js';

const OID = 'urn:oid:2.16.840.1.113883.2.4.6.3';
const withIdentifiers = (id, ...identifier) => ({ ...patient(id), identifier });
const mergedInto = (id) => ({ active: false, link: [{ other: { reference: `Patient/${id}` }, type: 'replaced-by' }] });
const pep = await startPep({
  holder: { policies: [LOOSEST] },
  records: [
    ...RECORDS,
    { ...patient('first', '999990032'), ...mergedInto('second') },
    { ...patient('second', '999990032'), ...mergedInto('kept') },
    patient('kept', '999990032'),
    observation('before-merge', 'first'),
    observation('after-merge', 'kept'),
    withIdentifiers(
      'renumbered',
      { use: 'old', system: BSN, value: '999990044' },
      { use: 'old', system: BSN, value: A.bsn },
      { system: BSN, value: '999990056' },
    ),
    withIdentifiers('by-oid', { system: OID, value: '999990068' }),
    observation('of-oid', 'x', { subject: { identifier: { system: OID, value: '999990068' } } }),
    patient('short', '12345672'),
    { ...patient('absorbed', '999990093'), active: false },
    { ...patient('survivor', '999990093'), link: [{ other: { reference: 'Patient/absorbed' }, type: 'replaces' }] },
  ],
});
after(pep.stop);
beforeEach(pep.reset);
const asked = () => pep.mitz.questions.map(({ bsn }) => bsn);

test('a patient with merged duplicates is served by BSN, with what was filed under those', async () => {
  const response = await pep.get(findPatient('999990032'));
  assert.deepEqual([response.status, pep.recordOf(response).patient.id], [200, 'kept']);
  const { body } = await pep.get('/Observation', { token: await pep.token({ patient_bsn: '999990032' }) });
  assert.deepEqual(entriesOf(body), ['Observation/before-merge', 'Observation/after-merge']);
});

test('a merge counts too when only the surviving record tells of it', async () => {
  const response = await pep.get(findPatient('999990093'));
  assert.deepEqual([response.status, pep.recordOf(response).patient.id], [200, 'survivor']);
});

test('only a current BSN counts, and an old one finds nobody', async () => {
  assert.equal((await pep.get('/Patient/renumbered')).status, 200);
  assertRefused(await pep.get(findPatient('999990044')), 403, 'not_allowed');
  assert.deepEqual(asked(), ['999990056']);
});

test("a BSN that is also another record's old one finds its present holder alone", async () => {
  assert.deepEqual(entriesOf((await pep.get(findPatient(A.bsn))).body), ['Patient/A']);
});

test('a BSN counts under its OID, and without its leading zero', async () => {
  for (const path of ['/Observation/of-oid', '/Patient/by-oid', '/Patient/short'])
    assert.equal((await pep.get(path)).status, 200);
  assert.deepEqual(asked(), ['999990068', '999990068', '012345672']);
  const { body } = await pep.get('/Patient', { token: await pep.token({ patient_bsn: '012345672' }) });
  assert.deepEqual(entriesOf(body), ['Patient/short']);
  assert.deepEqual(
    pep.fhir.requests.filter(({ url }) => /\d{8}/.test(url)),
    [],
  );
});

test('a server that masks the BSN is named as the cause', async () => {
  for (const identifier of [{ system: BSN, value: '*****0081' }, { system: BSN }]) {
    pep.fhir.respond = () => ({ body: searchset([withIdentifiers('masked', identifier)]) });
    const response = await pep.get(findPatient('999990081'));
    assertRefused(response, 502, 'answer_withheld');
    assert.match(pep.recordOf(response).reason, /masks or omits the BSN/);
  }
  assert.deepEqual([pep.fhir.forwarded(), asked()], [[], []]);
});
