// Writes that pass every other check, and would open something that was closed.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { actor, consent, data, deny, grant, labelled, labels, organization, permit, ref } from './support/consents.js';
import { assertRefused, entriesOf, fixturePolicy, HOLDER_URA, startPep } from './support/pep.js';
import { A, B, BSN, observation, patient } from './support/records.js';

const subject = ref('Patient/A');
const encounter = (id, more = {}) => ({ resourceType: 'Encounter', id, subject, ...more });

async function start(t, ...records) {
  const restrictions = { consents: true, labels: ['V'], emergency_roles: ['01.015'] };
  const holder = { policies: [fixturePolicy('allow_all')], restrictions };
  const pep = await startPep({ holder, records: [patient(A.id, A.bsn), ...records] });
  t.after(pep.stop);
  const transact = (...entry) => pep.send('POST', '', { body: { resourceType: 'Bundle', type: 'transaction', entry } });
  const put = (body, token = undefined) => pep.send('PUT', `/${body.resourceType}/${body.id}`, { body, token });
  const refuses = async (sending, code) => {
    assertRefused(await sending, 403, code);
    assert.deepEqual(pep.fhir.writes(), []);
  };
  return { ...pep, transact, put, refuses };
}

test("a transaction's fullUrl cannot be a system, which HAPI would replace", async (t) => {
  const pep = await start(t);
  const system = 'urn:oid:2.16.528.1.1007.3.3';
  const resource = observation('o', A.id, { performer: [{ identifier: { system, value: '00000020' } }] });
  const create = (fullUrl) => pep.transact({ fullUrl, resource, request: { method: 'POST', url: 'Observation' } });
  await pep.refuses(create(system), 'write_not_permitted');
  assert.equal((await create('urn:oid:1.2.3')).status, 200);
});

const URN = 'urn:uuid:7d3a1b52-6c0e-4f6b-9a57-0c1d2e3f4a5b';
const posted = (resource) => ({ resource, request: { method: 'POST', url: resource.resourceType } });
const patched = (url, ...operations) => ({
  resource: {
    resourceType: 'Binary',
    contentType: 'application/json-patch+json',
    data: btoa(JSON.stringify(operations)),
  },
  request: { method: 'PATCH', url },
});

test('a fullUrl stands nowhere else where HAPI would replace it with something that was not judged', async (t) => {
  const attached = (url) => ({ extension: [{ url: 'urn:a', valueAttachment: { url } }] });
  const pep = await start(t, observation('planted', A.id, attached(URN)), observation('plain', A.id));
  const beside = (entry) => pep.transact({ fullUrl: URN, ...posted(encounter()) }, entry);
  for (const entry of [
    posted(observation('o', A.id, attached(`Encounter/${URN}`))),
    posted({ resourceType: 'Consent', status: 'active', patient: subject, policyRule: { coding: [{ code: URN }] } }),
    patched('Observation/plain', { op: 'add', path: '/extension', value: attached(`Encounter/${URN}`).extension }),
    patched('Observation/planted', { op: 'add', path: '/status', value: 'final' }),
  ])
    await pep.refuses(beside(entry), 'write_not_permitted');
  const usual = { identifier: [{ system: 'urn:ietf:rfc:3986', value: URN }], encounter: ref(URN) };
  assert.equal((await beside(posted(observation('o', A.id, usual)))).status, 200);
});

test('a reference to an entry that patches is judged as one to the patched resource', async (t) => {
  const pep = await start(t, patient(B.id, B.bsn));
  const appointment = { resourceType: 'Appointment', participant: [{ actor: subject }, { actor: ref(URN) }] };
  const patch = patched('Patient/B', { op: 'add', path: '/active', value: true });
  await pep.refuses(pep.transact({ fullUrl: URN, ...patch }, posted(appointment)), 'not_allowed');
});

test('a patch cannot make a Consent govern access', async (t) => {
  const pep = await start(t, consent('c', A.id, undefined, 'local'));
  for (const path of ['/data', '/dataPeriod', '/securityLabel'])
    await pep.refuses(pep.transact(patched('Consent/c', { op: 'remove', path })), 'write_not_permitted');
});

