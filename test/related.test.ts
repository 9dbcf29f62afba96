// What goes with a withheld resource: all that was made within it or comes of it, in whatever form, and no more.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { asStu3, consent, data, deny, forCaller, labelled, permit, ref } from './support/consents.js';
import { assertRefused, entriesOf, fixturePolicy, startPep } from './support/pep.js';
import { A, B, BSN, patient, searchset } from './support/records.js';

const own = (key, more = {}) => {
  const [resourceType, id] = key.split('/');
  return { resourceType, id, [/^EpisodeOfCare|^Claim/.test(key) ? 'patient' : 'subject']: ref('Patient/A'), ...more };
};
const keyOf = ({ resourceType, id }) => `${resourceType}/${id}`;
const binary = (id) => ({
  resourceType: 'Binary',
  id,
  securityContext: ref('Patient/A'),
  contentType: 'text/plain',
  data: 'aGk=',
});
const order = (value) => ({ system: 'urn:orders', value });
const inStay = { encounter: ref('Encounter/stay') };
const diagnosis = (...keys) => ({ diagnosis: keys.map((key) => ({ condition: ref(key) })) });

const ADMISSION = [
  own('Encounter/stay', {
    identifier: [order('stay')],
    ...diagnosis('Condition/psychosis', 'Procedure/ect'),
    episodeOfCare: [ref('EpisodeOfCare/care')],
  }),
  own('EpisodeOfCare/care'),
  own('Condition/psychosis', { identifier: [order('diagnosis')] }),
  own('Procedure/ect', {
    contained: [own('DiagnosticReport/eeg', { result: [ref('Observation/eeg')] })],
    report: [ref('DocumentReference/ect'), ref('#eeg')],
  }),
  own('Observation/eeg'),
  own('DocumentReference/ect', { content: [{ attachment: { url: 'Binary/ect' } }] }),
  binary('ect'),
  own('Procedure/anaesthesia', { partOf: [ref('Procedure/ect')] }),
  own('Flag/of-ward', { extension: [{ url: 'urn:a', valueReference: { identifier: order('ward') } }] }),
  own('Encounter/ward', {
    identifier: [order('ward')],
    partOf: ref('Encounter/stay'),
    ...diagnosis('Condition/insomnia'),
  }),
  own('Condition/insomnia'),
  own('DiagnosticReport/lab', {
    ...inStay,
    result: [ref('Observation/panel')],
    presentedForm: [{ url: 'Binary/lab' }],
    imagingStudy: [ref('ImagingStudy/brain')],
  }),
  own('ImagingStudy/brain', { series: [{ specimen: [ref('Specimen/slide')] }] }),
  own('Specimen/slide'),
  binary('lab'),
  own('Observation/panel', { hasMember: [ref('Observation/lithium')] }),
  own('Observation/lithium', { specimen: ref('Specimen/blood') }),
  own('Specimen/blood'),
  own('MedicationRequest/lithium', { ...inStay, identifier: [order('1')] }),
  own('MedicationDispense/by-identifier', { authorizingPrescription: [{ identifier: order('1') }] }),
  own('MedicationDispense/with-more', {
    authorizingPrescription: [{ identifier: order('1'), _display: { id: 'a' }, vendorField: 1 }],
  }),
  own('MedicationDispense/lithium', { authorizingPrescription: [ref('MedicationRequest/lithium')] }),
  own('MedicationAdministration/lithium', { request: ref('MedicationRequest/lithium') }),
  own('Flag/by-identifier', { extension: [{ url: 'urn:a', valueReference: { identifier: order('stay') } }] }),
  own('DiagnosticReport/indirect', {
    ...inStay,
    contained: [own('Observation/inner', { hasMember: [ref('Observation/inner-part')] })],
    result: [{ identifier: order('result') }],
  }),
  own('Observation/inner-part'),
  own('DiagnosticReport/in-copy', {
    contained: [own('Encounter/e', { identifier: [order('stay')] })],
    encounter: ref('#e'),
    result: [ref('Observation/of-copy')],
  }),
  own('Observation/of-copy'),
  own('Observation/by-identifier', { identifier: [order('result')] }),
  own('QuestionnaireResponse/intake', {
    ...inStay,
    item: [{ answer: [{ valueAttachment: { url: 'Binary/intake' } }] }],
  }),
  binary('intake'),
  own('MedicationDispense/container', { authorizingPrescription: [ref('MedicationRequest/container')] }),
  own('Claim/stay', {
    item: [{ encounter: [ref('Encounter/stay')] }],
    diagnosis: [{ diagnosisReference: ref('Condition/claimed') }],
  }),
  own('Condition/claimed'),
  own('Flag/risk', { extension: [{ url: 'urn:a', extension: [{ url: 'b', valueReference: ref('Encounter/stay') }] }] }),
  { resourceType: 'Task', id: 'follow-up', for: ref('Patient/A'), ...inStay, focus: ref('ServiceRequest/therapy') },
  own('ServiceRequest/therapy'),
  own('MedicationRequest/container', {
    contained: [own('Condition/why', inStay)],
    reasonReference: [ref('#why')],
  }),
];
const REST = [
  own('Encounter/visit', { ...diagnosis('Condition/asthma'), episodeOfCare: [ref('EpisodeOfCare/care')] }),
  own('Condition/asthma'),
  own('DiagnosticReport/lungs', { result: [ref('Observation/flow')], presentedForm: [{ url: 'Binary/lungs' }] }),
  binary('lungs'),
  own('Observation/flow', { encounter: ref('Encounter/visit') }),
  own('MedicationRequest/inhaler', { encounter: ref('Encounter/visit'), contained: [own('Condition/cough')] }),
  own('MedicationDispense/inhaler', { authorizingPrescription: [ref('MedicationRequest/inhaler')] }),
  own('MedicationDispense/from-elsewhere', { authorizingPrescription: [{ identifier: order('2') }] }),
  own('List/visits', { entry: [{ item: ref('Encounter/stay') }, { item: ref('Encounter/visit') }] }),
  own('Procedure/by-identifier', { reasonReference: [{ identifier: order('diagnosis'), display: 'psychosis' }] }),
  own('Procedure/later', { reasonReference: [ref('Condition/psychosis')] }),
];

