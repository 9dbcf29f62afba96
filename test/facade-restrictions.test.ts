// Restrictions hold, and do not show, before a server that offers little and beside a second server.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { consent, data, deny, grant, labelled, ref } from './support/consents.js';
import { startFhirServer } from './support/fhir-server.js';
import { entriesOf, LOOSEST, startPep } from './support/pep.js';
import { A, B, observation, patient, searchset } from './support/records.js';

const LACKS = ['patient-link', 'consent-list', 'referrer-search'];
const ADVERTISED = 'https://ehr.hospital.example/fhir';
const PATIENT = patient(A.id, A.bsn);
const HIV = observation('hiv', A.id);
const wish = (key = 'Observation/hiv', more = {}) =>
  consent('wish', A.id, deny(data('instance', key)), undefined, more);
const prescription = {
  resourceType: 'MedicationRequest',
  id: 'm',
  subject: ref('Patient/A'),
  text: { status: 'generated', div: '<div xmlns="http://www.w3.org/1999/xhtml">For HIV</div>' },
  reasonReference: [ref('Observation/hiv', 'HIV positive')],
};

async function start(t, holder, ...records) {
  const keys = { policies: [LOOSEST], restrictions: { consents: true, labels: ['V'] }, ...holder };
  const pep = await startPep({ holder: keys, records: [PATIENT, ...records] });
  t.after(pep.stop);
  return { ...pep, found: async (path) => entriesOf((await pep.get(path)).body) };
}

async function second(t, ...records) {
  const server = await startFhirServer(records);
  t.after(server.stop);
  return server;
}

/** As Epic does, it ignores all else beside `_id`. */
const byIdAlone =
  ({ current }) =>
  ({ path, params }) => {
    const ids = path.startsWith('/Observation') && params.get('_id')?.split(',');
    return ids ? { body: searchset(ids.flatMap((id) => current(`Observation/${id}`) ?? [])) } : undefined;
  };

test('a reference tells nothing of a withheld resource that is deleted, or cannot be fetched', async (t) => {
  for (const records of [[HIV, wish()], [{ ...HIV, ...labelled('V') }]]) {
    const facade = await start(t, { fhir: { lacks: LACKS } }, prescription, ...records);
    facade.fhir.respond = ({ path }) => (path.startsWith('/Observation') ? { status: 400 } : undefined);
    const whole = await start(t, {}, prescription, ...records);
    await fetch(`${whole.fhir.url}/Observation/hiv`, { method: 'DELETE' });
    for (const pep of [facade, whole]) {
      const { body, text } = await pep.get('/MedicationRequest?patient=A');
      assert.deepEqual([entriesOf(body), /hiv/i.test(text)], [['MedicationRequest/m'], false]);
    }
  }
  const dangling = await start(t, {}, prescription);
  assert.match((await dangling.get('/MedicationRequest?patient=A')).text, /HIV positive/);
});

test('a Consent with an absolute reference is found also where the server lacks another search', async (t) => {
  for (const lack of ['patient-link', 'consent-list']) {
    const pep = await start(t, { fhir: { lacks: [lack] } }, HIV);
    pep.fhir.put(wish(undefined, { patient: ref(`${pep.fhir.url}/Patient/A`) }));
    assert.deepEqual(await pep.found('/Observation?patient=A'), [], lack);
  }
});

test('from the first request on, a second server may refer to the base that the guarded one advertises', async (t) => {
  const merged = { ...PATIENT, link: [{ type: 'replaces', other: ref(`${ADVERTISED}/Patient/M`) }] };
  for (const records of [
    [PATIENT, wish(undefined, { patient: ref(`${ADVERTISED}/Patient/A`) })],
    [merged, patient('M'), wish(undefined, { patient: ref('Patient/M') })],
  ]) {
    const { url } = await second(t, ...records);
    const pep = await start(t, { consents: { url }, patients: { url } }, HIV, observation('o', A.id));
    pep.fhir.advertised = ADVERTISED;
    assert.deepEqual(await pep.found('/Observation?patient=A'), ['Observation/o']);
  }
});

