// How FHIR clients in the field spell their requests, from their issue trackers and Nictiz's test scripts.

import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, fixturePolicy, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, BSN, findDirectives, observation, patient, RECORDS } from './support/records.js';

const OID = 'urn:oid:2.16.840.1.113883.2.4.6.3';
const FORM = 'application/x-www-form-urlencoded';
const short = { ...patient('short'), identifier: [{ system: OID, value: '12345672' }] };
const pep = await startPep({
  holder: {
    policies: [fixturePolicy('loosest', { permit_params: ['$risk', 'subject', 'bsn', 'scale'] }), { use: 'pzp_gf' }],
  },
  records: [...RECORDS, short, observation('obs-short', 'short')],
});
const pzp = await pep.token({ scope: 'pzp_gf' });
after(pep.stop);
beforeEach(pep.reset);

const sent = () => decodeURIComponent(pep.fhir.forwarded().at(-1).url);
const post = (path, body, type = FORM) => pep.send('POST', path, { body, headers: { 'Content-Type': type } });

for (const [path, upstream] of [
  [`/Observation?patient:identifier=${BSN}|${A.bsn}`, '/Observation?patient=Patient/A'],
  [`/Observation?subject:identifier=${OID}|${A.bsn}`, '/Observation?patient=Patient/A'],
  [`/Observation?patient.identifier=${BSN}|012345672`, '/Observation?patient=Patient/short'],
  [`/Patient?identifier=${OID}|12345672`, '/Patient?_id=short'],
  ['/Observation?patient=A&date=&code=,&status', '/Observation?patient=Patient/A'],
  [
    '/Observation?patient=A&_format=json&_format=application/fhir+json&_count=5&_count=5',
    '/Observation?patient=Patient/A&_count=5',
  ],
  ['/Observation?patient=A&_count=0&_totalMethod=count', '/Observation?patient=Patient/A&_total=accurate'],
  ['/Observation?patient=A&_=1766285000000', '/Observation?patient=Patient/A'],
  ['/Observation?patient=A&status=final,%20amended+,x', '/Observation?patient=Patient/A&status=final,amended,x'],
  ['/Observation?patient=A&status=final,a%5C,%20b', '/Observation?patient=Patient/A&status=final,a\\, b'],
  ['/Observation?patient=A&status=final,&_summary=false', '/Observation?patient=Patient/A&status=final'],
  ['//Observation?patient=A', '/Observation?patient=Patient/A'],
]) {
  test(`${path} is served`, async () => {
    const response = await pep.get(path);
    assert.deepEqual([response.status, response.body.total, sent()], [200, 1, upstream]);
  });
}

test('what has two readings is still refused, and a dropped filter is missed by the policy', async () => {
  assertRefused(await pep.get('/Observation?patient=A&_format=json&_format=xml'), 400, 'malformed_request');
  assertRefused(await pep.get('/Observation?patient='), 400, 'malformed_request');
  assertRefused(await pep.get(`/Observation?patient:identifier=${BSN}|`), 403, 'ambiguous_patient');
  assertRefused(await pep.get(`/Observation?patient:identifier=${BSN}|${B.bsn}`), 403, 'not_allowed');
  assertRefused(
    await pep.get(findDirectives(A.id).replace(/category=.*/, 'category='), { token: pzp }),
    403,
    'not_allowed',
  );
  assert.deepEqual(pep.fhir.forwarded(), []);
  assert.equal((await pep.get(`${findDirectives(A.id)}&category=`, { token: pzp })).status, 200);
});

test('a bare BSN is answered with the system to write', async () => {
  const response = await pep.get(`/Patient?identifier=${A.bsn}`);
  assertRefused(response, 403, 'patient_required');
  assert.ok(response.body.issue[0].details.text.includes(`identifier=${BSN}|`));
});

test('a body labelled ISO-8859-1 is read as long as it is ASCII', async () => {
  const latin = (type) => `${type}; charset=ISO-8859-1`;
  assert.deepEqual(entriesOf((await post('/Observation/_search', 'patient=A', latin(FORM))).body), [
    'Observation/obs-a',
  ]);
  const written = (text) =>
    post(
      '/Flag',
      { resourceType: 'Flag', subject: { reference: 'Patient/A' }, code: { text } },
      latin('application/fhir+json'),
    );
  assert.equal((await written('100%e')).status, 201);
  assertRefused(await written('é'), 415, 'unsupported_media_type');
  assertRefused(
    await post('/Observation/_search', 'patient=A&code=%C3%A9', latin(FORM)),
    415,
    'unsupported_media_type',
  );
  assertRefused(
    await post('/Observation/_search', 'patient=A', `${FORM};charset=utf-16`),
    415,
    'unsupported_media_type',
  );
});

test('a posted BSN is in no URL that the proxy sends or publishes', async () => {
  const named = `patient.identifier=${BSN}|${A.bsn}`;
  const parameters = (...names) => ({
    resourceType: 'Parameters',
    parameter: names.map((name) => ({ name, valueIdentifier: { system: BSN, value: A.bsn } })),
  });
  const bundle = (type) => ({
    resourceType: 'Bundle',
    type,
    entry: [{ request: { method: 'GET', url: `Observation?${named}` } }],
  });
  pep.fhir.respond = ({ path }) => (path.endsWith('$risk') ? { body: { resourceType: 'Parameters' } } : undefined);
  const responses = [
    await post('/Patient/_search', `identifier=${BSN}|${A.bsn}`),
    await post(`/Observation/_search?${named}`, '_count=1'),
    await pep.send('POST', '/Observation/$lastn', { body: parameters('patient.identifier', 'performer:identifier') }),
    await pep.send('POST', '/Patient/A/$risk', { body: parameters('bsn') }),
    await pep.send('POST', '', { body: bundle('batch') }),
    await pep.send('POST', '', { body: bundle('transaction') }),
  ];
  assert.deepEqual(new Set(responses.map(({ status }) => status)), new Set([200]));
  const urlsIn = (text) => text.match(/"url":"[^"]*"/g) ?? [];
  const urls = [
    ...pep.fhir.requests.flatMap(({ url, body }) => [url, ...urlsIn(body)]),
    ...responses.flatMap(({ text }) => urlsIn(text)),
  ];
  assert.ok(urls.includes(`"url":"${PUBLIC_URL}/Observation"`));
  assert.deepEqual(
    urls.filter((url) => url.includes(A.bsn)),
    [],
  );
});

test("an operation's Parameters reach the server with their types, and with nothing that was not judged", async () => {
  pep.fhir.respond = ({ path }) => (path.endsWith('$risk') ? { body: { resourceType: 'Parameters' } } : undefined);
  const parameter = '[{"name":"scale","valueDecimal":1.50},{"name":"scale","valueCoding":{"system":"s","code":"c"%}}]';
  const body = (more) => `{"resourceType":"Parameters","parameter":${parameter.replace('%', more)}}`;
  await pep.send('POST', '/Patient/A/$risk?scale=2', { body: body(',"display":"unjudged"') });
  assert.deepEqual(
    pep.fhir.writes().map(({ url, body }) => [url, body]),
    [['/Patient/A/$risk?scale=2', body('')]],
  );
});
