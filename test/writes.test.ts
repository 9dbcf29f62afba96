import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, LOOSEST, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, BSN, directive, observation, patient, RECORDS } from './support/records.js';

const grant = {
  ...directive('grant', A.id),
  provision: { type: 'permit', action: [{ coding: [{ code: 'access' }] }] },
};
const pep = await startPep({
  holder: { policies: [LOOSEST] },
  records: [...RECORDS, grant, { resourceType: 'Device', id: 'of-a', patient: { reference: 'Patient/A' } }],
});
// Even with everyone's consent, one request is about one patient.
pep.mitz.decide = () => 'Permit';
const forA = await pep.token({ patient_bsn: A.bsn });
after(pep.stop);
beforeEach(pep.reset);

const XML = { 'Content-Type': 'application/fhir+xml' };
const JSON_PATCH = { 'Content-Type': 'application/json-patch+json' };
const xml = (inner, prolog = '') =>
  `${prolog}<Observation xmlns="http://hl7.org/fhir"><id value="obs-a"/>${inner}</Observation>`;
const subject = (id) => `<subject><reference value="Patient/${id}"/></subject>`;
const fhirPathPatch = (type, path, name?, ...more) => ({
  resourceType: 'Parameters',
  parameter: [
    {
      name: 'operation',
      part: [
        { name: 'type', valueCode: type },
        { name: 'path', valueString: path },
        ...(name ? [{ name: 'name', valueString: name }] : []),
        ...more,
      ],
    },
  ],
});

test('a create is recorded before it is forwarded, and keeps its text', async () => {
  const body = `{"resourceType":"Observation","id":"obs-b","valueQuantity":{"value":1.50},"subject":{"reference":"${PUBLIC_URL}/Patient/A"}}`;
  let recorded;
  pep.fhir.respond = ({ method }) => {
    if (method === 'POST') recorded = pep.records('write').at(-1);
  };
  const response = await pep.send('POST', '/Observation', { body });
  assert.equal(response.status, 201);
  assert.match(response.headers.location, new RegExp(`^${PUBLIC_URL}/Observation/new-\\d+/_history/1$`));
  assert.equal(
    pep.fhir.writes()[0].body,
    '{"resourceType":"Observation","valueQuantity":{"value":1.50},"subject":{"reference":"Patient/A"}}',
  );
  assert.deepEqual([recorded.request_id, recorded.patient], [response.headers['x-request-id'], A]);
});

test('update, patch and delete are pinned to the version that was judged', async () => {
  pep.fhir.put(observation('mine', A.id));
  const statuses = [
    await pep.send('PUT', '/Observation/mine', {
      body: observation('mine', A.id),
      headers: { 'Content-Location': 'Observation/obs-b' },
    }),
    await pep.send('PATCH', '/Observation/mine', {
      body: [{ op: 'replace', path: '/status', value: 'amended' }],
      headers: JSON_PATCH,
    }),
    await pep.send('PATCH', '/Observation/mine', {
      body: fhirPathPatch('delete', "Observation.note.where(text = 'x')[0]"),
    }),
    await pep.send('DELETE', '/Observation/mine'),
  ].map(({ status }) => status);
  assert.deepEqual(statuses, [200, 200, 200, 204]);
  assert.deepEqual(
    pep.fhir.writes().map(({ headers }) => headers['if-match']),
    ['W/"1"', 'W/"2"', 'W/"3"', 'W/"4"'],
  );
  assert.equal(pep.fhir.writes()[0].headers['content-location'], undefined);
});

test('a resource that becomes B’s between the judgement and the write is not overwritten', async () => {
  pep.fhir.put(observation('raced', A.id));
  pep.fhir.respond = ({ method }) => void (method === 'PUT' && pep.fhir.put(observation('raced', B.id)));
  assert.equal((await pep.send('PUT', '/Observation/raced', { body: observation('raced', A.id) })).status, 412);
  assert.equal(pep.fhir.current('Observation/raced').subject.reference, 'Patient/B');
});