async function start(t, provision, fhir = {}, records = [...ADMISSION, ...REST]) {
  const policies = [fixturePolicy('allow_all', { permit_params: ['_include'] })];
  const stored = provision && consent('wish', A.id, provision);
  const pep = await startPep({
    holder: { policies, restrictions: { consents: true, labels: ['V'] }, fhir },
    records: [
      patient(A.id, A.bsn),
      patient(B.id, B.bsn),
      ...records,
      ...(stored ? [fhir.version ? asStu3(stored) : stored] : []),
    ],
  });
  t.after(pep.stop);
  const open = async (keys = records.map(keyOf)) => {
    const found = [];
    for (const key of keys) if ((await pep.get(`/${key}`)).status === 200) found.push(key);
    return found;
  };
  return { ...pep, open };
}
const denyRelated = (...keys) => permit({}, deny(data('related', ...keys)));

test('a withheld admission takes all that was made in it or came of it, and nothing else', async (t) => {
  const pep = await start(t, denyRelated('Encounter/stay'));
  assert.deepEqual(await pep.open(), REST.map(keyOf));
  for (const type of new Set(ADMISSION.map(({ resourceType }) => resourceType).filter((type) => type !== 'Binary'))) {
    const { body, text } = await pep.get(`/${type}?patient=A`);
    assert.deepEqual(entriesOf(body), REST.filter((one) => one.resourceType === type).map(keyOf));
    assert.doesNotMatch(text, /psychosis|stay|OperationOutcome/);
  }
});

test('a withheld prescription takes its dispense and its visit, and leaves what else was made there', async (t) => {
  const pep = await start(t, denyRelated('MedicationRequest/inhaler'), {}, REST);
  const gone = ['Encounter/visit', 'MedicationRequest/inhaler', 'MedicationDispense/inhaler'];
  assert.deepEqual(
    await pep.open(),
    REST.map(keyOf).filter((key) => !gone.includes(key)),
  );
});

test('on STU3 the links have other names', async (t) => {
  const records = [
    own('Encounter/stay'),
    own('Observation/panel', { context: ref('Encounter/stay'), related: [{ target: ref('Observation/part') }] }),
    own('Observation/part'),
    own('MedicationRequest/a', { context: ref('Encounter/stay') }),
    own('MedicationAdministration/a', { prescription: ref('MedicationRequest/a') }),
    own('Observation/other'),
  ];
  const pep = await start(t, denyRelated('Encounter/stay'), { version: 'STU3' }, records);
  assert.deepEqual(await pep.open(), ['Observation/other']);
});

