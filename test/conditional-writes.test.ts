import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { writeResource } from '../src/fhir/document/serialize.js';
import { assertRefused, HOLDER_URA, LOOSEST, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, BSN, observation, patient, SECRET, URA } from './support/records.js';

const pep = await startPep({
  holder: { policies: [LOOSEST, { use: 'notified_pull' }, { use: 'pzp_gf' }], restrictions: { labels: ['V'] } },
});
const forA = await pep.token({ patient_bsn: A.bsn });
after(pep.stop);
beforeEach(pep.reset);

const tagged = (value, id, owner = A.id, more = {}) =>
  observation(id, owner, { identifier: [{ system: 's', value }], ...more });
const restricted = {
  meta: { security: [{ system: 'http://terminology.hl7.org/CodeSystem/v3-Confidentiality', code: 'V' }] },
};
const writes = () =>
  pep.fhir.writes().map(({ method, url, headers }) => [method, url, headers['if-match']].filter(Boolean).join(' '));
const PATCH = {
  body: [{ op: 'replace', path: '/status', value: 'amended' }],
  headers: { 'Content-Type': 'application/json-patch+json' },
};

/** The four conditional writes of the Observation with this identifier. */
const writers = (value, owner = A.id, options = {}) => {
  const body = tagged(value, undefined, owner);
  const path = `/Observation?patient=${owner}&identifier=s|${value}`;
  return {
    create: () =>
      pep.send('POST', '/Observation', { body, headers: { 'If-None-Exist': `identifier=s|${value}` }, ...options }),
    update: () => pep.send('PUT', `/Observation?identifier=s|${value}`, { body, ...options }),
    patch: () => pep.send('PATCH', path, { ...PATCH, ...options }),
    remove: () => pep.send('DELETE', path, options),
  };
};
const statusesOf = async (all) => {
  const statuses = [];
  for (const write of Object.values<() => Promise<{ status: number }>>(all)) statuses.push((await write()).status);
  return statuses;
};

test('one match is written by id and version, and recorded under the URL as sent', async () => {
  pep.fhir.put(tagged('one', 'one'));
  const { create, update, patch, remove } = writers('one');
  const found = await create();
  assert.deepEqual(
    [found.status, found.body.id, found.headers.location],
    [200, 'one', `${PUBLIC_URL}/Observation/one/_history/1`],
  );
  const updated = await update();
  assert.deepEqual(await statusesOf({ patch, remove }), [200, 204]);
  assert.deepEqual(writes(), [
    'PUT /Observation/one W/"1"',
    'PATCH /Observation/one W/"2"',
    'DELETE /Observation/one W/"3"',
  ]);
  const { request, patient, released } = pep.recordOf(updated);
  assert.deepEqual(
    [request.url, patient, released],
    ['/Observation?identifier=s%7Cone', A, ['Observation/one/_history/2']],
  );
  const searches = pep.fhir.forwarded().filter(({ path }) => path === '/Observation');
  assert.deepEqual(
    searches.map(({ params }) => params.get('patient')),
    Array(4).fill('Patient/A'),
  );
  assert.equal(pep.mitz.questions.length, 4);
});

test("another patient's match and a restricted one are as if absent, also when the server ignores every filter", async () => {
  pep.fhir.put(tagged('foreign', 'foreign', B.id));
  pep.fhir.put(tagged('hidden', 'hidden', A.id, restricted));
  pep.fhir.put(tagged('hidden', 'hidden-too', A.id, restricted));
  for (const value of ['absent', 'foreign', 'hidden']) {
    pep.reset();
    pep.fhir.respond = ({ method, path, params }) => {
      if (method === 'POST' && path === '/Observation') return { status: 201 };
      for (const name of path === '/Observation' ? ['patient', 'identifier'] : []) params.delete(name);
    };
    assert.deepEqual(await statusesOf(writers(value)), [201, 201, 404, 204], value);
    assert.deepEqual(writes(), ['POST /Observation', 'POST /Observation']);
    assert.ok(pep.fhir.writes().every(({ headers }) => !headers['if-none-exist']));
  }
  pep.fhir.put(tagged('hidden', 'seen'));
  assert.equal((await writers('hidden').update()).body.id, 'seen');
});

