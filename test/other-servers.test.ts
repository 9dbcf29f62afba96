// Servers that offer less than HAPI, and the second servers that make up for that.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runCli } from './support/cli.js';
import { actor, asStu3, consent, data, deny, grant, ref } from './support/consents.js';
import { startFhirServer } from './support/fhir-server.js';
import { assertRefused, entriesOf, fixturePolicy, LOOSEST, startPep } from './support/pep.js';
import { A, B, BSN, directive, findPatient, observation, patient, RECORDS, searchset, URA } from './support/records.js';

const ANYTHING = fixturePolicy('allow_all', { permit_params: ['_include', '_revinclude'] });
const LACKS = ['patient-link', 'consent-list', 'referrer-search'];
const coded = (code) => ({ code: { coding: [{ system: 'http://snomed.info/sct', code }] } });
const letter = (id, owner, url) => ({
  resourceType: 'DocumentReference',
  id,
  subject: ref(`Patient/${owner}`),
  content: [{ attachment: { url } }],
});
const binary = { resourceType: 'Binary', id: 'letter', contentType: 'text/plain', data: 'aGk=' };

async function start(t, holder, records = RECORDS) {
  const pep = await startPep({ holder: { policies: [ANYTHING], ...holder }, records });
  t.after(pep.stop);
  const check = () => runCli('check', '--connect', '--config', pep.config);
  return { ...pep, check, status: async (path, options = {}) => (await pep.get(path, options)).status };
}

async function second(t, ...records) {
  const server = await startFhirServer(records);
  t.after(server.stop);
  return server;
}

test('$lastn takes one search, and gives what the newest lead to, page by page', async (t) => {
  const measured = (id, code, year, more = {}) =>
    observation(id, A.id, { ...coded(code), effectiveDateTime: year, ...more });
  const specimen = (id) => ({ resourceType: 'Specimen', id, subject: ref('Patient/A') });
  const pep = await start(t, {}, [
    patient(A.id, A.bsn),
    measured('old', '1', '2020', { specimen: ref('Specimen/old') }),
    measured('new', '1', '2024', { specimen: ref('Specimen/new') }),
    measured('other', '2', '2022'),
    specimen('old'),
    specimen('new'),
  ]);
  const path = '/Observation/$lastn?patient=A&_include=Observation:specimen';
  const shown = (bundle) => entriesOf(bundle).filter((key) => key !== 'Patient/A');
  const { body } = await pep.get(path);
  assert.deepEqual(
    [body.total, shown(body), pep.fhir.forwarded().length],
    [2, ['Observation/new', 'Observation/other', 'Specimen/new'], 1],
  );
  assert.deepEqual((await pep.get(`${path}&_format=xml`)).text.match(/id value="(?:new|old|other)"/g).length, 3);

  pep.fhir.respond = ({ params }) => (params.has('_count') ? { status: 400 } : undefined);
  const first = (await pep.get(`${path}&_count=1`)).body;
  const next = (await pep.get(first.link.find(({ relation }) => relation === 'next').url)).body;
  assert.deepEqual([shown(first), shown(next)], [['Observation/new', 'Specimen/new'], ['Observation/other']]);
  assert.deepEqual(shown((await pep.get('/Observation/$lastn?patient=A&_id=old')).body), ['Observation/old']);
});

test('where a server ignores all else beside _id, that gives no more than the filter finds', async (t) => {
  const pep = await start(t, { policies: [{ use: 'bgz' }, ANYTHING] }, [
    patient(A.id, A.bsn),
    observation('tobacco', A.id, coded('365980008')),
    observation('hiv', A.id, coded('165816005')),
  ]);
  pep.fhir.respond = ({ path, params }) =>
    path === '/Observation' && params.has('_id')
      ? {
          body: searchset(
            params
              .get('_id')
              .split(',')
              .flatMap((id) => pep.fhir.current(`Observation/${id}`) ?? []),
          ),
        }
      : undefined;
  const token = await pep.token({ scope: 'bgz' });
  assert.equal(await pep.status('/Observation/hiv', { token }), 403);
  for (const [operation, options] of [
    ['', { token }],
    ['/$lastn', {}],
  ]) {
    const { body } = await pep.get(
      `/Observation${operation}?patient=A&code=http://snomed.info/sct|365980008&_id=hiv,tobacco`,
      options,
    );
    assert.deepEqual([body.total, entriesOf(body)], [1, ['Observation/tobacco']], operation);
  }
});

