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

const transaction = (...entry) =>
  ['POST', '', { body: { resourceType: 'Bundle', type: 'transaction', entry } }] as const;
const posted = (resource, fullUrl?) => ({ fullUrl, resource, request: { method: 'POST', url: resource.resourceType } });
const updated = (resource, fullUrl?) => ({
  fullUrl,
  resource,
  request: { method: 'PUT', url: `${resource.resourceType}/${resource.id}` },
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
  const foreign = { ...TASK, id: 'foreign', requester: organization(CALLER_URA), basedOn: [ref('Observation/obs-a')] };
  const period = { start: '2999' };
  const input = ['Task/foreign', 'Observation/later'].map((key) => ({ valueReference: ref(key) }));
  const planned = { ...TASK, id: 'planned', restriction: { period }, input };
  const pep = await start(t, 'referral', TASK, closed, foreign, planned, of(undefined, 'Specimen/loose'));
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
    // A lenient server drops or mends these parts, and what it then stores is a grant.
    post({ ...TASK, requester: { ...TASK.requester, onBehalfOf: organization(CALLER_URA) } }),
    post({ ...TASK, requester: { agent: TASK.requester, onBehalfOf: { unknown: 'element' } } }),
    post({ ...TASK, requester: undefined, requesterReference: TASK.requester }),
    post({ ...TASK, owner: undefined, ownerReference: TASK.owner }),
    post({
      ...TASK,
      requester: { reference: 'Organization/holder', identifier: [{}, organization(CALLER_URA).identifier] },
    }),
    transaction(...entry),
    transaction(
      posted(observation('new', A.id, { hasMember: [ref('Observation/obs-a')] }), 'urn:uuid:1'),
      updated(observation('photo', A.id, { hasMember: [ref('urn:uuid:1')] })),
    ),
    transaction(
      updated(binary('of-b'), 'urn:uuid:1'),
      posted(of(A.id, 'DocumentReference/new', attachment('urn:uuid:1'))),
    ),
    put({ ...foreign, focus: foreign.basedOn[0] }),
    patch('Task/foreign', { op: 'copy', from: '/basedOn/0', path: '/focus' }),
    put({ ...COMPOSITION, author: [ref('PractitionerRole/nurse/_history/1')] }),
    put(observation('later', A.id, { hasMember: [ref('Observation/obs-a')] })),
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
  const nurse = of(undefined, 'Practitioner/nurse', {
    extension: [{ url: 'urn:x', valueReference: ref('Condition/x') }],
  });
  const forB = await pep.token({ patient_bsn: B.bsn });
  assertRefused(await pep.send('PUT', '/Practitioner/nurse', { body: nurse, token: forB }), 403, 'write_not_permitted');
  assert.deepEqual(pep.fhir.writes(), []);
  for (const write of [
    put({ ...TASK, status: 'accepted' }),
    post(foreign),
    put(observation('photo', A.id, { status: 'amended' })),
    put(COMPOSITION),
    post({ ...foreign, requester: { ...organization(CALLER_URA), reference: 'Organization/their-own-id' } }),
    put(observation('obs-a', A.id, { performer: [ref('Practitioner/doctor')] })),
    post(of(A.id, 'DocumentReference/new', attachment('Binary/letter'))),
  ]) {
    assert.ok((await pep.send(...write)).status < 300, JSON.stringify(write));
  }
});

test("an upload in a transaction is the patient's whose new DocumentReference names it", async (t) => {
  const pep = await start(t, 'documents');
  const upload = (...owners) =>
    transaction(
      posted(binary('new'), 'urn:uuid:1'),
      ...owners.map((owner) => posted(of(owner, 'DocumentReference/new', attachment('urn:uuid:1')))),
    );
  const send = async ([method, path, options]: ReturnType<typeof upload>, patient_bsn) =>
    pep.send(method, path, { ...options, token: await pep.token({ patient_bsn }) });
  for (const refused of [upload(), upload(B.id), upload(A.id, B.id)])
    assert.equal((await send(refused, A.bsn)).status, 403);
  assert.deepEqual(pep.fhir.writes(), []);
  const response = await send(upload(A.id), A.bsn);
  assert.equal(response.status, 200, response.text);
});

test('a Task is found however its parties are written, and under a token for its patient', async (t) => {
  const identifier = [URA, 'urn:oid:2.16.528.1.1007.3.3'].map((system) => ({ system, value: CALLER_URA }));
  const contained = [of(undefined, 'Organization/own', { identifier })];
  const pep = await start(
    t,
    'referral',
    of(undefined, 'Organization/twice', { identifier }),
    of(undefined, 'Organization/department', { partOf: ref('Organization/twice') }),
    of(undefined, 'HealthcareService/contains', { contained, providedBy: ref('#own') }),
  );
  for (const owner of [
    'Organization/twice',
    'Organization/department/_history/1',
    'HealthcareService/contains',
    `${pep.fhir.url}/HealthcareService/ward`,
  ]) {
    pep.fhir.put({ ...TASK, owner: ref(owner) });
    assert.deepEqual(await pep.open([...OPENED, ...CLOSED]), OPENED, owner);
  }
  const forPatient = async ({ bsn }) => ({ token: await pep.token({ scope: 'referral', patient_bsn: bsn }) });
  assert.deepEqual(await pep.open([...OPENED, ...CLOSED], await forPatient(A)), OPENED);
  assert.deepEqual(await pep.open(OPENED, await forPatient(B)), []);
});