test('several matches give 412, but a caller who is refused learns nothing', async () => {
  for (const owner of [A.id, B.id])
    for (const id of ['1', '2']) pep.fhir.put(tagged('two', `two-${owner}${id}`, owner));
  pep.fhir.put(tagged('once', 'once-a'));
  pep.fhir.put(tagged('once', 'once-b', B.id));
  for (const write of Object.values(writers('two'))) assertRefused(await write(), 412, 'multiple_matches');
  const reader = { token: await pep.token({ scope: 'pzp_gf' }) };
  for (const [owner, options] of [
    [B.id, {}],
    [A.id, reader],
  ] as const) {
    for (const kind of ['create', 'update', 'patch', 'remove']) {
      const answers = new Set();
      for (const value of ['none', 'once', 'two']) {
        const { status, body } = await writers(value, owner, options)[kind]();
        answers.add(`${status} ${body.issue[0].details.text}`);
      }
      assert.match([...answers].join('\n'), /^403 [^\n]*$/);
    }
  }
  const empty = {
    body: '<Observation xmlns="http://hl7.org/fhir"/>',
    headers: { 'Content-Type': 'application/fhir+xml', Accept: 'application/fhir+json' },
  };
  for (const value of ['none', 'once'])
    assertRefused(
      await pep.send('PUT', `/Observation?patient=B&identifier=s|${value}`, { ...empty, ...reader }),
      403,
      'not_allowed',
    );
  assert.deepEqual(writes(), []);
});

for (const [path, status, code] of [
  ['/Observation', 400, 'malformed_request'],
  ['/Observation?_count=1', 400, 'malformed_request'],
  ['/Observation?patient=A&identifier=', 400, 'malformed_request'],
  ['/Observation?patient=A&identifier=s|', 400, 'malformed_request'],
  ['/Observation?patient=A&identifier=x,', 400, 'malformed_request'],
  ['/Observation?patient=A&identifier=x&_cascade=delete', 403, 'parameter_not_permitted'],
  ['/Observation?patient=A&_revinclude=Provenance:target', 403, 'parameter_not_permitted'],
  ['/Observation?patient=A&performer.name=x', 403, 'parameter_not_permitted'],
  ['/Observation?patient=A,B', 403, 'ambiguous_patient'],
  ['/Observation?identifier=x', 403, 'patient_required'],
  ['/Task?status=requested', 403, 'patient_required'],
] as const) {
  test(`DELETE ${path} gives ${code}`, async () => {
    assertRefused(await pep.send('DELETE', path), status, code);
    assert.deepEqual(pep.fhir.requests, []);
  });
}

test('the condition, the body and the token must be about one patient', async () => {
  pep.fhir.put(tagged('whose', 'whose-b', B.id));
  assertRefused(
    await pep.send('PUT', '/Observation?patient=B&identifier=s|whose', { body: tagged('whose', undefined) }),
    403,
    'not_allowed',
  );
  assertRefused(
    await pep.send('DELETE', '/Observation?patient=B&identifier=s|whose', { token: forA }),
    403,
    'not_allowed',
  );
  assert.equal((await pep.send('DELETE', '/Observation?identifier=s|whose', { token: forA })).status, 204);
  assert.deepEqual(writes(), []);
});

test('a filter that the proxy cannot test counts only when the server confirms it', async () => {
  pep.fhir.put({ resourceType: 'Flag', id: 'flag', status: 'active', subject: { reference: 'Patient/A' } });
  const remove = (status) => pep.send('DELETE', `/Flag?patient=A&status=${status}`);
  pep.fhir.respond = (request) => {
    request.params.delete('status');
    request.url = request.path;
  };
  assertRefused(await remove('inactive'), 502, 'upstream_failed');
  assert.deepEqual(writes(), []);
  pep.reset();
  await remove('active');
  assert.deepEqual(writes(), ['DELETE /Flag/flag W/"1"']);
});

test('a match that changes after the search is not written', async () => {
  pep.fhir.put(tagged('race', 'race'));
  pep.fhir.respond = ({ path }) => void (path === '/Observation/race' && pep.fhir.put(tagged('no longer', 'race')));
  assertRefused(await writers('race').remove(), 412, 'version_conflict');
  assert.deepEqual(writes(), []);
});

test("an update's own id must be the match's, or free", async () => {
  pep.fhir.put(tagged('mine', 'mine'));
  const put = (value, id, headers = {}) =>
    pep.send('PUT', `/Observation?identifier=s|${value}`, { body: tagged(value, id), headers });
  assertRefused(await put('mine', 'another'), 400, 'malformed_body');
  assertRefused(await put('fresh', 'mine'), 412, 'version_conflict');
  assertRefused(await put('fresh', undefined, { 'If-Match': 'W/"1"' }), 412, 'version_conflict');
  assertRefused(await put('fresh', 'obs-b'), 403, 'not_allowed');
  assert.deepEqual([(await put('mine', 'mine')).status, (await put('fresh', 'fresh')).status], [200, 201]);
  assert.deepEqual(writes(), ['PUT /Observation/mine W/"1"', 'PUT /Observation/fresh']);
});