test('an update may create, in XML too, and a raw Binary is stored under its security context', async () => {
  assert.equal((await pep.send('PUT', '/Observation/fresh', { body: observation('fresh', A.id) })).status, 201);
  assert.equal((await pep.send('PUT', '/Observation/obs-a', { body: xml(subject('A')), headers: XML })).status, 200);
  const headers = { 'Content-Type': 'image/png', 'X-Security-Context': 'Patient/A' };
  const { body } = await pep.send('POST', '/Binary', { body: Buffer.from([0, 255, 128]), headers });
  assert.deepEqual([body.contentType, body.data], ['image/png', 'AP+A']);
});

const ofA = JSON.stringify(observation('obs-a', A.id));
for (const [name, method, path, body, headers, status, code] of [
  ["taking B's resource", 'PUT', '/Observation/obs-b', observation('obs-b', A.id), {}, 403, 'not_allowed'],
  ["giving A's resource to B", 'PUT', '/Observation/obs-a', observation('obs-a', B.id), {}, 403, 'not_allowed'],
  ["making A's Device nobody's", 'PUT', '/Device/of-a', { resourceType: 'Device', id: 'of-a' }, {}, 403, 'not_allowed'],
  ["deleting B's resource", 'DELETE', '/Observation/obs-b', undefined, {}, 403, 'not_allowed'],
  ['deleting an absent resource', 'DELETE', '/Observation/absent', undefined, {}, 403, 'not_allowed'],
  ['a create for B', 'POST', '/Observation', observation('x', B.id), {}, 403, 'not_allowed'],
  ['a create without an owner', 'POST', '/Observation', { resourceType: 'Observation' }, {}, 403, 'not_allowed'],
  ["giving A B's BSN", 'PUT', '/Patient/A', patient(A.id, B.bsn), {}, 403, 'not_allowed'],
  ["dropping A's BSN", 'PUT', '/Patient/A', patient(A.id), {}, 403, 'not_allowed'],
  ["a second record with A's BSN", 'POST', '/Patient', patient('x', A.bsn), {}, 403, 'not_allowed'],
  [
    'subject twice',
    'PUT',
    '/Observation/obs-a',
    ofA.replace(/}$/, ',"subject":{"reference":"Patient/B"}}'),
    {},
    400,
    'malformed_body',
  ],
  [
    'subject twice, once escaped',
    'PUT',
    '/Observation/obs-a',
    ofA.replace(/}$/, ',"\\u0073ubject":{}}'),
    {},
    400,
    'malformed_body',
  ],
  ['subject twice in XML', 'PUT', '/Observation/obs-a', xml(subject('A') + subject('B')), XML, 403, 'not_allowed'],
  [
    'subject in another namespace',
    'PUT',
    '/Observation/obs-a',
    xml(`${subject('A')}<subject xmlns="x"/>`),
    XML,
    400,
    'malformed_body',
  ],
  ['single quotes', 'PUT', '/Observation/obs-a', ofA.replaceAll('"', "'"), {}, 400, 'malformed_body'],
  ['a DOCTYPE', 'PUT', '/Observation/obs-a', xml(subject('A'), '<!DOCTYPE Observation>'), XML, 400, 'malformed_body'],
  ['another id', 'PUT', '/Observation/obs-a', observation('obs-b', A.id), {}, 400, 'malformed_body'],
  ['another type', 'POST', '/Condition', ofA, {}, 400, 'malformed_body'],
  ['a stale If-Match', 'PUT', '/Observation/obs-a', ofA, { 'If-Match': 'W/"77"' }, 412, 'version_conflict'],
  [
    'If-None-Exist on an update',
    'PUT',
    '/Observation/obs-a',
    ofA,
    { 'If-None-Exist': '_id=x' },
    403,
    'write_not_permitted',
  ],
  ['a cascading delete', 'DELETE', '/Observation/obs-a?_cascade=delete', undefined, {}, 403, 'parameter_not_permitted'],
  [
    'a conditional reference',
    'POST',
    '/Observation',
    observation('x', A.id, { performer: [{ reference: `Patient?identifier=${BSN}|${B.bsn}` }] }),
    {},
    403,
    'write_not_permitted',
  ],
  ...['/subject', '/subject/reference', '', '/id', '/contained/-', '/subjectResource'].map((pointer) => [
    `a patch of "${pointer}"`,
    'PATCH',
    '/Observation/obs-a',
    [{ op: 'replace', path: pointer, value: 'Patient/B' }],
    JSON_PATCH,
    403,
    'write_not_permitted',
  ]),
  [
    'a patch that moves the subject',
    'PATCH',
    '/Observation/obs-a',
    [{ op: 'move', from: '/subject', path: '/device' }],
    JSON_PATCH,
    403,
    'write_not_permitted',
  ],
  ...[
    ['replace', 'Observation.subject.reference'],
    ['add', 'Observation', 'subject'],
  ].map((operation) => [
    `a FHIRPath Patch of ${operation}`,
    'PATCH',
    '/Observation/obs-a',
    fhirPathPatch(...operation),
    {},
    403,
    'write_not_permitted',
  ]),
  ...[
    'Observation.status | Observation.subject',
    'Observation.children()',
    'Observation.`subject`',
    'subject',
    "Observation.note.where(text='x).subject.where(')",
  ].map((path) => [
    `a FHIRPath Patch of ${path}`,
    'PATCH',
    '/Observation/obs-a',
    fhirPathPatch('delete', path),
    {},
    400,
    'malformed_body',
  ]),
  ['writing a grant', 'POST', '/Consent', grant, {}, 403, 'write_not_permitted'],
  [
    'patching a directive into a grant',
    'PATCH',
    '/Consent/consent-a',
    [{ op: 'add', path: '/provision', value: grant.provision }],
    JSON_PATCH,
    403,
    'write_not_permitted',
  ],
  [
    'reviving a grant',
    'PATCH',
    '/Consent/grant',
    [{ op: 'replace', path: '/status', value: 'active' }],
    JSON_PATCH,
    403,
    'not_allowed',
  ],
  ['overwriting a grant', 'PUT', '/Consent/grant', directive('grant', A.id), {}, 403, 'not_allowed'],
  ['deleting a grant', 'DELETE', '/Consent/grant', undefined, {}, 403, 'not_allowed'],
  ...[`${PUBLIC_URL}/x/Patient/B`, `${PUBLIC_URL}//Patient/B`, '//Patient/B', 'Patient/B/', 'x/Patient/B'].map(
    (reference) => [
      `the subject ${reference} with A's BSN`,
      'POST',
      '/Observation',
      observation('x', A.id, { subject: { reference, identifier: { system: BSN, value: A.bsn } } }),
      {},
      403,
      'write_not_permitted',
    ],
  ),
  ...[`Patient?${'&'.repeat(600)}_id=B`, '?_id=B', 'https://x.example/Patient?x'].map((reference) => [
    `the performer ${reference.slice(0, 30)}`,
    'POST',
    '/Observation',
    observation('x', A.id, { performer: [{ reference }] }),
    {},
    403,
    'write_not_permitted',
  ]),
  ...[
    { op: 'add', value: 'Patient?_id=B' },
    { op: 'add', value: ['Patient?_id=B'] },
    { op: 'copy', from: '/note/0/text' },
  ].map((operation) => [
    `a patch into a reference by ${JSON.stringify(operation)}`,
    'PATCH',
    '/Observation/obs-a',
    [{ ...operation, path: '/performer/0/reference' }],
    JSON_PATCH,
    403,
    'write_not_permitted',
  ]),
  [
    'a FHIRPath Patch that builds a conditional reference',
    'PATCH',
    '/Observation/obs-a',
    fhirPathPatch('add', 'Observation', 'performer', {
      name: 'value',
      part: [{ name: 'reference', valueUri: 'Patient?_id=B' }],
    }),
    {},
    403,
    'write_not_permitted',
  ],
  [
    "B's BSN under a system with a space",
    'PUT',
    '/Patient/A',
    {
      ...patient(A.id),
      identifier: [
        { system: BSN, value: A.bsn },
        { system: `${BSN} `, value: B.bsn },
      ],
    },
    {},
    400,
    'malformed_body',
  ],
  [
    'a subject that the server would drop',
    'PUT',
    '/Observation/obs-a',
    observation('obs-a', A.id, { subject: undefined, subjectReference: { reference: 'Patient/A' } }),
    {},
    403,
    'not_allowed',
  ],
  [
    'a subject inside a resource element',
    'PUT',
    '/Observation/obs-a',
    xml('<subject><Device><reference value="Patient/A"/></Device></subject>'),
    XML,
    400,
    'malformed_body',
  ],
  ['a notification with parameters', 'POST', '/task-1?patient=A', undefined, {}, 403, 'write_not_permitted'],
  ['a Subscription', 'POST', '/Subscription', { resourceType: 'Subscription' }, {}, 403, 'write_not_permitted'],
]) {
  test(`${name} is refused, and nothing is written`, async () => {
    const response = await pep.send(method, path, {
      token: forA,
      body,
      headers: { Accept: 'application/fhir+json', ...headers },
    });
    assertRefused(response, status, code);
    assert.deepEqual(pep.fhir.writes(), []);
  });
}