test('a permit opens only what names the admission, and an exception to the deny lifts all of it', async (t) => {
  const keys = [
    'Condition/psychosis',
    'Observation/lithium',
    'MedicationDispense/lithium',
    'MedicationRequest/lithium',
  ];
  const pep = await start(t, permit(data('related', 'Encounter/stay')));
  assert.deepEqual(await pep.open(keys), ['MedicationRequest/lithium']);
  pep.fhir.put(consent('wish', A.id, deny(data('related', 'Encounter/stay'), permit(forCaller))));
  assert.deepEqual(await pep.open(keys), keys);
  // That exception is no permit against another Consent.
  pep.fhir.put(consent('other', A.id, deny({ dataPeriod: { start: '2000' } })));
  assert.deepEqual(await pep.open(keys), ['MedicationRequest/lithium']);
});

test('the walk takes a few calls for many resources, and none for a patient without such a deny', async (t) => {
  const numbers = [...Array(250).keys()];
  const records = numbers.flatMap((n) => [
    own(`DiagnosticReport/r${n}`, { result: [ref(`Observation/o${n}`)] }),
    own(`Observation/o${n}`),
  ]);
  const pep = await start(t, denyRelated(...numbers.map((n) => `DiagnosticReport/r${n}`)), {}, [
    ...records,
    own('Observation/free'),
  ]);
  const callsFor = async (path) => {
    await pep.get(path);
    pep.reset();
    return [await pep.get(path), pep.fhir.requests.length];
  };
  const [read, calls] = await callsFor('/Observation/free');
  const [search, searchCalls] = await callsFor('/Observation?patient=A');
  assert.deepEqual([read.status, entriesOf(search.body)], [200, ['Observation/free']]);
  assert.ok(calls <= 9 && searchCalls <= 18, `${calls} and ${searchCalls} calls`);
  pep.fhir.put(consent('wish', A.id, deny(data('instance', 'Observation/o1'))));
  assert.equal((await callsFor('/Observation/free'))[1], 2);
});

test('where the server cannot be searched for a whole, its possible parts stay', async (t) => {
  const pep = await start(t, denyRelated('Encounter/stay'));
  const keys = ['Observation/lithium', 'Observation/flow', 'Condition/asthma'];
  const refusing = (status, isRefused) => {
    pep.fhir.respond = (request) => (isRefused(request) ? { status } : undefined);
    return pep.open(keys);
  };
  const byPart = ({ params }) => params.has('has-member');
  const ofTasks = ({ path }) => path === '/Task';
  assert.deepEqual(await refusing(404, ofTasks), ['Observation/flow', 'Condition/asthma']);
  assert.deepEqual(await refusing(400, byPart), ['Observation/flow', 'Condition/asthma']);
  // By now the server has shown that it has Tasks.
  assert.deepEqual(await refusing(404, ofTasks), []);
  assert.deepEqual(await refusing(400, ({ path }) => path === '/DiagnosticReport'), ['Condition/asthma']);
  await refusing(500, byPart);
  assertRefused(await pep.get('/Observation/flow'), 503, 'lookup_unavailable');
});

test('a refused search has found nothing only if the server does not list that type', async (t) => {
  for (const [status, listed, expected] of [
    [400, 'Condition', ['Condition/asthma']],
    [404, 'Task', []],
  ]) {
    const pep = await start(t, denyRelated('Encounter/stay'));
    const body = { resourceType: 'CapabilityStatement', rest: [{ resource: [{ type: listed }] }] };
    pep.fhir.respond = ({ path }) => (path === '/metadata' ? { body } : path === '/Task' ? { status } : undefined);
    assert.deepEqual(await pep.open(['Condition/asthma']), expected);
  }
});

test('a labelled report takes its Binary, also where a letter has the same one', async (t) => {
  const pep = await start(t, undefined, {}, [
    own('DiagnosticReport/lab', { ...labelled('V'), presentedForm: [{ url: 'Binary/lab' }] }),
    own('DocumentReference/lab', { content: [{ attachment: { url: 'Binary/lab' } }] }),
    binary('lab'),
    ...REST,
  ]);
  assert.deepEqual(await pep.open(['Binary/lab', 'Binary/lungs']), ['Binary/lungs']);
});