test('a transaction cannot make a link to another server a local one', async (t) => {
  const pep = await start(t, encounter('e'));
  const update = { resource: encounter('e'), request: { method: 'PUT', url: 'Encounter/e' } };
  const create = (id) => ({
    resource: observation('o', A.id, { encounter: ref(`https://other.example/fhir/Encounter/${id}`) }),
    request: { method: 'POST', url: 'Observation' },
  });
  for (const id of ['e', 'e/_history/_', 'e/_history/Encounter/other', 'e/_history'])
    await pep.refuses(pep.transact(update, create(id)), 'write_not_permitted');
  assert.equal((await pep.transact(update, create('other'))).status, 200);
  const copied = encounter('e', { meta: { source: 'https://other.example/fhir/Encounter/e' } });
  assert.equal((await pep.transact({ ...update, resource: copied })).status, 200);
});

test('the overwritten version of a Binary cannot be claimed', async (t) => {
  const binary = { resourceType: 'Binary', id: 'b', contentType: 'text/plain', data: 'aGk=' };
  const letter = (url) => ({ resourceType: 'DocumentReference', id: 'd', subject, content: [{ attachment: { url } }] });
  const pep = await start(t, binary, binary, letter('Binary/b'));
  const create = (version) => pep.send('POST', '/DocumentReference', { body: letter(`Binary/b/_history/${version}`) });
  await pep.refuses(create(1), 'write_not_permitted');
  assert.equal((await create(2)).status, 201);
});

test('what only an emergency opens cannot be changed', async (t) => {
  const result = observation('o', A.id, { encounter: ref('Encounter/e') });
  const pep = await start(t, encounter('e'), result, consent('wish', A.id, deny(data('related', 'Encounter/e'))));
  const token = await pep.token({ purpose_of_use: 'ETREAT' });
  assert.equal((await pep.get('/Observation/o', { token })).status, 200);
  await pep.refuses(pep.put(observation('o', A.id), token), 'not_allowed');
});

test('a visit cannot be moved under one that a permit opens with all that is in it', async (t) => {
  const shared = { data: [...data('related', 'Encounter/one').data, ...data('instance', 'Encounter/two').data] };
  const pep = await start(t, encounter('one'), encounter('two'), consent('wish', A.id, permit(shared)));
  await pep.refuses(pep.put(encounter('two', { partOf: ref('Encounter/one') })), 'not_allowed');
  assert.equal((await pep.put(encounter('two', { location: [{ location: ref('Location/ward') }] }))).status, 200);
});

const forOthers = (selectors, more = {}) =>
  consent('wish', A.id, permit({}, deny({ ...selectors, actor: [actor(organization('00000099'))], ...more })));
const identifier = { system: 'urn:orders', value: '1' };
const prescription = { resourceType: 'MedicationRequest', id: 'm', subject, identifier: [identifier] };

test('a caller to whom a deny does not apply cannot take a resource out of it', async (t) => {
  const dispense = { resourceType: 'MedicationDispense', id: 'd', subject, authorizingPrescription: [{ identifier }] };
  const inVisit = observation('o', A.id, { encounter: ref('Encounter/e') });
  const forCaller = permit({ ...labels('V'), actor: [actor(organization('00000020'))] });
  for (const [wish, stored, lost] of [
    [forOthers(data('related', 'Encounter/e')), inVisit, 'encounter'],
    [forOthers(data('dependents', 'Encounter/e')), inVisit, 'encounter'],
    [forOthers(data('related', 'Encounter/e')), { ...inVisit, encounter: { display: 'Ward 3' } }, 'encounter'],
    [forOthers({ ...data('related', 'Encounter/e'), ...labels('R') }), inVisit, 'encounter'],
    [forOthers(data('related', 'MedicationRequest/m')), dispense, 'authorizingPrescription'],
    [forOthers(data('related', 'MedicationRequest/m')), prescription, 'identifier'],
    [consent('wish', A.id, permit({}, forCaller)), observation('o', A.id, labelled('V')), 'meta'],
  ]) {
    const pep = await start(t, encounter('e'), prescription, stored, wish);
    const path = `/${stored.resourceType}/${stored.id}`;
    const patch = (...body) =>
      pep.send('PATCH', path, { body, headers: { 'content-type': 'application/json-patch+json' } });
    await pep.refuses(pep.put({ ...stored, [lost]: undefined }), 'not_allowed');
    await pep.refuses(pep.send('DELETE', path), 'not_allowed');
    assert.equal((await patch({ op: 'remove', path: `/${lost}` })).status, 403);
    assert.equal(
      (await patch({ op: 'add', path: `/${lost}Resource`, value: ref('https://other.example') })).status,
      403,
    );
    assert.equal((await pep.put({ ...stored, status: 'unknown' })).status, 200);
    assert.equal((await patch({ op: 'replace', path: '/status', value: 'cancelled' })).status, 200);
  }
});