test('without a patient in the token, the stored and the new version must still agree', async () => {
  assertRefused(await pep.send('PUT', '/Observation/obs-b', { body: observation('obs-b', A.id) }), 403, 'not_allowed');
  assert.deepEqual([pep.fhir.writes(), pep.mitz.questions], [[], []]);
});

test("a write that is answered with another patient's resource releases nothing", async () => {
  pep.fhir.respond = ({ method }) => (method === 'POST' ? { body: observation('obs-b', B.id) } : undefined);
  assertRefused(await pep.send('POST', '/Observation', { body: ofA }), 502, 'answer_withheld');
});

test('a patch may set a plain reference that is not the owner', async () => {
  const body = [{ op: 'add', path: '/performer/0/reference', value: 'Practitioner/doctor' }];
  assert.equal((await pep.send('PATCH', '/Observation/obs-a', { body, headers: JSON_PATCH })).status, 200);
});

test('a login page in answer to a write is no success', async () => {
  pep.fhir.respond = ({ method }) =>
    method === 'POST' ? { body: '<html/>', headers: { 'content-type': 'text/html' } } : undefined;
  assertRefused(await pep.send('POST', '/Observation', { body: ofA }), 502, 'upstream_failed');
});

const many = (count, make) => Array.from({ length: count }, (_, index) => make(index)).join('');
const colliding = (index) => [0, 1, 2, 3].map((bit) => (index & (1 << bit) ? 'aa' : 'bB')).join('');
for (const [name, body, headers, status, text] of [
  ['line ends in an attribute', xml(`<status value="${'\n'.repeat(3e6)}"/>`), XML, 413, /line ends/],
  ['dashes in a comment', xml(`<!--${'-<'.repeat(3e6)}-->`), XML, 413, /line ends/],
  ['attributes', xml(`<status${many(99, (index) => ` a${index}=""`)}/>`), XML, 413, /attributes/],
  ['namespaces', xml(`<status${many(60, (index) => ` xmlns:a${index}="urn:a"`)}/>`), XML, 413, /namespace/],
  ['a long key', `{"${'k'.repeat(129)}":1}`, {}, 413, /key is longer/],
  ['keys with one hash', `{${many(16, (index) => `"${colliding(index)}":1,`)}"a":1}`, {}, 400, /keys/],
  ['a long media type', ofA, { 'Content-Type': `application/fhir+json;a=b${' '.repeat(300)}c` }, 415, /media type/],
  ['a long patch path', [{ op: 'remove', path: '/a'.repeat(600) }], JSON_PATCH, 400, /Pointer/],
]) {
  test(`a body that would cost too much to read is refused: ${name}`, async () => {
    const response = await pep.send(headers === JSON_PATCH ? 'PATCH' : 'PUT', '/Observation/obs-a', { body, headers });
    assert.deepEqual([response.status, text.test(response.text), pep.fhir.requests], [status, true, []]);
  });
}

test('a write is never sent twice', async () => {
  pep.fhir.respond = ({ method }, response) =>
    method === 'POST' ? response.socket.resetAndDestroy() && 'handled' : undefined;
  assertRefused(await pep.send('POST', '/Observation', { body: ofA }), 502, 'upstream_failed');
  assert.equal(pep.fhir.writes().length, 1);
});