test('a contained copy of a withheld resource is known by its id or its identifier', async (t) => {
  const identifier = [{ system: 'urn:ids', value: '7' }];
  const holding = (id, copy) => own(`MedicationRequest/${id}`, { contained: [copy] });
  const pep = await start(t, deny(data('instance', 'Condition/hidden')), {}, [
    own('Condition/hidden', { identifier }),
    holding('by-id', own('Condition/hidden')),
    holding('by-identifier', own('Condition/1', { identifier })),
    holding('other', own('Condition/1')),
  ]);
  assert.deepEqual(await pep.open(), ['MedicationRequest/other']);
});

test('an old version leaves only if the current one may, or the last one before a delete', async (t) => {
  const first = (id) => own(`Condition/${id}`, { note: [{ text: `first of ${id}` }] });
  const pep = await start(t, undefined, {}, [
    ...['plain', 'labelled', 'deleted', 'gone', 'refiled'].map(first),
    own('Condition/plain'),
    own('Condition/labelled', labelled('V')),
    own('Condition/deleted', labelled('V')),
    own('Condition/refiled', { subject: ref('Patient/B') }),
  ]);
  for (const id of ['deleted', 'gone']) await fetch(`${pep.fhir.url}/Condition/${id}`, { method: 'DELETE' });
  const ids = ['plain', 'labelled', 'deleted', 'gone', 'refiled'];
  const olds = ids.map((id) => `Condition/${id}/_history/1`);
  assert.deepEqual(await pep.open(olds), [olds[0], olds[3]]);

  const referrer = own('Procedure/p', { reasonReference: olds.map((key) => ref(key)) });
  const included = ids.map((id) => ({ ...first(id), meta: { versionId: '1' } }));
  pep.fhir.respond = ({ path }) => (path === '/Procedure' ? { body: searchset([referrer], included) } : undefined);
  const { text } = await pep.get('/Procedure?patient=A&_include=Procedure:reason-reference');
  assert.deepEqual(text.match(/first of \w+/g), ['first of plain', 'first of gone']);
});

test('a refiled resource is not its first patient’s, also without restrictions', async (t) => {
  const records = [
    patient(A.id, A.bsn),
    patient(B.id, B.bsn),
    own('Condition/c'),
    own('Condition/c', { subject: ref('Patient/B') }),
  ];
  const pep = await startPep({ holder: { policies: [fixturePolicy('loosest')] }, records });
  t.after(pep.stop);
  assertRefused(await pep.get('/Condition/c/_history/1'), 403, 'not_allowed');
});

test('a Provenance goes with a hidden Consent, also one that is no longer in force', async (t) => {
  const provenance = (id, target) => ({ resourceType: 'Provenance', id, target: [ref(target)] });
  const records = [
    patient(A.id, A.bsn),
    consent('ended', A.id, deny(), undefined, { status: 'inactive' }),
    own('Condition/c'),
    provenance('hidden', 'Consent/ended'),
    provenance('plain', 'Condition/c'),
  ];
  const pep = await startPep({
    holder: { policies: [fixturePolicy('allow_all')], restrictions: { consents: true } },
    records,
  });
  t.after(pep.stop);
  assertRefused(await pep.get('/Provenance/hidden'), 403, 'not_allowed');
  assert.equal((await pep.get('/Provenance/plain')).status, 200);
});

test('a period goes by each date that HL7 defines for the type', async (t) => {
  const pep = await start(t, deny({ dataPeriod: { start: '2022', end: '2022' } }), {}, [
    own('MedicationStatement/asserted', { effectiveDateTime: '2020', dateAsserted: '2022-03-01' }),
    own('MedicationDispense/prepared', { whenPrepared: '2022-12-31', whenHandedOver: '2023-01-02' }),
    own('DocumentReference/about', {
      date: '2023-02-01T10:00:00Z',
      context: { period: { start: '2022-05', end: '2022-06' } },
    }),
    own('Composition/event', { date: '2023', event: [{ period: { start: '2022-05', end: '2022-06' } }] }),
    own('MedicationRequest/dose', {
      authoredOn: '2021-12-20',
      dosageInstruction: [{ timing: { event: ['2022-01'] } }],
    }),
    own('Condition/undated', { note: [{ time: '2020' }] }),
    own('MedicationStatement/earlier', { dateAsserted: '2020-03-01' }),
    own('ImagingStudy/earlier', { started: '2020-03-01' }),
    own('Observation/due', { effectiveDateTime: '2020', valueDateTime: '2022' }),
  ]);
  assert.deepEqual(await pep.open(), ['MedicationStatement/earlier', 'ImagingStudy/earlier', 'Observation/due']);
});