test('a second server may write references on its own base', async (t) => {
  const { url, put } = await second(t);
  const own = (key) => `${url}/${key}`;
  put(wish(own('Observation/hiv'), { sourceReference: ref(own('DocumentReference/form')) }));
  put(grant('g', A.id, 'notified-pull', [own('Observation/o')]));
  const form = { resourceType: 'DocumentReference', id: 'form', subject: ref('Patient/A') };
  const policies = [LOOSEST, { use: 'notified_pull' }];
  const pep = await start(t, { policies, consents: { url } }, HIV, observation('o', A.id), form);
  assert.deepEqual(await pep.found('/DocumentReference?patient=A'), []);
  assert.equal((await pep.get('/Observation/o', { token: await pep.token({ scope: 'notified_pull' }) })).status, 200);
});

test('one refusal of _count does not make the proxy do without it', async (t) => {
  const all = [...Array.from({ length: 25 }, (_, i) => consent(`d${i}`, A.id, undefined, 'treatment')), wish()];
  const pep = await start(t, { fhir: { lacks: LACKS } }, HIV);
  let calls = 0;
  pep.fhir.respond = ({ path, params }) => {
    if (path !== '/Consent') return undefined;
    const page = searchset(all.slice(0, Number(params.get('_count') ?? 20)), [], { total: undefined });
    return calls++ === 0 ? { status: 404 } : { body: page };
  };
  for (let i = 0; i < 2; i++) assert.deepEqual(await pep.found('/Observation?patient=A'), []);
});

test("a server's remark that it found nothing is left out, unless it says that the result is not whole", async (t) => {
  const pep = await start(t, {});
  for (const [code, expected] of [
    ['processing', []],
    ['suppressed', ['OperationOutcome']],
  ]) {
    const resource = { resourceType: 'OperationOutcome', issue: [{ severity: 'warning', code }] };
    const body = { ...searchset([]), entry: [{ resource, search: { mode: 'outcome' } }] };
    pep.fhir.respond = ({ path }) => (path === '/Observation' ? { body } : undefined);
    assert.deepEqual(await pep.found('/Observation?patient=A&code=1'), expected);
  }
});

test('at a facade the pages of a search are the same as for a patient who never had the withheld data', async (t) => {
  const specimen = { resourceType: 'Specimen', id: 's', subject: ref('Patient/A') };
  const visible = [
    observation('a', A.id),
    observation('b', A.id),
    observation('c', A.id, { specimen: ref('Specimen/s') }),
  ];
  for (const withheld of [[], [HIV, wish()]]) {
    const pep = await start(t, { fhir: { lacks: LACKS } }, ...withheld, ...visible, specimen);
    pep.fhir.respond = byIdAlone(pep.fhir);
    const pages = [];
    for (let url = '/Observation?patient=A&_count=2&_include=Observation:specimen'; url; ) {
      const { body } = await pep.get(url);
      pages.push([body.total, entriesOf(body)]);
      url = body.link.find(({ relation }) => relation === 'next')?.url;
    }
    assert.deepEqual(pages, [
      [3, ['Observation/a', 'Observation/b', 'Patient/A']],
      [3, ['Observation/c', 'Patient/A', 'Specimen/s']],
    ]);
  }
});

test("a search by id does not show that another patient's resource has it", async (t) => {
  const pep = await start(t, { restrictions: undefined }, patient(B.id, B.bsn), observation('b', B.id));
  pep.fhir.respond = byIdAlone(pep.fhir);
  for (const id of ['b', 'absent']) {
    const { status, body } = await pep.get(`/Observation?patient=A&_id=${id}`);
    assert.deepEqual([status, body.total, entriesOf(body)], [200, 0, []]);
  }
  const facade = await start(t, { restrictions: undefined, fhir: { lacks: LACKS } }, observation('b', B.id), HIV);
  facade.fhir.respond = byIdAlone(facade.fhir);
  const { body } = await facade.get('/Observation?patient=A&_id=b,hiv&_count=1');
  assert.deepEqual(
    [body.total, entriesOf(body), facade.fhir.forwarded()[0].params.get('_count')],
    [1, ['Observation/hiv'], '500'],
  );
});

test("with restrictions on, the server's own $lastn is used for no patient", async (t) => {
  const pep = await start(t, { restrictions: { consents: true }, fhir: { native_lastn: true } }, HIV);
  assert.deepEqual(await pep.found('/Observation/$lastn?patient=A'), ['Observation/hiv']);
  assert.deepEqual(
    pep.fhir.forwarded().map(({ path }) => path),
    ['/Observation'],
  );
});

