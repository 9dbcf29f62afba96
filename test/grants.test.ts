import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CALLER_URA, consent, data, deny, grant, organization, permit, ref } from './support/consents.js';
import { assertRefused, entriesOf, fixturePolicy, HOLDER_URA, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, BSN, observation, RECORDS, URA } from './support/records.js';

const of = (owner, key, more = {}) => ({
  resourceType: key.split('/')[0],
  id: key.split('/')[1],
  ...(owner && { subject: ref(`Patient/${owner}`) }),
  ...more,
});
const attachment = (url) => ({ content: [{ attachment: { url } }] });
const binary = (id) => of(undefined, `Binary/${id}`, { contentType: 'text/plain', data: 'aGk=' });
const COMPOSITION = of(A.id, 'Composition/handover', {
  author: [ref('PractitionerRole/nurse')],
  section: [
    {
      entry: [ref('Condition/wound')],
      section: [{ entry: [ref('Condition/private'), ref('DocumentReference/letter'), ref('Condition/bare')] }],
    },
  ],
});
const HANDOVER = [
  ...RECORDS,
  COMPOSITION,
  of(undefined, 'PractitionerRole/nurse', { practitioner: ref('Practitioner/nurse') }),
  of(undefined, 'Practitioner/nurse'),
  of(A.id, 'Condition/wound', { evidence: [{ detail: [ref('Observation/photo')] }] }),
  of(A.id, 'Condition/private', { evidence: [{ detail: [ref('Observation/test')] }] }),
  of(undefined, 'Condition/bare'),
  ...['photo', 'test'].map((id) => observation(id, A.id)),
  of(A.id, 'DocumentReference/letter', attachment('Binary/letter')),
  of(B.id, 'DocumentReference/of-b', attachment(`${PUBLIC_URL}/Binary/of-b`)),
  ...['letter', 'of-b', 'loose'].map(binary),
  of(undefined, 'Organization/caller', { identifier: [{ system: URA, value: CALLER_URA }] }),
  of(undefined, 'Organization/holder', { identifier: [{ system: URA, value: HOLDER_URA }] }),
  of(undefined, 'HealthcareService/ward', { providedBy: ref('Organization/caller') }),
];
const OPENED = [
  'Composition/handover',
  'Patient/A',
  'Practitioner/nurse',
  'Condition/private',
  'Condition/bare',
  'Observation/photo',
  'Binary/letter',
];
const CLOSED = ['Observation/obs-a', 'Practitioner/doctor', 'Patient/B', 'Binary/of-b', 'Binary/loose'];
const GRANT = grant('grant', A.id, 'eoverdracht', ['Composition/handover']);
const TASK = of(undefined, 'Task/referral', {
  status: 'requested',
  for: ref('Patient/A'),
  requester: organization(HOLDER_URA),
  owner: ref('HealthcareService/ward'),
  input: [{ valueReference: ref('Composition/handover') }],
});

/** `get` and `open` ask under the policy `use`. `send` asks under one that allows anything. */
async function start(t, use, ...records) {
  const policies = [{ use }, fixturePolicy('allow_all', { permit_params: ['_include'] })];
  const pep = await startPep({ holder: { policies }, records: [...HANDOVER, ...records] });
  t.after(pep.stop);
  const token = await pep.token({ scope: use });
  const get = (key, options = {}) => pep.get(`/${key}`, { token, ...options });
  const open = async (keys, options = {}) => {
    const found = [];
    for (const key of keys) if ((await get(key, options)).status === 200) found.push(key);
    return found;
  };
  return { ...pep, get, open };
}

for (const [use, root, withdrawn] of [
  ['eoverdracht_sender', GRANT, { status: 'inactive' }],
  ['referral', TASK, { status: 'completed' }],
  [
    'referral',
    { ...TASK, for: { identifier: { system: BSN, value: A.bsn } }, requester: ref('Organization/holder') },
    { restriction: { period: { end: '2020' } } },
  ],
] as const) {
  test(`under ${use}, a grant opens all that its Composition leads to and nothing else, until ${JSON.stringify(withdrawn)}`, async (t) => {
    const pep = await start(t, use, root);
    // From the far end, so that nothing was read before.
    assert.deepEqual(await pep.open([...CLOSED, ...OPENED].toReversed()), OPENED.toReversed());
    assert.deepEqual(
      await pep.open(OPENED, { token: await pep.token({ scope: use, subject_organization_id: '00000099' }) }),
      [],
    );
    for (const key of ['Binary/letter', 'Condition/bare'])
      assert.deepEqual(pep.recordOf(await pep.get(key)).patient, A);
    const { body } = await pep.get('Composition/handover/$document');
    assert.deepEqual([body.entry.length, entriesOf(body).includes('Condition/bare')], [10, true]);
    assert.deepEqual(pep.mitz.questions, []);
    pep.fhir.put({ ...root, ...withdrawn });
    assert.deepEqual(await pep.open(OPENED), []);
  });
}