test('If-None-Exist is read as clients write it, and XML works both ways', async () => {
  pep.fhir.put(tagged('xml', 'xml'));
  const body = writeResource(tagged('xml', undefined), 'xml');
  const XML = { 'Content-Type': 'application/fhir+xml' };
  const create = (condition) =>
    pep.send('POST', '/Observation', { body, headers: { ...XML, 'If-None-Exist': condition } });
  for (const before of ['', '?', 'Observation?', `${PUBLIC_URL}/Observation?_format=xml&`])
    assert.match((await create(`${before}identifier=s%7Cxml`)).text, /^<Observation .*<id value="xml"\/>/);
  for (const condition of ['', 'Flag?identifier=s|xml']) assert.equal((await create(condition)).status, 400);
  assert.equal((await pep.send('PUT', '/Observation?identifier=xml', { body, headers: XML })).status, 200);
  assert.match(pep.fhir.writes()[0].body, /^<Observation [^>]*><id [^>]*value="xml"\/><status/);
});

test('a transaction refers to what its conditions matched, and sends no condition on', async () => {
  pep.fhir.put(tagged('entry', 'entry'));
  const about = (value) => tagged(value, undefined, A.id, { subject: { reference: 'urn:uuid:1' } });
  const entry = [
    {
      fullUrl: 'urn:uuid:1',
      resource: patient(undefined, A.bsn),
      request: { method: 'POST', url: 'Patient', ifNoneExist: `identifier=${BSN}|${A.bsn}` },
    },
    { resource: about('entry'), request: { method: 'PUT', url: 'Observation?identifier=s|entry' } },
    { request: { method: 'DELETE', url: 'Observation?patient=A&identifier=s|never' } },
    { resource: about('new'), request: { method: 'POST', url: 'Observation', ifNoneExist: 'identifier=s|new' } },
  ];
  const send = (type, entries) => pep.send('POST', '', { body: { resourceType: 'Bundle', type, entry: entries } });
  assertRefused(await send('transaction', [...entry, entry[3]]), 400, 'malformed_request');
  const { body } = await send('transaction', entry);
  assert.deepEqual(
    body.entry.map(({ response }) => response.status.slice(0, 3)),
    ['200', '200', '204', '201'],
  );
  assert.equal(body.entry[0].response.location, `${PUBLIC_URL}/Patient/A/_history/1`);
  assert.deepEqual(
    JSON.parse(pep.fhir.writes()[0].body).entry.map(({ request, resource }) => [request, resource.subject.reference]),
    [
      [{ method: 'PUT', url: 'Observation/entry', ifMatch: 'W/"1"' }, 'Patient/A'],
      [{ method: 'POST', url: 'Observation' }, 'Patient/A'],
    ],
  );
  const batch = await send('batch', [entry[0], { ...entry[1], resource: tagged('entry', undefined, B.id) }, entry[2]]);
  assert.deepEqual(
    batch.body.entry.map(({ response }) => response.status.slice(0, 3)),
    ['200', '403', '204'],
  );
  assert.ok(!batch.text.includes(SECRET));
});

for (const [name, more, claims] of [
  ['no patient', {}, {}],
  ['a patient in the token only', {}, { patient_bsn: A.bsn }],
  ['only the BSN of a patient who is not known here', { for: { identifier: { system: BSN, value: '999990044' } } }, {}],
] as const) {
  test(`the sender of a notification with ${name} can repeat and cancel it, and nobody else can`, async () => {
    const [sender, other] = ['11111111', '22222222'];
    const value = name.replaceAll(' ', '-');
    const party = (ura) => ({ identifier: { system: URA, value: ura } });
    const task = (status, ura) => ({
      resourceType: 'Task',
      identifier: [{ system: 's', value }],
      status,
      intent: 'proposal',
      code: { coding: [{ system: 'http://fhir.nl/fhir/NamingSystem/TaskCode', code: 'pull-notification' }] },
      requester: party(ura),
      owner: party(HOLDER_URA),
      ...more,
    });
    const tokenOf = (ura) => pep.token({ scope: 'notified_pull', subject_organization_id: ura, ...claims });
    const notify = async () =>
      pep.send('POST', '/Task', {
        body: task('requested', sender),
        headers: { 'If-None-Exist': `identifier=s|${value}` },
        token: await tokenOf(sender),
      });
    const put = async (body, ura) =>
      pep.send('PUT', `/Task?identifier=s|${value}`, { body, token: await tokenOf(ura) });
    const [first, again] = [await notify(), await notify()];
    assert.deepEqual([first.status, again.status, again.headers.location], [201, 200, first.headers.location]);
    const stored = () => pep.fhir.current(`Task/${first.body.id}`);

    assertRefused(await put(task('cancelled', sender), other), 403, 'not_allowed');
    await put(task('cancelled', other), other);
    assertRefused(await put(task('completed', sender), sender), 403, 'not_allowed');
    assert.equal(stored().meta.versionId, '1');
    assert.equal((await put(task('cancelled', sender), sender)).status, 200);
    assert.equal(stored().status, 'cancelled');
  });
}