test("another server's address opens nothing under a permit, and hides no identifier from a deny", async (t) => {
  const elsewhere = (key, more = {}) => ({ reference: `https://other.example/fhir/${key}`, ...more });
  const records = [
    own('Encounter/stay', { identifier: [order('stay')] }),
    own('Observation/local', { ...inStay, performer: [ref('Practitioner/1')] }),
    own('Observation/same-id', { encounter: elsewhere('Encounter/stay'), performer: [elsewhere('Practitioner/1')] }),
    own('Observation/named', { encounter: elsewhere('Encounter/991', { identifier: order('stay') }) }),
    own('Observation/searched', { encounter: ref('Encounter?identifier=urn:orders|stay') }),
    own('Observation/other', { encounter: elsewhere('Encounter/992') }),
  ];
  for (const [provision, expected] of [
    [permit(data('related', 'Encounter/stay')), ['Encounter/stay', 'Observation/local']],
    [permit(data('dependents', 'Encounter/stay')), ['Encounter/stay', 'Observation/local']],
    [permit(data('authoredby', 'Practitioner/1')), ['Observation/local']],
    [denyRelated('Encounter/stay'), ['Observation/other']],
  ])
    assert.deepEqual(await (await start(t, provision, {}, records)).open(), expected);
});

test('what came of a deleted order stays withheld', async (t) => {
  const records = [
    own('Encounter/stay'),
    own('ServiceRequest/s', inStay),
    own('Observation/of-s', { basedOn: [ref('ServiceRequest/s')] }),
    own('MedicationRequest/m', { identifier: [order('1')] }),
    own('MedicationDispense/of-m', { authorizingPrescription: [{ identifier: order('1') }] }),
    own('Observation/other'),
  ];
  const pep = await start(t, denyRelated('Encounter/stay', 'MedicationRequest/m'), {}, records);
  for (const key of ['ServiceRequest/s', 'MedicationRequest/m'])
    await fetch(`${pep.fhir.url}/${key}`, { method: 'DELETE' });
  assert.deepEqual(await pep.open(), ['Observation/other']);
});

test('a Binary stays with a withheld resource that links to it in any way, or once did', async (t) => {
  const letter = (id, urls, more = {}) =>
    own(`DocumentReference/${id}`, { content: urls.map((one) => ({ attachment: { url: `Binary/${one}` } })), ...more });
  const all = ['replaced', 'labelled', 'listed', 'extended', 'sent', 'indexed', 'unlabelled', 'free', 'alone'];
  const records = [
    ...all.map(binary),
    own('Encounter/stay'),
    letter('corrected', ['replaced']),
    letter('corrected', [], { context: { encounter: [ref('Encounter/stay')] } }),
    letter('labelled', ['labelled']),
    letter('labelled', [], labelled('V')),
    letter('other', ['listed', 'indexed', 'free']),
    letter('unlabelled', ['unlabelled'], labelled('V')),
    letter('unlabelled', []),
    own('Composition/c', { section: [{ entry: [ref('Binary/listed')] }] }),
    own('Procedure/p', { ...inStay, extension: [{ url: 'urn:a', valueAttachment: { url: 'Binary/extended' } }] }),
    own('Communication/m', { payload: [{ contentAttachment: { url: 'Binary/sent' } }] }),
    own('Communication/m', { ...inStay, payload: [{ contentAttachment: { url: 'Binary/indexed' } }] }),
    { resourceType: 'Provenance', id: 'replaced', target: [ref('Binary/replaced')] },
  ];
  const keys = [...all.map((id) => `Binary/${id}`), 'Provenance/replaced'];
  for (const [provision, withheld] of [
    [undefined, /labelled/],
    [denyRelated('Composition/c'), /labelled|listed/],
    [denyRelated('Encounter/stay'), /labelled|replaced|extended|sent|indexed/],
    [deny(data('instance', 'DocumentReference/corrected')), /labelled|replaced/],
  ]) {
    const pep = await start(t, provision, {}, records);
    assert.deepEqual(
      await pep.open(keys),
      keys.filter((key) => !withheld.test(key)),
    );
    const attaching = await pep.send('POST', '/DocumentReference', { body: letter('new', ['alone']) });
    assert.equal(attaching.status, 201);
    pep.fhir.respond = ({ path }) => (path.includes('/_history') ? { status: 404 } : undefined);
    assert.deepEqual(await pep.open(['Binary/labelled', 'Binary/free']), ['Binary/free']);
  }
});