test('a read retraces only its own way from the grant, and a reference that is removed closes it at once', async (t) => {
  const pep = await start(t, 'eoverdracht_sender', GRANT);
  await pep.get('Condition/wound');
  pep.reset();
  assert.deepEqual(await pep.open(['Observation/photo']), ['Observation/photo']);
  assert.deepEqual(pep.fhir.requests.map(({ path }) => path).sort(), [
    '/Composition/handover',
    '/Condition/wound',
    '/Consent',
    '/Consent',
    '/Observation/photo',
  ]);
  pep.fhir.put(of(A.id, 'Condition/wound', { evidence: [{ detail: [ref('Observation/obs-a')] }] }));
  assert.deepEqual(await pep.open(['Observation/photo', 'Observation/obs-a']), ['Observation/obs-a']);
});

test('a denied entry is left out of a granted document with all that only it leads to, unless a narrative may repeat it', async (t) => {
  const pep = await start(
    t,
    'eoverdracht_sender',
    GRANT,
    consent('no', A.id, deny(data('instance', 'Condition/private')), 'eoverdracht', {
      action: [{ coding: [{ code: 'access' }] }],
    }),
  );
  const response = await pep.get('Composition/handover/$document');
  assert.deepEqual([response.status, response.body.entry.length], [200, 8]);
  assert.doesNotMatch(response.text, /private|Observation\/test|withheld/);
  assert.deepEqual(await pep.open(['Condition/private', 'Observation/test', 'Condition/wound']), ['Condition/wound']);
  pep.fhir.put({ ...COMPOSITION, text: { status: 'generated', div: '<div>private</div>' } });
  assertRefused(await pep.get('Composition/handover/$document'), 403, 'not_allowed');
  assert.doesNotMatch((await pep.get('Composition/handover')).text, /private/);
});

test('a permit for the record with a nested deny gives the rest, and a deny beats a more specific grant', async (t) => {
  const pep = await start(
    t,
    'notified_pull',
    grant('all', A.id, 'notified-pull', [], deny(data('instance', 'Condition/private'))),
  );
  assert.deepEqual(entriesOf((await pep.get('Condition?patient=A')).body), ['Condition/wound']);
  pep.fhir.put(grant('one', A.id, 'notified-pull', ['Condition/private']));
  assert.deepEqual(await pep.open(['Condition/private']), []);
});

test('a grant on a Binary names its patient, and falls with a deny of the whole record', async (t) => {
  const pep = await start(t, 'eoverdracht_sender', grant('grant', A.id, 'eoverdracht', ['Binary/loose']));
  assert.deepEqual(pep.recordOf(await pep.get('Binary/loose')).patient, A);
  pep.fhir.put({ ...grant('no', A.id, 'eoverdracht', []), provision: { ...deny(), action: GRANT.provision.action } });
  assert.deepEqual(await pep.open(['Binary/loose']), []);
  pep.fhir.put({ resourceType: 'Consent', id: 'no' });
  pep.fhir.put({ ...grant('grant', A.id, 'eoverdracht', ['Binary/loose']), patient: undefined });
  assert.deepEqual(await pep.open(['Binary/loose']), []);
});

test("a patient's grant does not open what is filed to another", async (t) => {
  const pep = await start(
    t,
    'eoverdracht_sender',
    GRANT,
    grant('own', A.id, 'eoverdracht', ['Observation/obs-b', 'Binary/of-b']),
    observation('photo', B.id),
  );
  assert.deepEqual(await pep.open(['Observation/obs-b', 'Binary/of-b', 'Observation/photo']), []);
  pep.fhir.put({ ...COMPOSITION, subject: ref('Patient/B') });
  assert.deepEqual(await pep.open(OPENED), []);
});

test('with restrictions on, a privacy Consent holds under a grant too', async (t) => {
  const records = [
    ...HANDOVER,
    GRANT,
    consent('no', A.id, permit({}, deny(data('instance', 'DocumentReference/letter')))),
  ];
  const pep = await startPep({
    holder: { policies: [{ use: 'eoverdracht_sender' }], restrictions: { consents: true } },
    records,
  });
  t.after(pep.stop);
  const token = await pep.token({ scope: 'eoverdracht_sender' });
  const statuses = () =>
    Promise.all(['/Binary/letter', '/Condition/bare'].map(async (path) => (await pep.get(path, { token })).status));
  assert.deepEqual(await statuses(), [403, 200]);
  pep.fhir.put(consent('no', A.id, deny()));
  assert.deepEqual(await statuses(), [403, 403]);
});

test('a Task is no grant unless it is open, from this holder and for the caller', async (t) => {
  const pep = await start(t, 'referral');
  for (const change of [
    { status: 'draft' },
    { requester: organization('00000099') },
    { requester: undefined },
    { owner: organization('00000099') },
    { owner: ref('HealthcareService/absent') },
    { for: ref('Patient/B') },
  ]) {
    pep.fhir.put({ ...TASK, ...change });
    assert.deepEqual(await pep.open(['Condition/wound', 'Practitioner/nurse']), [], JSON.stringify(change));
  }
});