test('a Specimen whose referrers cannot be searched is left out, and the rest of the answer leaves', async (t) => {
  const records = [
    patient(A.id, A.bsn),
    observation('o', A.id, { specimen: ref('Specimen/s') }),
    { resourceType: 'Specimen', id: 's' },
  ];
  for (const [lacks, status, last] of [
    [[], 400, 'OperationOutcome'],
    [[], 501, 'OperationOutcome'],
    [LACKS, 400, 'Specimen/s'],
  ]) {
    const pep = await start(t, { fhir: { lacks } }, records);
    pep.fhir.respond = ({ params }) => (params.has('specimen') ? { status } : undefined);
    const { body } = await pep.get('/Observation?patient=A&_include=Observation:specimen');
    assert.deepEqual(entriesOf(body), ['Observation/o', 'Patient/A', last]);
  }
});

test('a patient is found by one identifier in the URL, or by $match and then read', async (t) => {
  const byGet = await start(t, { fhir: { patient_search: 'get' } });
  assert.equal(await byGet.status(`/Observation?patient.identifier=${BSN}|${A.bsn}`), 200);
  assert.deepEqual(
    [byGet.fhir.requests[0].method, [...byGet.fhir.requests[0].params]],
    ['GET', [['identifier', `${BSN}|${A.bsn}`]]],
  );

  const own = { ...patient(A.id, A.bsn), generalPractitioner: [ref('Practitioner/doctor')] };
  const pep = await start(t, { fhir: { patient_search: 'match' } }, [...RECORDS, own]);
  pep.fhir.respond = ({ path, body }) => {
    if (path === '/Patient/$match') return { body: searchset(body.includes(A.bsn) ? [patient(B.id, B.bsn), own] : []) };
    return /^\/Patient(?:\/_search)?$/.test(path) ? { status: 400 } : undefined;
  };
  const { body } = await pep.get(`${findPatient(A.bsn)}&_include=Patient:general-practitioner`);
  assert.deepEqual([body.total, entriesOf(body)], [1, ['Patient/A', 'Practitioner/doctor']]);
  assertRefused(await pep.get(findPatient('999990032')), 403, 'not_allowed');
});

test('a lack spares the server that search, and a write whose guard needs it is refused', async (t) => {
  const holder = {
    policies: [ANYTHING, { use: 'referral' }],
    restrictions: { consents: true },
    fhir: { lacks: LACKS },
  };
  const wish = consent('wish', A.id, deny(data('instance', 'Observation/obs-a')));
  const pep = await start(t, holder, [
    ...RECORDS,
    wish,
    binary,
    letter('a', A.id, 'Binary/letter'),
    observation('o', A.id),
  ]);
  const token = await pep.token({ patient_bsn: A.bsn });
  assert.deepEqual(
    [
      await pep.status('/Observation/obs-a'),
      await pep.status('/Binary/letter', { token }),
      await pep.status('/Binary/letter'),
    ],
    [403, 200, 403],
  );
  assert.deepEqual([...new Set(pep.fhir.requests.flatMap(({ params }) => [...params.keys()]))].sort(), [
    '_count',
    'identifier',
    'patient',
  ]);
  for (const [method, path, body] of [
    ['POST', '/DocumentReference', letter('new', A.id, 'Binary/letter')],
    ['PUT', '/Binary/letter', binary],
    ['PUT', '/Observation/o', observation('o', A.id, { performer: [ref('Practitioner/doctor')] })],
  ])
    assert.equal((await pep.send(method, path, { token, body })).status, 403, path);
  assert.deepEqual(pep.fhir.writes(), []);
  assert.equal((await runCli('check', '--config', pep.config)).stdout.match(/The server lacks/g).length, 3);
});