test('a deny that has ended stops no write', async (t) => {
  const ended = forOthers(data('related', 'Encounter/e'), { period: { end: '2020-01-01' } });
  const pep = await start(t, encounter('e'), observation('o', A.id, { encounter: ref('Encounter/e') }), ended);
  assert.equal((await pep.put(observation('o', A.id))).status, 200);
});

test('a link or an identifier that a deny goes by cannot be kept in name only', async (t) => {
  const elsewhere = ref('https://other.example/fhir/Condition/c');
  const partOf = { url: 'http://hl7.org/fhir/StructureDefinition/event-partOf', valueReference: ref('Procedure/p') };
  const stored = {
    ...prescription,
    reasonReference: [ref('Condition/c')],
    encounter: ref('Encounter/e'),
    extension: [partOf],
    _status: { extension: [partOf] },
    requester: ref('/Patient/A'),
  };
  const pep = await start(t, encounter('e'), stored, forOthers(data('related', 'MedicationRequest/m')));
  for (const change of [
    { reasonReference: [elsewhere] },
    { _status: undefined },
    { subject: ref('/Patient/A') },
    { subject: { identifier: { system: BSN, value: A.bsn } } },
    { identifier: undefined, masterIdentifier: identifier },
    { extension: [{ ...partOf, url: 'urn:other' }] },
  ])
    await pep.refuses(pep.put({ ...stored, ...change }), 'not_allowed');
  await pep.refuses(pep.put({ ...stored, encounterResource: elsewhere }), 'write_not_permitted');
});

test('a deny that does not go by links lets them be corrected', async (t) => {
  const result = observation('o', A.id, { encounter: ref('Encounter/e'), identifier: [identifier] });
  const pep = await start(t, encounter('e'), encounter('f'), result, forOthers(data('instance', 'Observation/o')));
  assert.equal((await pep.put({ ...result, encounter: ref('Encounter/f') })).status, 200);
  assertRefused(await pep.put({ ...result, identifier: undefined }), 403, 'not_allowed');
  assert.equal((await pep.put({ ...result, subject: ref('Patient/A', 'Anna') })).status, 200);
  assertRefused(await pep.send('DELETE', '/Observation/o'), 403, 'not_allowed');
});

test('what only describes a denied resource cannot be moved to another', async (t) => {
  const provenance = { resourceType: 'Provenance', id: 'p', target: [ref('Encounter/e')] };
  const pep = await start(t, encounter('e'), encounter('f'), provenance, forOthers(data('instance', 'Encounter/e')));
  await pep.refuses(pep.put({ ...provenance, target: [ref('Encounter/f')] }), 'not_allowed');
  assert.equal((await pep.put({ ...provenance, recorded: '2026-01-01T00:00:00Z' })).status, 200);
});

test('what lies outside the part that some caller may see cannot be deleted', async (t) => {
  const binary = { resourceType: 'Binary', id: 'b', securityContext: subject, contentType: 'text/plain', data: 'aGk=' };
  const letter = {
    resourceType: 'DocumentReference',
    id: 'd',
    subject,
    content: [{ attachment: { url: 'Binary/b' } }],
  };
  const onlyRecent = deny(
    { actor: [actor(organization('00000099'))] },
    permit({ dataPeriod: { start: '2025-01-01' } }),
  );
  const pep = await start(
    t,
    binary,
    letter,
    observation('o', A.id, { effectiveDateTime: '2026-01-01' }),
    consent('wish', A.id, permit({}, onlyRecent)),
  );
  await pep.refuses(pep.send('DELETE', '/DocumentReference/d'), 'not_allowed');
  assert.equal((await pep.send('DELETE', '/Observation/o')).status, 204);
});