test('an earlier PDF is found in a history with a gap, whatever its securityContext, and no caller can lose it', async (t) => {
  const letter = (url, more = {}) => own('DocumentReference/l', { content: [{ attachment: { url } }], ...more });
  const old = { ...binary('old'), securityContext: ref('Encounter/visit') };
  const copy = { resourceType: 'Bundle', id: 'copy', type: 'collection', entry: [{ resource: old }] };
  const records = [own('Encounter/visit'), old, copy, binary('new'), letter('Binary/old', labelled('V'))];
  const pep = await start(t, undefined, {}, records);
  await fetch(`${pep.fhir.url}/DocumentReference/l`, { method: 'DELETE' });
  pep.fhir.put(letter('Binary/new'));
  assert.deepEqual(await pep.open(['Binary/old', 'Bundle/copy', 'Binary/new']), ['Binary/new']);
  const cut = {
    resourceType: 'Bundle',
    type: 'history',
    entry: [{ resource: pep.fhir.current('DocumentReference/l') }],
  };
  pep.fhir.respond = ({ path }) => (path.endsWith('/_history') ? { body: cut } : undefined);
  assert.deepEqual(await pep.open(['Binary/old']), []);
  const incomplete = { resourceType: 'OperationOutcome', issue: [{ severity: 'warning', code: 'incomplete' }] };
  for (const [reply, status] of [
    [{ body: { ...cut, entry: [{ resource: incomplete }] } }, 503],
    [{ status: 405 }, 403],
  ]) {
    pep.fhir.respond = ({ path }) => (path.endsWith('/_history') ? reply : undefined);
    assert.equal((await pep.get('/Binary/old')).status, status);
  }
  const put = (more) => pep.send('PUT', '/DocumentReference/l', { body: letter('Binary/new', more) });
  const byBsn = { subject: { identifier: { system: BSN, value: A.bsn } } };
  for (const refused of [await put(byBsn), await pep.send('DELETE', '/DocumentReference/l')])
    assertRefused(refused, 403, 'not_allowed');
  assert.equal((await put({ status: 'current' })).status, 200);
});

test('a copy or a description stays withheld when its original is deleted', async (t) => {
  const condition = own('Condition/c', { identifier: [order('c')] });
  const records = [
    { ...condition, ...labelled('V') },
    { resourceType: 'Bundle', id: 'b', type: 'collection', entry: [{ resource: condition }] },
    own('MedicationRequest/m', { contained: [{ ...condition, id: 'inner' }] }),
    { resourceType: 'AuditEvent', id: 'a', entity: [{ what: ref('Patient/A') }, { what: ref('Condition/c') }] },
  ];
  const pep = await start(t, deny(data('instance', 'Condition/c')), {}, records);
  await fetch(`${pep.fhir.url}/Condition/c`, { method: 'DELETE' });
  assert.deepEqual(await pep.open(), []);
});

test('a letter cannot be deleted while its earlier PDF is withheld by a permit of other data', async (t) => {
  const letter = (url, date) => own('DocumentReference/l', { date, content: [{ attachment: { url } }] });
  const old = { ...binary('old'), securityContext: ref('Encounter/visit') };
  const visit = own('Encounter/visit', { period: { start: '2025-02-01', end: '2025-02-02' } });
  const records = [
    visit,
    old,
    letter('Binary/old', '2020-06-01T00:00:00Z'),
    letter('https://a.example', '2025-06-01T00:00:00Z'),
  ];
  const pep = await start(t, permit({ dataPeriod: { start: '2025-01-01', end: '2025-12-31' } }), {}, records);
  assert.deepEqual(await pep.open(['Binary/old', 'DocumentReference/l']), ['DocumentReference/l']);
  assertRefused(await pep.send('DELETE', '/DocumentReference/l'), 403, 'not_allowed');
});

test('the last version is found in a history that was cut, and a named one after a delete', async (t) => {
  const records = [
    own('Encounter/stay', diagnosis('Condition/of-stay')),
    own('Condition/of-stay'),
    own('Condition/c', labelled('V')),
    own('Condition/c'),
    {
      resourceType: 'AuditEvent',
      id: 'a',
      entity: [{ what: ref('Patient/A') }, { what: ref('Condition/c/_history/1') }],
    },
    own('Condition/other'),
  ];
  const pep = await start(t, denyRelated('Encounter/stay'), {}, records);
  for (const key of ['Encounter/stay', 'Condition/c']) await fetch(`${pep.fhir.url}/${key}`, { method: 'DELETE' });
  const entry = [{ request: { method: 'DELETE', url: 'Encounter/stay' }, response: { status: '204', etag: 'W/"2"' } }];
  pep.fhir.respond = ({ path }) =>
    path === '/Encounter/stay/_history'
      ? { body: { resourceType: 'Bundle', type: 'history', total: 1, entry } }
      : undefined;
  assert.deepEqual(await pep.open(), ['Condition/other']);
});