test('restrictions and grants come from the second server, to which no request of a caller goes', async (t) => {
  const consents = await second(
    t,
    asStu3(
      consent(
        'consent-a',
        A.id,
        deny({ ...data('instance', 'Observation/obs-a'), actor: [actor(ref('Organization/o'))] }),
      ),
    ),
    { resourceType: 'Organization', id: 'o', identifier: [{ system: URA, value: '00000099' }] },
    asStu3({ ...grant('grant', '', 'notified-pull', []), patient: { identifier: { system: BSN, value: B.bsn } } }),
  );
  const holder = {
    policies: [LOOSEST, { use: 'notified_pull' }],
    restrictions: { consents: true },
    consents: { url: consents.url, version: 'STU3' },
  };
  const pep = await start(t, holder, [...RECORDS, observation('heavy', A.id, { language: 'a'.repeat(2 ** 20) })]);
  const search = await pep.get('/Observation?patient=A');
  assert.deepEqual(
    [entriesOf(search.body), pep.recordOf(search).restricted],
    [['Observation/heavy'], [{ resource: 'Observation/obs-a', by: 'Consent/consent-a' }]],
  );
  assert.equal(await pep.status('/Condition?patient=B', { token: await pep.token({ scope: 'notified_pull' }) }), 200);
  // The directive has the id that the objection has at the other server.
  assert.deepEqual(entriesOf((await pep.get('/Consent?patient=A')).body), ['Consent/consent-a']);
  assert.equal((await pep.send('POST', '/Consent', { body: directive('new', A.id) })).status, 201);
  assert.deepEqual([consents.forwarded(), consents.writes()], [[], []]);
  assert.match(await (await fetch(`${pep.adminUrl}/metrics`)).text(), /dependency="consents",outcome="ok"/);
  consents.respond = () => ({ status: 500 });
  assertRefused(await pep.get('/Observation/obs-a'), 503, 'lookup_unavailable');
});

test('an index says whose BSN it is, and a BSN at the guarded server must agree', async (t) => {
  const merged = { ...patient('M'), link: [{ other: ref('Patient/A'), type: 'replaced-by' }] };
  const index = await second(t, patient(A.id, A.bsn), patient(B.id, B.bsn), merged);
  const holder = { policies: [LOOSEST], restrictions: { consents: true }, patients: { url: index.url } };
  const wish = consent('wish', 'M', deny(data('instance', 'Observation/hidden')));
  const pep = await start(t, holder, [
    patient(A.id),
    patient(B.id),
    observation('o', A.id),
    observation('hidden', A.id),
    wish,
  ]);
  assert.deepEqual(entriesOf((await pep.get(`/Observation?patient.identifier=${BSN}|${A.bsn}`)).body), [
    'Observation/o',
  ]);
  assert.deepEqual(entriesOf((await pep.get(findPatient(A.bsn))).body), ['Patient/A']);
  assert.deepEqual([await pep.status('/Patient/B'), index.forwarded()], [403, []]);
  pep.fhir.put(patient(A.id, '*****0019'));
  pep.fhir.put(
    observation('o', A.id, { subject: { ...ref('Patient/A'), identifier: { system: BSN, value: '*****0019' } } }),
  );
  assert.deepEqual([await pep.status('/Patient/A'), await pep.status('/Observation/o')], [200, 200]);
  const participant = [{ actor: ref('Patient/A') }, { actor: { identifier: { system: BSN, value: '*****0020' } } }];
  pep.fhir.put({ resourceType: 'Appointment', id: 'shared', participant });
  assert.equal(await pep.status('/Appointment/shared'), 403);
  pep.fhir.put(patient(A.id, B.bsn));
  for (const path of ['/Patient/A', findPatient(A.bsn)]) assertRefused(await pep.get(path), 502, 'answer_withheld');
});