test('a limit counts in any form while it is in force, also beside a wider one', async (t) => {
  const year = (one) => ({ dataPeriod: { start: `${one}-01-01`, end: `${one}-12-31` } });
  const [us, them] = ['00000020', '00000099'].map((ura) => ({ actor: [actor(organization(ura))] }));
  const optOut = {
    policyRule: { coding: [{ system: 'http://terminology.hl7.org/CodeSystem/v3-ActCode', code: 'OPTOUT' }] },
  };
  const untyped = (more) => ({ provision: [permit(us), permit({ ...them, ...year(2025), ...more })] });
  for (const [wishes, status] of [
    [[consent('wish', A.id, untyped({}), undefined, optOut)], 403],
    [[consent('wish', A.id, untyped({ period: { end: '2020-01-01' } }), undefined, optOut)], 204],
    [[consent('one', A.id, permit(year(2020))), consent('two', A.id, permit({ ...them, ...year(2025) }))], 403],
  ]) {
    const pep = await start(t, observation('o', A.id, { effectiveDateTime: '2020-06-01' }), ...wishes);
    assert.equal((await pep.get('/Observation/o')).status, 200);
    assert.equal((await pep.send('DELETE', '/Observation/o')).status, status);
  }
});

test("without restrictions, a write still cannot take a resource out of another caller's grant's deny", async (t) => {
  const given = {
    actor: [actor(organization('00000099'))],
    action: [{ coding: [{ code: 'access' }] }],
    ...data('instance', 'Composition/c'),
  };
  const kept = { organization: [organization(HOLDER_URA)] };
  const result = observation('o', A.id, labelled('R'));
  const pep = await startPep({
    holder: { policies: [fixturePolicy('allow_all'), { use: 'notified_pull' }] },
    records: [
      patient(A.id, A.bsn),
      result,
      consent('grant', A.id, permit(given, deny(labels('R'))), 'notified-pull', kept),
    ],
  });
  t.after(pep.stop);
  assertRefused(await pep.send('PUT', '/Observation/o', { body: observation('o', A.id) }), 403, 'not_allowed');
  assert.deepEqual(pep.fhir.writes(), []);
  assert.equal((await pep.send('PUT', '/Observation/o', { body: { ...result, status: 'amended' } })).status, 200);
});

test("a limit in another caller's grant is hidden, and guards the letters outside it", async (t) => {
  const binary = { resourceType: 'Binary', id: 'b', contentType: 'text/plain', data: 'aGk=' };
  const content = [{ attachment: { url: 'Binary/b' } }];
  const letter = { resourceType: 'DocumentReference', id: 'd', subject, date: '2020-06-01T00:00:00Z', content };
  const them = { actor: [actor(organization('00000099'))], action: [{ coding: [{ code: 'access' }] }] };
  for (const provision of [
    permit({ ...them, dataPeriod: { start: '2025-01-01' } }),
    deny(them, permit(data('instance', 'Binary/b'))),
  ]) {
    const grant = consent('grant', A.id, provision, 'notified-pull', { organization: [organization(HOLDER_URA)] });
    const pep = await start(t, binary, letter, grant);
    assert.equal((await pep.get('/DocumentReference/d')).status, 200);
    await pep.refuses(pep.get('/Consent/grant'), 'not_allowed');
    await pep.refuses(pep.send('DELETE', '/DocumentReference/d'), 'not_allowed');
  }
});

test('a Specimen that goes with a denied result cannot be given a subject of its own', async (t) => {
  const specimen = (id) => ({ resourceType: 'Specimen', id });
  const results = ['o', 'p'].map((id) => observation(id, A.id, { specimen: ref(`Specimen/${id}`) }));
  const pep = await start(t, specimen('o'), specimen('p'), ...results, forOthers(data('instance', 'Observation/o')));
  await pep.refuses(pep.put({ ...specimen('o'), subject }), 'not_allowed');
  assert.equal((await pep.put({ ...specimen('p'), subject })).status, 200);
});