test("a copy of a withheld admission's diagnosis is known without its id", async (t) => {
  const condition = own('Condition/c', { identifier: [order('c')] });
  const holding = (id, resource) => ({ resourceType: 'Bundle', id, type: 'collection', entry: [{ resource }] });
  const records = [
    own('Encounter/stay', diagnosis('Condition/c')),
    condition,
    own('Procedure/contains', { contained: [{ ...condition, id: 'inner' }] }),
    holding('fresh-id', { ...condition, id: 'f3a1' }),
    holding('no-id', { ...condition, id: undefined, identifier: undefined }),
    holding('other', own('Condition/other', { identifier: [order('other')] })),
  ];
  const pep = await start(t, denyRelated('Encounter/stay'), {}, records);
  assert.deepEqual(await pep.open(), ['Bundle/other']);
});

test('a permit of "only this" does not reach a contained resource that is of another time or visit', async (t) => {
  const holding = (id, inner) =>
    own(`MedicationRequest/${id}`, { authoredOn: '2022', ...inStay, contained: [own('Condition/c', inner)] });
  const records = [
    holding('plain', {}),
    holding('old', { recordedDate: '2010' }),
    holding('elsewhere', { encounter: ref('Encounter/visit') }),
  ];
  for (const [selector, expected] of [
    [{ dataPeriod: { start: '2022', end: '2022' } }, ['plain', 'elsewhere']],
    [data('related', 'Encounter/stay'), ['plain', 'old']],
    [data('instance', 'MedicationRequest/old'), ['old']],
  ]) {
    const pep = await start(t, permit(selector), {}, records);
    assert.deepEqual(
      await pep.open(),
      expected.map((id) => `MedicationRequest/${id}`),
    );
  }
});

test('a contained Provenance or Consent is judged as a stored one, and a copy whose original cannot be found is in doubt', async (t) => {
  const holding = (id, inner) => own(`MedicationRequest/${id}`, { contained: [inner] });
  const pep = await start(t, undefined, {}, [
    own('Condition/x', labelled('V')),
    holding('trace', { resourceType: 'Provenance', id: 'p', target: [ref('Condition/x')] }),
    holding('own-trace', { resourceType: 'Provenance', id: 'p', target: [ref('#')] }),
    holding('wish', consent('c', A.id, deny(data('instance', 'Condition/x')))),
    holding('copy', own('Procedure/p', { identifier: [order('7')] })),
  ]);
  assert.deepEqual(await pep.open(), ['MedicationRequest/own-trace', 'MedicationRequest/copy']);
  pep.fhir.respond = ({ path }) => (path === '/Procedure' ? { status: 400 } : undefined);
  assert.deepEqual(await pep.open(), ['MedicationRequest/own-trace']);
});

test("HL7's extension for partOf counts in XML too", async (t) => {
  const pep = await start(t, denyRelated('Procedure/p'), {}, [own('Procedure/p')]);
  for (const [name, status] of [
    ['event-partOf', 403],
    ['condition-dueTo', 200],
  ]) {
    const extension = `<extension url="http://hl7.org/fhir/StructureDefinition/${name}"><valueReference><reference value="Procedure/p"/></valueReference></extension>`;
    const body = `<Condition xmlns="http://hl7.org/fhir"><id value="c"/>${extension}<subject><reference value="Patient/A"/></subject></Condition>`;
    pep.fhir.respond = ({ path }) =>
      path === '/Condition/c' ? { body, headers: { 'content-type': 'application/fhir+xml' } } : undefined;
    assert.equal((await pep.get('/Condition/c?_format=xml')).status, status);
  }
});

test("a directive's PDF goes with it", async (t) => {
  const directive = (id, more) =>
    consent(id, A.id, undefined, 'adr', { sourceAttachment: { url: `Binary/${id}` }, ...more });
  const pep = await start(t, undefined, {}, [directive('a', labelled('V')), binary('a'), directive('b'), binary('b')]);
  assert.deepEqual(await pep.open(), ['Consent/b', 'Binary/b']);
});