test("a Binary, Specimen or home without a subject is the patient's who refers to it", async (t) => {
  const home = (id) => of(undefined, `Location/${id}`, { type: [{ coding: [{ code: 'PTRES' }] }] });
  const visit = (owner, id, location) =>
    of(owner, `Encounter/${id}`, { location: [{ location: ref(`Location/${location}`) }] });
  const pep = await start(
    t,
    'referral',
    of(undefined, 'Specimen/blood'),
    observation('result', A.id, { specimen: ref('Specimen/blood') }),
    ...['own', 'shared', 'empty'].map(home),
    visit(A.id, 'one', 'own'),
    visit(A.id, 'two', 'shared'),
    visit(B.id, 'three', 'shared'),
  );
  const any = { token: await pep.token() };
  const ownerOf = async (key) => pep.recordOf(await pep.get(key, any)).patient?.id;
  const keys = ['Binary/letter', 'Binary/of-b', 'Specimen/blood', 'Location/own'];
  assert.deepEqual(await Promise.all(keys.map(ownerOf)), ['A', 'B', 'A', 'A']);
  assert.deepEqual(await pep.open(['Location/shared', 'Location/empty', 'Binary/loose'], any), []);
  assert.deepEqual(entriesOf((await pep.get('Location', any)).body), ['OperationOutcome']);
  const included = await pep.get('Observation?patient=A&_id=result&_include=*', any);
  assert.ok(entriesOf(included.body).includes('Specimen/blood'));
});

test('under the loosest policy, no write forges or widens a grant, or claims a resource', async (t) => {
  const closed = { ...TASK, id: 'closed', status: 'cancelled' };
  const foreign = { ...TASK, id: 'foreign', requester: organization(CALLER_URA) };
  const pep = await start(t, 'referral', TASK, closed, foreign, of(undefined, 'Specimen/loose'));
  const put = (resource) => ['PUT', `/${resource.resourceType}/${resource.id}`, { body: resource }] as const;
  const post = (resource) => ['POST', `/${resource.resourceType}`, { body: resource }] as const;
  const patch = (key, ...body) =>
    ['PATCH', `/${key}`, { body, headers: { 'Content-Type': 'application/json-patch+json' } }] as const;
  const holder = { resourceType: 'Organization', id: 'o', identifier: [{ system: URA, value: HOLDER_URA }] };
  const entry = [
    { fullUrl: 'urn:uuid:1', resource: holder, request: { method: 'POST', url: 'Organization' } },
    { resource: { ...TASK, requester: ref('urn:uuid:1') }, request: { method: 'POST', url: 'Task' } },
  ];
  for (const write of [
    post(TASK),
    post({ ...TASK, status: 'draft', requester: ref('Organization/holder') }),
    post({ ...TASK, requester: ref('#o'), contained: [holder] }),
    post({ ...TASK, requester: ref('Organization/later') }),
    post({ ...TASK, requester: { agent: organization(CALLER_URA), onBehalfOf: organization(HOLDER_URA) } }),
    ['POST', '', { body: { resourceType: 'Bundle', type: 'transaction', entry } }],
    put({ ...TASK, focus: ref('Observation/obs-a') }),
    put({ ...closed, status: 'requested' }),
    put({ ...foreign, requester: TASK.requester }),
    patch('Task/foreign', { op: 'replace', path: '/requester/identifier/value', value: HOLDER_URA }),
    patch('Task/closed', { op: 'replace', path: '/status', value: 'requested' }),
    put({ ...holder, id: 'caller' }),
    put(of(undefined, 'HealthcareService/ward', { providedBy: ref('Organization/holder') })),
    put({ ...COMPOSITION, section: [{ entry: [ref('Observation/obs-a')] }] }),
    put(observation('photo', A.id, { hasMember: [ref('Observation/obs-a')] })),
    patch('Observation/photo', { op: 'add', path: '/hasMember', value: [ref('Observation/obs-a')] }),
    put(
      of(undefined, 'Practitioner/nurse', { extension: [{ url: 'urn:x', valueReference: ref('Observation/obs-a') }] }),
    ),
    ...['Binary/of-b', 'Binary/loose', 'Binary/later', `${PUBLIC_URL}/Binary/loose`].map((url) =>
      post(of(A.id, 'DocumentReference/new', attachment(url))),
    ),
    patch('DocumentReference/of-b', { op: 'copy', from: '/description', path: '/content/0/attachment/url' }),
    post(observation('new', A.id, { specimen: ref('Specimen/loose') })),
  ] as const) {
    const response = await pep.send(...write);
    assert.deepEqual(
      [response.status, response.body.issue?.[0].details.coding[0].code],
      [403, 'write_not_permitted'],
      JSON.stringify(write),
    );
  }
  assert.deepEqual(pep.fhir.writes(), []);
  for (const write of [
    put({ ...TASK, status: 'accepted' }),
    post(foreign),
    put(observation('photo', A.id, { status: 'amended', hasMember: [ref('Observation/test')] })),
    put(observation('obs-a', A.id, { performer: [ref('Practitioner/doctor')] })),
    post(of(A.id, 'DocumentReference/new', attachment('Binary/letter'))),
  ]) {
    assert.ok((await pep.send(...write)).status < 300, JSON.stringify(write));
  }
});