test('an include that is named by its version does not fail the search where nothing can be read', async (t) => {
  const specimen = { resourceType: 'Specimen', id: 's', meta: { versionId: '1' }, subject: ref('Patient/A') };
  const result = observation('o', A.id, { specimen: ref('Specimen/s/_history/1') });
  const pep = await start(t, { fhir: { lacks: LACKS }, restrictions: undefined });
  pep.fhir.respond = ({ path }) => {
    if (path.startsWith('/Specimen')) return { status: 405 };
    return path === '/Observation' ? { body: searchset([result], [specimen]) } : undefined;
  };
  assert.deepEqual(await pep.found('/Observation?patient=A&_include=Observation:specimen'), [
    'Observation/o',
    'OperationOutcome',
  ]);
});

test("an admission's diagnosis stays withheld when the admission is deleted, or another entry's read of it was refused", async (t) => {
  const subject = ref('Patient/A');
  const records = [
    { resourceType: 'Encounter', id: 'e', subject, diagnosis: [{ condition: ref('Condition/c') }] },
    { resourceType: 'Condition', id: 'c', subject },
    { resourceType: 'Provenance', id: 'p', target: [ref('Encounter/e')] },
    consent('wish', A.id, deny(data('related', 'Encounter/e'))),
  ];
  const whole = await start(t, {}, ...records);
  await fetch(`${whole.fhir.url}/Encounter/e`, { method: 'DELETE' });
  assert.deepEqual(await whole.found('/Condition?patient=A'), []);

  const facade = await start(t, { fhir: { lacks: LACKS } }, ...records);
  facade.fhir.respond = ({ path }) => (path.startsWith('/Encounter/') ? { status: 403 } : undefined);
  const entry = ['Provenance/p', 'Condition?patient=A'].map((url) => ({ request: { method: 'GET', url } }));
  const { body } = await facade.send('POST', '', { body: { resourceType: 'Bundle', type: 'batch', entry } });
  assert.deepEqual(entriesOf(body.entry[1].resource), []);
});

test('at a facade the form of an answer does not tell whether the server had more matches', async (t) => {
  const texts = new Set();
  for (const withheld of [[], [HIV, wish()]]) {
    const pep = await start(t, { fhir: { lacks: LACKS } }, observation('a', A.id), ...withheld);
    for (const count of [1, 2, 3]) {
      const { body } = await pep.get(`/Observation?patient=A&_count=${count}`);
      texts.add(JSON.stringify([Object.keys(body), body.id?.length, body.total, Object.keys(body.entry[0])]));
      assert.deepEqual(entriesOf(body), ['Observation/a']);
    }
  }
  assert.equal(texts.size, 1);
});

test("a caller's search that fails only with _count does not take it from the look-ups", async (t) => {
  const all = [...Array.from({ length: 25 }, (_, i) => consent(`d${i}`, A.id, undefined, 'treatment')), wish()];
  const pep = await start(t, { fhir: { lacks: LACKS } }, HIV);
  pep.fhir.respond = ({ path, params }) => {
    if (path !== '/Consent') return undefined;
    if (params.has('category')) return params.has('_count') ? { status: 400 } : { body: searchset([]) };
    return { body: searchset(all.slice(0, Number(params.get('_count') ?? 20)), [], { total: undefined }) };
  };
  assert.equal((await pep.get('/Consent?patient=A&category=x&_offset=0')).status, 200);
  assert.deepEqual(await pep.found('/Observation?patient=A'), []);
});

const statementOf = (...types) => ({
  resourceType: 'CapabilityStatement',
  rest: [{ mode: 'server', resource: types.map((type) => ({ type })) }],
});