test('a copy stays withheld at any depth of contained Bundles and Parameters', async (t) => {
  const bundle = (resource) => ({ resourceType: 'Bundle', id: 'b', type: 'collection', entry: [{ resource }] });
  const parameters = (resource) => ({ resourceType: 'Parameters', id: 'p', parameter: [{ name: 'a', resource }] });
  const holding = (id, inner) => own(`Communication/${id}`, { contained: [inner] });
  const [hidden, other] = [own('Condition/x'), own('Condition/y')];
  const pep = await start(t, deny(data('instance', 'Condition/x')), {}, [
    hidden,
    holding('bundle', bundle(hidden)),
    holding('nested', parameters(bundle(bundle(bundle(hidden))))),
    holding('deep', bundle(holding('inner', bundle(hidden)))),
    holding('free', bundle(other)),
  ]);
  assert.deepEqual(await pep.open(), ['Communication/free']);
});

test('a part of $everything holds nothing of the rest that only a withheld resource leads to', async (t) => {
  const [visit, reason] = [own('Encounter/visit'), own('Condition/old')];
  const prescription = own('MedicationRequest/m', {
    encounter: ref('Encounter/visit'),
    reasonReference: [ref('Condition/old')],
  });
  const pep = await start(t, deny(data('instance', 'MedicationRequest/m')), {}, [visit, reason, prescription]);
  pep.fhir.respond = ({ path }) =>
    path.endsWith('$everything') ? { body: searchset([patient(A.id, A.bsn), prescription, visit, reason]) } : undefined;
  for (const [path, expected] of [
    ['/Patient/A/$everything', ['Encounter/visit', 'Condition/old']],
    ['/Patient/A/$everything?_type=MedicationRequest', []],
    ['/Encounter/visit/$everything', ['Encounter/visit']],
  ])
    assert.deepEqual(entriesOf((await pep.get(path)).body), ['Patient/A', ...expected], path);
});

test('a document that a withheld letter has attached goes with it', async (t) => {
  const document = (id) => ({
    resourceType: 'Bundle',
    id,
    type: 'document',
    entry: [{ resource: own('Condition/inner') }],
  });
  const letter = (id, url, more = {}) =>
    own(`DocumentReference/${id}`, { content: [{ attachment: { url } }], ...more });
  const pep = await start(t, denyRelated('Encounter/stay'), {}, [
    ...['of-stay', 'labelled', 'of-report', 'free'].map(document),
    own('DiagnosticReport/r', { ...inStay, presentedForm: [{ url: 'Bundle/of-report' }, { url: 'Media/m' }] }),
    own('Media/m'),
    own('Composition/of-stay'),
    letter('a', 'Bundle/of-stay', { context: { encounter: [ref('Encounter/stay')] } }),
    letter('b', 'Composition/of-stay', { context: { encounter: [ref('Encounter/stay')] } }),
    letter('c', 'Bundle/labelled', labelled('V')),
    letter('d', 'Bundle/free'),
  ]);
  assert.deepEqual(await pep.open(), ['Bundle/free', 'DocumentReference/d']);
});

test('$everything has no notice for what only a restricted resource leads to, and whose owner is unknown', async (t) => {
  const report = own('DiagnosticReport/r', { ...labelled('V'), result: [ref('Observation/o')] });
  const pep = await start(t, undefined, {}, [report]);
  const body = searchset([patient(A.id, A.bsn), report, { resourceType: 'Observation', id: 'o' }]);
  pep.fhir.respond = ({ path }) => (path.endsWith('$everything') ? { body } : undefined);
  assert.deepEqual(entriesOf((await pep.get('/Patient/A/$everything')).body), ['Patient/A']);
});

test("a patient's record in the log does not name another patient's labelled resource", async (t) => {
  const pep = await start(t, undefined, {}, [
    own('Procedure/p', {
      reasonReference: [ref('Condition/of-a', 'hiv'), ref('Condition/of-b', 'hiv'), ref('Provenance/of-b', 'hiv')],
    }),
    own('Condition/of-a', labelled('V')),
    { resourceType: 'Provenance', id: 'of-b', target: [ref('Condition/of-b')] },
    own('Condition/of-b', { ...labelled('V'), subject: ref('Patient/B') }),
  ]);
  const answer = await pep.get('/Procedure/p');
  assert.deepEqual(
    [answer.body.reasonReference, pep.recordOf(answer).restricted],
    [undefined, [{ resource: 'Condition/of-a', by: 'label V' }]],
  );
});
