import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { valuesAt } from '../src/fhir/document/document.js';
import { readDocument } from '../src/fhir/document/read.js';
import { writeResource } from '../src/fhir/document/serialize.js';
import { assertRefused, entriesOf, LOOSEST, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, observation, patient, SECRET } from './support/records.js';

const pep = await startPep({ holder: { policies: [LOOSEST] }, process: { limits: { entries: 10 } } });
after(pep.stop);
beforeEach(pep.reset);

const entry = (method, url, resource?, more = {}) => ({ ...more, resource, request: { method, url } });
const bundle = (type, ...entries) => ({ resourceType: 'Bundle', type, entry: entries });
const post = (body, headers = {}) => pep.send('POST', '', { body, headers });
const statusesOf = ({ body }) => body.entry.map(({ response }) => Number.parseInt(response.status, 10));

const MIXED = [
  entry('GET', 'Observation/obs-a'),
  entry('GET', 'Observation/obs-b'),
  entry('GET', `${PUBLIC_URL}/Consent?patient=A`),
  entry('GET', 'Observation'),
  entry('GET', 'Patient/A/../B'),
  entry('GET', 'https://other.example/fhir/Patient/A'),
  entry('PUT', 'Observation/obs-b', observation('obs-b', A.id)),
  entry('POST', 'Observation', observation('x', A.id)),
  entry('POST', '/', bundle('batch', entry('GET', 'Observation/obs-b'))),
];
const MIXED_STATUSES = [200, 403, 200, 403, 400, 400, 403, 201, 400];

test('a batch refuses entry by entry, with one question to Mitz per patient', async () => {
  const response = await post(bundle('batch', ...MIXED));
  assert.deepEqual(statusesOf(response), MIXED_STATUSES);
  assert.deepEqual(entriesOf(response.body.entry[2].resource), ['Consent/consent-a']);
  assert.equal(response.body.entry[1].response.outcome.resourceType, 'OperationOutcome');
  assert.ok(response.body.entry[7].response.location.startsWith(`${PUBLIC_URL}/Observation/`));
  assert.ok(!response.text.includes(SECRET));
  assert.deepEqual(
    pep.fhir.writes().map(({ method }) => method),
    ['POST'],
  );
  assert.deepEqual(
    pep.mitz.questions.map(({ bsn }) => bsn),
    [A.bsn, B.bsn],
  );
  assert.deepEqual(
    pep.recordOf(response).entries.map(({ status }) => status),
    MIXED_STATUSES,
  );
});

test('a batch in XML is judged the same', async () => {
  const response = await post(writeResource(bundle('batch', ...MIXED), 'xml'), {
    'Content-Type': 'application/fhir+xml',
  });
  const statuses = valuesAt(readDocument(response.bytes, 'xml').root, 'entry.response.status');
  assert.deepEqual(
    statuses.map((status) => Number.parseInt(status, 10)),
    MIXED_STATUSES,
  );
});

test('a transaction goes as one, rebuilt and pinned', async () => {
  const { meta } = pep.fhir.current('Observation/obs-a');
  const response = await post(
    bundle(
      'transaction',
      entry('POST', 'Observation', observation('x', A.id), { fullUrl: 'urn:uuid:1' }),
      entry('POST', 'Provenance', { resourceType: 'Provenance', target: [{ reference: 'urn:uuid:1' }] }),
      entry('PUT', 'Observation/obs-a', observation('obs-a', A.id), { fullUrl: 'https://x.example/Patient/A' }),
      entry('GET', 'Patient/A/Consent'),
    ),
  );
  assert.deepEqual(statusesOf(response), [201, 201, 200, 200]);
  const [sent, ...more] = pep.fhir.writes().map(({ body }) => JSON.parse(body));
  assert.deepEqual(
    sent.entry.map(({ fullUrl, request }) => [fullUrl, request.url, request.ifMatch]),
    [
      ['urn:uuid:1', 'Observation', undefined],
      [undefined, 'Provenance', undefined],
      [undefined, 'Observation/obs-a', `W/"${meta.versionId}"`],
      [undefined, 'Consent?patient=Patient%2FA', undefined],
    ],
  );
  assert.deepEqual([more, pep.mitz.questions.length], [[], 1]);
});

test('a Provenance may target what the same transaction creates by PUT', async () => {
  const provenance = { resourceType: 'Provenance', target: [{ reference: 'Observation/fresh' }] };
  const response = await post(
    bundle(
      'transaction',
      entry('PUT', 'Observation/fresh', observation('fresh', A.id)),
      entry('POST', 'Provenance', provenance),
    ),
  );
  assert.deepEqual(
    [statusesOf(response), JSON.parse(pep.fhir.writes()[0].body).entry[0].request.ifNoneMatch],
    [[201, 201], '*'],
  );
});

const create = entry('POST', 'Observation', observation('x', A.id));
const aboutUrn = entry('POST', 'Observation', observation('x', A.id, { subject: { reference: 'urn:uuid:1' } }));
for (const [name, entries, status, code] of [
  ["a read of B's", [create, entry('GET', 'Observation/obs-b')], 403, 'not_allowed'],
  [
    'an ifNoneExist about B',
    [{ ...create, request: { ...create.request, ifNoneExist: 'patient=B' } }],
    403,
    'not_allowed',
  ],
  [
    'a reference to an entry that is B',
    [entry('GET', 'Patient/B', undefined, { fullUrl: 'urn:uuid:1' }), aboutUrn],
    403,
    'not_allowed',
  ],
  [
    "a fullUrl that would redirect A's references",
    [entry('POST', 'Patient', patient('x'), { fullUrl: 'https://x.example/Patient/A' }), create],
    403,
    'write_not_permitted',
  ],
  [
    'one fullUrl twice',
    [
      { ...create, fullUrl: 'urn:uuid:1' },
      { ...create, fullUrl: 'urn:uuid:1' },
    ],
    400,
    'malformed_body',
  ],
  [
    'a fullUrl that is not sent on',
    [
      entry('PUT', 'Patient/A', patient(A.id, A.bsn), { fullUrl: 'https://x.example/Patient/B' }),
      entry('POST', 'Observation', observation('x', A.id, { subject: { reference: 'https://x.example/Patient/B' } })),
    ],
    403,
    'not_allowed',
  ],
  ['an entry without a request', [create, { resource: create.resource }], 400, 'malformed_body'],
  ['too many entries', Array(11).fill(create), 413, 'too_large'],
]) {
  test(`a transaction with ${name} is refused whole`, async () => {
    const response = await post(bundle('transaction', ...entries));
    assertRefused(response, status, code);
    assert.deepEqual(pep.fhir.writes(), []);
    assert.ok((pep.recordOf(response).entries ?? []).every(({ decision }) => decision === 'deny'));
  });
}

test("a transaction's answer is checked entry by entry", async () => {
  const answer = bundle('transaction-response', {
    resource: observation('obs-b', B.id),
    response: { status: '201 Created' },
  });
  pep.fhir.respond = ({ method }) => (method === 'POST' ? { body: answer } : undefined);
  assertRefused(await post(bundle('transaction', create)), 502, 'answer_withheld');
});