test('what is deleted cannot be claimed, and not be restored to open what it was', async (t) => {
  const home = { resourceType: 'Location', id: 'x', type: [{ coding: [{ code: 'PTRES' }] }] };
  const [device, medication] = ['Device', 'Medication'].map((resourceType) => ({ resourceType, id: 'x' }));
  const doctor = { resourceType: 'Practitioner', id: 'x' };
  const stored = [home, { ...device, patient: ref('Patient/B') }, { ...medication, ...labelled('V') }, doctor];
  const pep = await start(t, ...stored, { ...device, id: 'stock' });
  for (const { resourceType } of stored) await fetch(`${pep.fhir.url}/${resourceType}/x`, { method: 'DELETE' });
  pep.reset();
  await pep.refuses(pep.put(encounter('e', { location: [{ location: ref('Location/x') }] })), 'write_not_permitted');
  for (const body of [{ ...home, type: undefined }, device, medication, { ...device, id: 'stock', patient: subject }])
    await pep.refuses(pep.put(body), 'not_allowed');
  assert.ok((await pep.put(doctor)).status < 300);
});

test('a BSN cannot be respelled so that a search misses it, nor a contained id so that the server takes another', async (t) => {
  const pep = await start(t);
  const identifier = [{ system: 'urn:oid:2.16.840.1.113883.2.4.6.3', value: A.bsn }];
  await pep.refuses(pep.put({ ...patient(A.id), identifier }), 'write_not_permitted');
  const task = {
    resourceType: 'Task',
    for: subject,
    contained: [{ resourceType: 'Organization', id: 'ID', name: 'a' }],
  };
  const create = (id) => pep.send('POST', '/Task', { body: JSON.stringify(task).replace('"ID"', id) });
  await pep.refuses(create('-0'), 'write_not_permitted');
  assert.equal((await create('"-0"')).status, 201);
});

test('a Composition that a grant only selects hands nothing over', async (t) => {
  const section = [{ entry: [ref('Observation/closed')] }];
  const composition = { resourceType: 'Composition', id: 'c', subject, encounter: ref('Encounter/e'), section };
  const entry = [composition, observation('closed', A.id)].map((resource) => ({ resource }));
  for (const [selector, isGiven] of [
    [data('related', 'Encounter/e'), false],
    [data('instance', 'Composition/c'), true],
  ]) {
    const stored = grant('g', A.id, 'eoverdracht', []);
    Object.assign(stored.provision, selector);
    const records = [patient(A.id, A.bsn), encounter('e'), ...entry.map(({ resource }) => resource), stored];
    const pep = await startPep({ holder: { policies: [{ use: 'eoverdracht_sender' }] }, records });
    t.after(pep.stop);
    pep.fhir.respond = ({ path }) =>
      path.endsWith('$document') ? { body: { resourceType: 'Bundle', type: 'document', entry } } : undefined;
    const token = await pep.token({ scope: 'eoverdracht_sender' });
    const { status, body } = await pep.get('/Composition/c/$document', { token });
    assert.deepEqual([status, entriesOf(body).includes('Observation/closed')], [200, isGiven]);
  }
});

test('what HAPI takes for empty is empty', async (t) => {
  const pep = await start(t);
  for (const note of [{ text: '\u001f' }, { extension: [{ url: 'urn:a' }] }]) {
    const body = { resourceType: 'Task', for: subject, note: [note] };
    await pep.refuses(pep.send('POST', '/Task', { body }), 'write_not_permitted');
  }
});

test('an element in a form that the server drops counts as changed', async (t) => {
  const period = { end: '2020' };
  const role = { resourceType: 'PractitionerRole', id: 'r', period };
  const partOf = 'http://hl7.org/fhir/StructureDefinition/event-partOf';
  const result = observation('o', A.id, { extension: [{ url: partOf, valueReference: ref('Procedure/p') }] });
  const forOthers = { actor: [actor(organization('00000099'))], ...data('related', 'Procedure/p') };
  const pep = await start(
    t,
    role,
    { resourceType: 'Observation', id: 'o', subject, extension: result.extension },
    consent('wish', A.id, deny(forOthers)),
  );
  await pep.refuses(pep.put({ ...role, period: undefined, _period: period }), 'write_not_permitted');
  const put = (start) =>
    pep.send('PUT', '/Observation/o', {
      headers: { 'Content-Type': 'application/fhir+xml', Accept: 'application/fhir+json' },
      body: `<Observation xmlns="http://hl7.org/fhir"><id value="o"/>${start}<valueReference><reference value="Procedure/p"/></valueReference></extension><subject><reference value="Patient/A"/></subject></Observation>`,
    });
  await pep.refuses(put(`<extension><url value="${partOf}"/>`), 'not_allowed');
  assert.notEqual((await put(`<extension url="${partOf}">`)).status, 403);
});