test('a refused search of a type that the facade is known to have leaves doubt', async (t) => {
  const subject = ref('Patient/A');
  const report = { id: 'r', subject, encounter: ref('Encounter/e'), result: [ref('Observation/hiv')] };
  const records = [
    HIV,
    { resourceType: 'Encounter', id: 'e', subject },
    { resourceType: 'DiagnosticReport', ...report },
    consent('wish', A.id, deny(data('related', 'Encounter/e'))),
  ];
  for (const [status, listed, hasWorked, expected] of [
    [403, 'DiagnosticReport', false, []],
    [404, 'DiagnosticReport', false, []],
    [400, 'Patient', true, []],
    [403, 'Patient', false, ['Observation/hiv']],
  ]) {
    const pep = await start(t, { fhir: { lacks: LACKS } }, ...records);
    if (hasWorked) assert.deepEqual(await pep.found('/Observation?patient=A'), []);
    pep.fhir.respond = ({ path }) =>
      ({ '/DiagnosticReport': { status }, '/metadata': { body: statementOf(listed) } })[path];
    assert.deepEqual(await pep.found('/Observation?patient=A'), expected, `${status} ${listed}`);
  }
});

test("a gateway's 404 in the middle of a request is not taken for an absence", async (t) => {
  const subject = ref('Patient/A');
  const pep = await start(
    t,
    {},
    { resourceType: 'Binary', id: 'pdf', contentType: 'text/plain', data: 'aGk=', securityContext: subject },
    {
      resourceType: 'DocumentReference',
      id: 'd',
      subject,
      content: [{ attachment: { url: 'Binary/pdf' } }],
      ...labelled('V'),
    },
    { resourceType: 'Provenance', id: 'p', target: [subject, ref('Consent/objection')] },
  );
  const away = { status: 404, headers: { 'content-type': 'text/html' }, body: '<html>404</html>' };
  pep.fhir.respond = ({ path }) => (/^\/(?:Binary|Patient|Provenance|Consent$)/.test(path) ? undefined : away);
  assert.equal((await pep.get('/Binary/pdf')).status, 403);
  assert.equal((await pep.get('/Provenance/p')).status, 503);
});

test('the base of the guarded server is asked for, also when its statement does not give it', async (t) => {
  const { url } = await second(t, PATIENT, wish(undefined, { patient: ref(`${ADVERTISED}/Patient/A`) }));
  const pep = await start(t, { consents: { url }, patients: { url } }, HIV, observation('o', A.id));
  pep.fhir.advertised = ADVERTISED;
  pep.fhir.respond = ({ path }) => ({ '/metadata': { body: statementOf() }, '/Patient': { status: 400 } })[path];
  assert.deepEqual(await pep.found('/Observation?patient=A'), ['Observation/o']);
});

test('a search by id names no withheld match to the server, which may quote it, and may ignore the other filters', async (t) => {
  const tobacco = { code: { coding: [{ system: 'http://snomed.info/sct', code: '365980008' }] } };
  const records = [observation('hiv', A.id, tobacco), observation('o', A.id, tobacco), wish()];
  const pep = await start(t, { policies: [{ use: 'bgz' }], fhir: { lacks: LACKS } }, ...records);
  pep.fhir.respond = (request) => {
    const body = byIdAlone(pep.fhir)(request)?.body;
    const url = `${pep.fhir.url}/Observation?_id=${request.params.get('_id')}`;
    return body && { body: { ...body, link: [{ relation: 'self', url }] } };
  };
  const path = '/Observation?patient=A&code=http://snomed.info/sct|365980008&_id=o,hiv';
  const { body } = await pep.get(path, { token: await pep.token({ scope: 'bgz' }) });
  assert.deepEqual([entriesOf(body), pep.fhir.forwarded().at(-1).params.get('_id')], [['Observation/o'], 'o']);
});

test('at a facade the size of a page does not count what is withheld, and _count need not be known', async (t) => {
  const visible = ['a', 'b', 'c'].map((id) => observation(id, A.id));
  const pep = await start(t, { fhir: { lacks: LACKS } }, ...visible, HIV, wish());
  const { body } = await pep.get('/Observation?patient=A&_offset=5');
  assert.equal((await pep.found(body.link.find(({ relation }) => relation === 'previous').url)).length, 3);
  pep.fhir.respond = ({ params }) => (params.has('_count') ? { status: 400 } : undefined);
  assert.deepEqual(await pep.found('/Observation?patient=A&_count=1'), ['Observation/a']);
});