for (const [use, root] of [
  ['eoverdracht_sender', GRANT],
  ['referral', TASK],
] as const) {
  test(`under ${use}, a Task that a handover leads to can be read and not moved`, async (t) => {
    const transport = { ...TASK, id: 'transport', input: undefined, owner: ref('Organization/holder') };
    const pep = await start(t, use, root, transport, { ...COMPOSITION, section: [{ entry: [ref('Task/transport')] }] });
    assert.deepEqual(await pep.open(['Task/transport']), ['Task/transport']);
    const body = { ...transport, status: 'cancelled' };
    const token = await pep.token({ scope: use });
    assertRefused(await pep.send('PUT', '/Task/transport', { body, token }), 403, 'not_allowed');
    assert.deepEqual(pep.fhir.writes(), []);
  });

  test(`under ${use}, an older version opens only where a reference names it`, async (t) => {
    const wound = (detail) => of(A.id, 'Condition/wound', { evidence: [{ detail: [ref(detail)] }] });
    const pep = await start(t, use, root, wound('Observation/test'), wound('Practitioner/doctor'), {
      ...COMPOSITION,
      section: [{ entry: [ref(`${PUBLIC_URL}/Condition/wound/_history/2`)] }],
    });
    const opened = ['Condition/wound/_history/2', 'Observation/test', 'Condition/wound', 'Condition/wound/_history/3'];
    const closed = ['Condition/wound/_history/1', 'Observation/photo', 'Composition/handover/_history/1'];
    assert.deepEqual(await pep.open([...opened, ...closed]), opened);
  });

  test(`under ${use}, two handovers of 500 resources are each walked once`, async (t) => {
    const pep = await start(t, use);
    const handovers = ['first', 'second'].map((id) => {
      const keys = Array.from({ length: 500 }, (_, index) => `Observation/${use[0]}-${id}-${index}`);
      for (const key of keys) pep.fhir.put(of(A.id, key));
      const key = `Composition/${use[0]}-${id}`;
      pep.fhir.put(of(A.id, key, { section: [{ entry: keys.map((one) => ref(one)) }] }));
      pep.fhir.put(
        root === GRANT ? grant(id, A.id, 'eoverdracht', [key]) : { ...TASK, id, input: [], focus: ref(key) },
      );
      return keys.slice(-4);
    });
    const batchesFor = async (keys) => {
      pep.reset();
      for (const { status } of await Promise.all(keys.map((key) => pep.get(key)))) assert.equal(status, 200);
      return pep.fhir.requests.filter(({ path }) => path === '/Observation/_search').length;
    };
    const [first, second] = handovers;
    assert.equal(await batchesFor(second.slice(0, 1)), 10);
    assert.equal(await batchesFor([...first, ...second]), 0);
  });
}

test('a resource without a subject opens as soon as it is added, whichever handover was read last', async (t) => {
  const other = of(B.id, 'Composition/other');
  const pep = await start(
    t,
    'eoverdracht_sender',
    GRANT,
    other,
    grant('b', B.id, 'eoverdracht', ['Composition/other']),
  );
  const keys = ['Composition/other', 'Binary/loose', 'Composition/other', 'Practitioner/doctor'];
  assert.deepEqual(await pep.open(keys), ['Composition/other', 'Composition/other']);
  pep.fhir.put(observation('photo', A.id, { derivedFrom: [ref('Binary/loose')] }));
  assert.deepEqual(await pep.open(keys.slice(0, 2)), keys.slice(0, 2));
  pep.fhir.put({ ...COMPOSITION, author: [ref('Practitioner/doctor')] });
  assert.deepEqual(await pep.open(keys.slice(2)), keys.slice(2));
});

test('an overwritten Binary opens only in a version that a DocumentReference names', async (t) => {
  const letter = (url) => of(A.id, 'DocumentReference/letter', { status: 'current', ...attachment(url) });
  const pep = await start(t, 'documents', letter('Binary/letter'), binary('letter'));
  const [old, current] = ['Binary/letter/_history/1', 'Binary/letter/_history/2'];
  const any = { token: await pep.token() };
  assert.deepEqual(
    [await pep.open([old, 'Binary/letter']), await pep.open([old, current], any)],
    [['Binary/letter'], [current]],
  );
  pep.fhir.put(letter(old));
  assert.deepEqual(await pep.open([old, current, 'Binary/letter']), [old]);
});

test('a token with more scopes reads a Practitioner outside its handover without a new walk each time', async (t) => {
  const policies = [{ use: 'bgz' }, { use: 'referral' }];
  const pep = await startPep({ holder: { policies }, records: [...HANDOVER, TASK] });
  t.after(pep.stop);
  for (const patient_bsn of [undefined, A.bsn]) {
    const token = await pep.token({ scope: 'bgz referral', patient_bsn });
    assert.equal((await pep.get('/Binary/letter', { token })).status, 200);
    await pep.get('/Practitioner/doctor', { token });
    pep.reset();
    assert.equal((await pep.get('/Practitioner/doctor', { token })).status, 200);
    assert.deepEqual(
      pep.fhir.requests.filter(({ path }) => path.startsWith('/Condition')),
      [],
    );
  }
});