test('check --connect fails for each look-up that is refused, and names the setting that mends it', async (t) => {
  const pep = await start(t, {
    policies: [{ use: 'documents' }, { use: 'referral' }],
    restrictions: { consents: true },
  });
  assert.equal((await pep.check()).status, 0);
  assert.deepEqual(pep.fhir.writes(), []);
  for (const [isRefused, status, expected] of [
    [({ params }) => params.has('link'), 400, /FAILED.*Patient\?link: status 400.*lacks: \[patient-link\]/],
    [({ path, params }) => /Patient/.test(path) && params.has('_id'), 400, /FAILED.*Patient\?_id.*patient-link/],
    [({ params }) => params.has('status'), 400, /FAILED.*Consent\?patient.*lacks: \[consent-list\]/],
    [({ path }) => path === '/Consent', 404, /FAILED.*Consent\?patient.*under consents/],
    [({ params }) => params.has('location'), 501, /FAILED.*DocumentReference\?location.*lacks: \[referrer-search\]/],
    [({ path }) => path === '/Media', 403, /FAILED.*Media.*lacks: \[referrer-search\]/],
    [({ path }) => path === '/RelatedPerson', 403, /FAILED.*RelatedPerson.*lacks: \[referrer-search\]/],
    [({ path }) => path === '/Patient/_search', 405, /FAILED.*by BSN.*patient_search: get/],
    [({ path }) => path !== '/metadata', 401, /FAILED.*status 401.*credentials/],
  ]) {
    pep.fhir.respond = (request) => (isRefused(request) ? { status } : undefined);
    const { status: exit, stdout } = await pep.check();
    assert.ok(exit === 1 && expected.test(stdout), stdout);
  }
});

test('a denied resource that the server does not give fails the request', async (t) => {
  const admission = {
    resourceType: 'Encounter',
    id: 'e',
    subject: ref('Patient/A'),
    diagnosis: [{ condition: ref('Condition/c') }],
  };
  const pep = await start(t, { restrictions: { consents: true }, fhir: { lacks: LACKS } }, [
    patient(A.id, A.bsn),
    admission,
    { resourceType: 'Condition', id: 'c', subject: ref('Patient/A') },
    consent('wish', A.id, deny(data('related', 'Encounter/e'))),
  ]);
  assert.deepEqual(entriesOf((await pep.get('/Condition?patient=A')).body), []);
  pep.fhir.respond = ({ path }) => (path.startsWith('/Encounter') ? { status: 403 } : undefined);
  assertRefused(await pep.get('/Condition?patient=A'), 503, 'lookup_unavailable');
  pep.fhir.respond = ({ path }) => ({ '/Encounter': { body: searchset([]) }, '/Encounter/e': { status: 403 } })[path];
  assertRefused(await pep.get('/Condition?patient=A'), 503, 'lookup_unavailable');
});

test('check fails where a second server finds the patient, and the first cannot search for that id', async (t) => {
  const index = await second(t, patient(A.id, A.bsn));
  const pep = await start(t, { policies: [{ use: 'pzp_gf' }], patients: { url: index.url } });
  pep.fhir.respond = ({ path }) => (path === '/Patient' ? { status: 400 } : undefined);
  const { status, stdout } = await pep.check();
  assert.equal(status, 1);
  assert.match(stdout, /Patient\?_id.*lacks: \[patient-link\]/);
});

test('where check does not try a search of Patient by id, that is answered by a read', async (t) => {
  for (const fhir of [{ lacks: ['patient-link'] }, { patient_search: 'get' }]) {
    const pep = await start(t, { fhir });
    pep.fhir.respond = ({ path, params }) => (path === '/Patient' && params.has('_id') ? { status: 400 } : undefined);
    assert.equal((await pep.check()).status, 0);
    assert.deepEqual(entriesOf((await pep.get('/Patient?_id=A')).body), ['Patient/A']);
  }
  const index = await second(t, patient(A.id, A.bsn));
  const pep = await start(t, { fhir: { lacks: LACKS }, patients: { url: index.url } });
  pep.fhir.respond = ({ path }) => (path.startsWith('/Patient/') ? { status: 405 } : undefined);
  assert.match((await pep.check()).stdout, /FAILED.*a read: status 405/);
});