test('a record with the same BSN counts where $match is not certain of either, or the request fails', async (t) => {
  const merged = { ...patient('M', A.bsn), link: [{ type: 'replaced-by', other: ref('Patient/A') }] };
  for (const [certain, uncertain, expected] of [
    [[], { body: searchset([PATIENT, merged, patient('X')]) }, [200, 0]],
    [[PATIENT], { body: searchset([PATIENT, merged]) }, [200, 0]],
    [[], { status: 400 }, [503, undefined]],
  ]) {
    const fhir = { lacks: LACKS, patient_search: 'match' };
    const pep = await start(t, { fhir }, merged, HIV, wish(undefined, { patient: ref('Patient/M') }));
    pep.fhir.respond = ({ path, body }) =>
      path === '/Patient/$match' ? (body.includes('false') ? uncertain : { body: searchset(certain) }) : undefined;
    const { status, body } = await pep.get('/Observation?patient=A');
    assert.deepEqual([status, body.total], expected);
  }
});

test('at a facade a whole that can no longer be fetched leaves doubt, on any thread and for any of the ids', async (t) => {
  const subject = ref('Patient/A');
  const records = [
    { resourceType: 'Encounter', id: 'e', subject },
    { resourceType: 'ServiceRequest', id: 's', subject, encounter: ref('Encounter/e') },
    observation('hiv', A.id, { basedOn: [ref('ServiceRequest/s')] }),
    consent('wish', A.id, deny(data('related', 'Encounter/e'))),
  ];
  const pep = await start(t, { fhir: { lacks: LACKS } }, ...records);
  assert.deepEqual(await pep.found('/Observation?patient=A'), []);
  pep.fhir.respond = ({ path }) => (path.startsWith('/ServiceRequest') ? { status: 400 } : undefined);
  const batch = JSON.stringify({
    resourceType: 'Bundle',
    type: 'batch',
    entry: [{ request: { method: 'GET', url: 'Observation?patient=A' } }],
  });
  for (const body of [batch, batch.padEnd(2 ** 20)])
    assert.match((await pep.send('POST', '', { body })).body.entry[0].response.status, /^503/);

  const linked = await start(t, { fhir: { lacks: LACKS } }, ...records);
  linked.fhir.put({ ...PATIENT, link: [{ type: 'replaces', other: ref('Patient/M') }] });
  linked.fhir.respond = ({ path, params }) =>
    path.startsWith('/ServiceRequest/') || (path !== '/Consent' && params.get('patient') === 'Patient/M')
      ? { status: 400 }
      : undefined;
  assert.equal((await linked.get('/Observation?patient=A')).status, 503);
});

test('at a facade nothing that goes with a resource leaves while its type cannot be searched', async (t) => {
  const copy = { resourceType: 'Bundle', id: 'b', type: 'collection', entry: [{ resource: HIV }] };
  const bare = { ...prescription, reasonReference: [ref('Observation/hiv')] };
  const stored = [{ ...HIV, ...labelled('V') }, copy, bare, wish('Flag/other')];
  const unsupported = { resourceType: 'OperationOutcome', issue: [{ severity: 'error', code: 'not-supported' }] };
  for (const read of [{ status: 403 }, { status: 404, body: unsupported }]) {
    const pep = await start(t, { fhir: { lacks: LACKS } }, ...stored);
    assert.equal((await pep.get('/Bundle/b')).status, 403);
    pep.fhir.respond = ({ path }) => ({ '/Observation': { status: 403 }, '/Observation/hiv': read })[path];
    assert.equal((await pep.get('/Bundle/b')).status, 503);
    const { status, text } = await pep.get('/MedicationRequest/m');
    assert.deepEqual([status, /hiv/i.test(text)], [200, false]);
  }
});

test('a reference to an objection at the second server is removed, and what describes it is withheld', async (t) => {
  const { url } = await second(t, wish(), consent('directive', A.id, undefined, 'treatment'));
  const related = [ref(`${url}/Consent/wish`, 'objection'), ref(`${url}/Consent/directive`, 'directive')];
  const letter = { resourceType: 'DocumentReference', id: 'd', subject: ref('Patient/A'), context: { related } };
  const trace = { resourceType: 'AuditEvent', id: 'e', entity: [{ what: ref('Patient/A') }, { what: related[0] }] };
  const pep = await start(t, { consents: { url } }, letter, trace);
  assert.equal((await pep.get('/AuditEvent/e')).status, 403);
  assert.deepEqual((await pep.get('/DocumentReference/d')).body.context.related, related.slice(1));
});