test("an entry's URL has one reading, and a patch has no id by which others could refer to its target", async (t) => {
  const binary = (id) => ({ resourceType: 'Binary', id, contentType: 'text/plain', data: 'aGk=' });
  const letter = (owner, url) => ({
    resourceType: 'DocumentReference',
    id: owner,
    subject: ref(`Patient/${owner}`),
    content: [{ attachment: { url } }],
  });
  const pep = await start(
    t,
    patient(B.id, B.bsn),
    binary('of-b'),
    letter('B', 'Binary/of-b'),
    letter('A', 'https://a.example'),
  );
  const putting = (id, url) => ({ fullUrl: URN, resource: binary(id), request: { method: 'PUT', url } });
  for (const url of ['Binary/of-b/', '//Binary/of-b'])
    await pep.refuses(pep.transact(putting('of-b', url), posted(letter('A', URN))), 'write_not_permitted');
  const linking = patched('DocumentReference/A', { op: 'replace', path: '/content/0/attachment/url', value: URN });
  await pep.refuses(pep.transact(putting('new', 'Binary/new'), linking), 'write_not_permitted');
  assert.equal((await pep.transact(putting('new', '/Binary/new'), posted(letter('A', 'Binary/new')))).status, 200);

  const part = [
    { name: 'type', valueCode: 'delete' },
    { name: 'path', valueString: 'Patient.active' },
  ];
  const resource = { resourceType: 'Parameters', id: 'other-name', parameter: [{ name: 'operation', part }] };
  pep.reset();
  await pep.transact({ resource, request: { method: 'PATCH', url: 'Patient/B' } });
  assert.match(`${pep.fhir.writes()[0].body}`, /^(?!.*other-name).*Patient\.active/s);
});

test('a FHIRPath Patch gives a text as a text, which the server will not spell anew', async (t) => {
  const pep = await start(t, { resourceType: 'Media', id: 'm', subject, content: { url: 'https://a.example' } });
  const patch = (value) => {
    const part = [
      { name: 'type', valueCode: 'replace' },
      { name: 'path', valueString: 'Media.content.url' },
      { name: 'value', ...value },
    ];
    return pep.send('PATCH', '/Media/m', {
      body: { resourceType: 'Parameters', parameter: [{ name: 'operation', part }] },
    });
  };
  await pep.refuses(patch({ valueBase64Binary: 'Binary/ abcde' }), 'write_not_permitted');
  assert.equal((await patch({ valueUrl: 'https://b.example' })).status, 200);
});

test("a deny in a grant's scope holds without the scope's system, and no caller can change it", async (t) => {
  const objection = consent('no', A.id, deny(data('instance', 'Observation/o')), 'eoverdracht', {
    scope: { coding: [{ code: 'eoverdracht' }] },
  });
  const records = [patient(A.id, A.bsn), observation('o', A.id), grant('g', A.id, 'eoverdracht', ['Observation/o'])];
  const pep = await startPep({
    holder: { policies: [{ use: 'eoverdracht_sender' }, fixturePolicy('allow_all')] },
    records,
  });
  t.after(pep.stop);
  const token = await pep.token({ scope: 'eoverdracht_sender' });
  assert.equal((await pep.get('/Observation/o', { token })).status, 200);
  pep.fhir.put(objection);
  const writer = await pep.token({ scope: 'allow_all' });
  assert.deepEqual(
    [
      (await pep.get('/Observation/o', { token })).status,
      (await pep.send('DELETE', '/Consent/no', { token: writer })).status,
    ],
    [403, 403],
  );
});