test('at a facade, check tries the searches that letters and $lastn need, and names the types that it cannot see', async (t) => {
  const policies = [{ use: 'bgz' }, { use: 'documents' }];
  const pep = await start(t, { policies, restrictions: { consents: true }, fhir: { lacks: LACKS } });
  for (const [refused, exit, expected] of [
    ['/Media', 0, /warning: .* no search by patient for Media\./],
    ['/DocumentReference', 1, /FAILED.*whose a letter is: .*DocumentReference/],
    ['/Observation', 1, /FAILED.*Observation\?patient&code.*lastn/],
  ]) {
    pep.fhir.respond = ({ path }) => (path === refused ? { status: 400 } : undefined);
    const { status, stdout, stderr } = await pep.check();
    assert.ok(status === exit && expected.test(stdout + stderr), stdout + stderr);
  }
});

test("a server's message that quotes the proxy's fixed credentials does not leave", async (t) => {
  const pep = await start(t, { fhir: { headers: { Authorization: 'Bearer s3cret', 'X-Tenant': 'ward' } } });
  for (const [diagnostics, leaves] of [
    ['s3cret may not search', false],
    ['ward may not search', true],
  ]) {
    const body = { resourceType: 'OperationOutcome', issue: [{ severity: 'error', code: 'forbidden', diagnostics }] };
    pep.fhir.respond = ({ path }) => (path === '/Observation' ? { status: 403, body } : undefined);
    assert.equal((await pep.get('/Observation?patient=A')).text.includes(diagnostics), leaves);
  }
});

test("a withdrawn letter's PDF stays closed when its letter cannot be searched, or is on a merged record", async (t) => {
  const withdrawn = { ...letter('d', 'M', 'Binary/letter'), status: 'entered-in-error' };
  const merged = { ...patient('M', A.bsn), link: [{ type: 'replaced-by', other: ref('Patient/A') }] };
  const records = [patient(A.id, A.bsn), merged, withdrawn, { ...binary, securityContext: ref('Patient/A') }];
  for (const lacks of [[], LACKS]) {
    const pep = await start(t, { policies: [{ use: 'documents' }], fhir: { lacks } }, records);
    const token = await pep.token({ scope: 'documents' });
    assert.equal(await pep.status('/Binary/letter', { token }), 403);
    pep.fhir.respond = ({ path }) => (path.startsWith('/DocumentReference') ? { status: 400 } : undefined);
    assert.equal(await pep.status('/Binary/letter', { token }), 503);
  }
});

test('a read that is not supported is no sign that a Consent is gone, and check tries one', async (t) => {
  const byBsn = { patient: { identifier: { system: BSN, value: A.bsn } } };
  const pep = await start(t, { restrictions: { consents: true } }, [
    ...RECORDS,
    consent('wish', '', deny(), undefined, byBsn),
  ]);
  const body = { resourceType: 'OperationOutcome', issue: [{ severity: 'error', code: 'not-supported' }] };
  pep.fhir.respond = ({ path }) => (path.startsWith('/Consent/') ? { status: 404, body } : undefined);
  assert.deepEqual([await pep.status('/Observation/obs-a'), (await pep.check()).status], [503, 1]);
});

test("the proxy's own pages take the server's format, and lose no match that has no id", async (t) => {
  const pep = await start(t, { restrictions: { consents: true }, fhir: { lacks: LACKS } });
  const giving = (...matches) => {
    pep.fhir.respond = ({ path }) =>
      path === '/Observation'
        ? {
            body: JSON.stringify(searchset(matches, [], { total: undefined })),
            headers: { 'content-type': 'application/fhir+json' },
          }
        : undefined;
  };
  giving(observation('a', A.id));
  assert.deepEqual(entriesOf((await pep.get('/Observation?patient=A&_format=xml')).body), ['Observation/a']);
  giving();
  assert.equal((await pep.get('/Observation?patient=A&_format=xml')).body.total, 0);
  giving(observation(undefined, A.id), observation(undefined, A.id));
  assert.equal((await pep.get('/Observation?patient=A')).body.entry.length, 2);
});

test('a patient whom the index does not know is not served, as their objections by BSN cannot be found', async (t) => {
  const index = await second(t, patient(B.id, B.bsn));
  const pep = await start(t, { restrictions: { consents: true }, patients: { url: index.url } });
  assertRefused(await pep.get('/Observation/obs-a'), 403, 'not_allowed');
});