test('a match that does not name the patient shows nothing, where the server ignores the patient beside _id', async (t) => {
  const pep = await start(t, {}, { resourceType: 'Device', id: 'x' }, { resourceType: 'Specimen', id: 'x' });
  pep.fhir.respond = ({ path, params }) =>
    params.get('_id') === 'x' ? { body: searchset([pep.fhir.current(`${path.slice(1)}/x`)]) } : undefined;
  pep.fhir.put({
    resourceType: 'Appointment',
    id: 'x',
    participant: ['B', 'C'].map((id) => ({ actor: ref(`Patient/${id}`) })),
  });
  for (const type of ['Device', 'Specimen', 'Appointment'])
    assert.deepEqual(await pep.found(`/${type}?patient=A&_id=x`), []);
  assert.equal((await pep.get('/Device?patient=A&_id:exact=x')).status, 403);
});

test('a facade without reads or lists gives a letter that its PDF names, and the data of merged records', async (t) => {
  const letter = {
    resourceType: 'DocumentReference',
    id: 'd',
    subject: ref('Patient/A'),
    content: [{ attachment: { url: 'Binary/pdf' } }],
  };
  const pdf = {
    resourceType: 'Binary',
    id: 'pdf',
    contentType: 'text/plain',
    data: 'aGk=',
    securityContext: ref('DocumentReference/d'),
  };
  const merged = { ...patient('M', A.bsn), link: [{ type: 'replaced-by', other: ref('Patient/A') }] };
  const pep = await start(
    t,
    { fhir: { lacks: LACKS } },
    letter,
    pdf,
    merged,
    observation('a', A.id),
    observation('m', 'M'),
  );
  pep.fhir.respond = ({ path, params }) =>
    path.startsWith('/DocumentReference/') || params.get('patient')?.includes(',') ? { status: 405 } : undefined;
  const token = await pep.token({ patient_bsn: A.bsn });
  assert.equal((await pep.get('/Binary/pdf', { token })).status, 200);
  assert.deepEqual(entriesOf((await pep.get('/Observation', { token })).body), ['Observation/a', 'Observation/m']);
});

test("a Consent at one second server may name its patient on the other's base", async (t) => {
  const patients = await second(t, PATIENT);
  const consents = await second(t, wish(undefined, { patient: ref(`${patients.url}/Patient/A`) }));
  const pep = await start(t, { consents: { url: consents.url }, patients: { url: patients.url } }, HIV);
  assert.equal((await pep.get('/Observation?patient=A')).body.total, 0);
});

test("a filter that the server ignores beside _id does not get around another scope's deny", async (t) => {
  const stored = [
    { resourceType: 'Encounter', id: 'hiv', subject: ref('Patient/A') },
    grant('g', A.id, 'notified-pull', [], deny(data('instance', 'Encounter/hiv'))),
  ];
  const pep = await start(t, { policies: [{ use: 'notified_pull' }, { use: 'pzp_acp' }] }, ...stored);
  pep.fhir.respond = ({ path, params }) =>
    path === '/Encounter' ? { body: searchset(params.get('_id') === 'hiv' ? [stored[0]] : []) } : undefined;
  const path = '/Encounter?patient=A&reason-reference:Procedure.code=http://snomed.info/sct|713603004&_id=hiv';
  const { body } = await pep.get(path, { token: await pep.token({ scope: 'notified_pull pzp_acp' }) });
  assert.equal(body.total, 0);
});

test('a worker knows the base that a second server has shown', async (t) => {
  const consents = await second(t);
  const resource = consents.put(wish(undefined, { patient: ref(`${ADVERTISED}/Patient/A`) }));
  consents.respond = ({ path, params }) => {
    const isFound = params.get('patient')?.includes(ADVERTISED) ?? true;
    const entry = isFound ? [{ fullUrl: `${ADVERTISED}/Consent/wish`, resource }] : undefined;
    return { body: path === '/Consent' ? { resourceType: 'Bundle', type: 'searchset', entry } : resource };
  };
  const pep = await start(t, { consents: { url: consents.url } }, HIV);
  const entry = [{ request: { method: 'GET', url: 'Observation?patient=A' } }];
  const batch = JSON.stringify({ resourceType: 'Bundle', type: 'batch', entry });
  for (const body of [batch, batch.padEnd(2 ** 20)])
    assert.equal((await pep.send('POST', '', { body })).body.entry[0].resource.total, 0);
});
