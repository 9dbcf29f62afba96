// Whole exchanges before real HAPI, from the first search to the last attachment.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { after, test } from 'node:test';
import { asStu3, grant, organization, ref } from '../support/consents.js';
import { assertRefused, HOLDER_URA, ISSUER, PUBLIC_URL, startPep } from '../support/pep.js';
import { BSN, patient, URA } from '../support/records.js';
import { startHapi } from './harness/hapi.js';
import { assertNoPatientData, direct, keyOf, receive, store } from './harness/receiver.js';
import { sharedData } from './harness/tools.js';

const [R4, STU3] = await Promise.all([startHapi('R4'), startHapi('STU3')]);
after(() => Promise.all([R4.stop(), STU3.stop()]));
const SERVERS = { R4, STU3 };

const SCT = 'http://snomed.info/sct';
const PDF = Buffer.from('%PDF-1.7\n\xff\x00 a letter', 'latin1');
const coded = (code, system = SCT) => ({ coding: [{ system, code }] });
const resource = (key, elements = {}) => ({ resourceType: key.split('/')[0], id: key.split('/')[1], ...elements });

/** A proxy with one policy, and with restrictions on as `init` writes them. */
async function proxy(t, version, use, issuerKeys = {}) {
  const holder = ({ issuer }) => ({
    fhir: { url: SERVERS[version].url, version },
    issuers: [{ issuer: ISSUER, audience: PUBLIC_URL, jwks_url: `${issuer.url}/jwks.json`, ...issuerKeys }],
    restrictions: { consents: true },
    policies: [{ use }],
  });
  const pep = await startPep({ holder });
  t.after(pep.stop);
  return pep;
}

/** Each link that did not open must be listed under its reason, and each that is listed must have stayed closed. */
function assertClosed(t, { opened, closed, dangling }, reasons: Record<string, string[]> = {}) {
  const why = Object.entries(reasons).map(([reason, links]) => `; ${links.length}: ${reason}`);
  t.diagnostic(`${opened.length} opened, ${dangling.length} not at the server, ${closed.length} closed${why.join('')}`);
  assert.deepEqual(closed.toSorted(), Object.values(reasons).flat().sort());
  assert.ok(opened.length > 0);
}

/** Plays an exchange with the patient's consent in Mitz, and then asks for all the same things without it. */
async function underMitz(t, version, use, searches, reasons = {}) {
  const pep = await proxy(t, version, use);
  const token = await pep.token({ scope: use });
  pep.mitz.decide = () => 'Permit';
  const links = await receive(pep, SERVERS[version], token, searches);
  assertClosed(t, links, reasons);
  const refusing = await proxy(t, version, use);
  refusing.mitz.decide = () => 'Deny';
  const paths = [...searches, ...links.opened, ...links.closed];
  await assertNoPatientData(refusing, await refusing.token({ scope: use }), paths, { mayReadShared: true });
  return { ...links, pep, token };
}

/** The requests of one of Nictiz's test scripts. */
const scriptOf = (set) =>
  readFileSync(sharedData('requests.tsv'), 'utf8')
    .split(/\r?\n/)
    .flatMap((line) => (line.startsWith(`${set}\t`) ? line.split('\t')[2] : []));

/** Each query for each of these patients, on one page. */
async function forPatients(hapi, bsns, queries) {
  const searches = [];
  for (const bsn of bsns) {
    const { id } = (await direct(hapi, `Patient?identifier=${BSN}|${bsn}`)).body.entry[0].resource;
    for (const query of queries) {
      const [, type] = /^(\w+)/.exec(query);
      const name = { Patient: '_id=', Coverage: 'beneficiary=Patient/' }[type] ?? 'patient=Patient/';
      searches.push(`${query}${query.includes('?') ? '&' : '?'}${name}${id}&_count=200`);
    }
  }
  return searches;
}

test("BgZ, on Nictiz's STU3 records", async (t) => {
  const searches = await forPatients(STU3, ['999911120', '123456782'], scriptOf('bgz-2017'));
  await underMitz(t, 'STU3', 'bgz', searches, {
    "it is another patient's": ['EpisodeOfCare/nl-core-episodeofcare-01'],
    'the BgZ has no section for administrations': ['01', '02'].map(
      (number) => `MedicationAdministration/zib-medicationadministration-${number}`,
    ),
    'the Observation that a device is used for lies outside the sections': [
      'abilitytoperformmouthcareactivities',
      'bladderfunction',
      'hearingfunction',
      'mobility',
      'stoma',
      'visualfunction',
    ].map((name) => `Observation/zib-${name}-01`),
  });
});

test("MP9, on Nictiz's R4 records", async (t) => {
  // For each building block, the script's query with the most includes, less its filter on the script's own data.
  const blocks = new Map();
  for (const query of scriptOf('mp9-medmij').sort((a, b) => a.length - b.length)) {
    const [search, ...params] = query.split('&');
    if (!search.startsWith('?')) blocks.set(search, [search, ...params.filter((one) => one.startsWith('_include'))]);
  }
  assert.equal(blocks.size, 7);
  const queries = [...[...blocks.values()].map((parts) => parts.join('&')), 'MedicationRequest?status=active'];
  await underMitz(t, 'R4', 'mp9', await forPatients(R4, ['999900869', '999901175'], queries));
});

test("PZP, on Nictiz's R4 records", async (t) => {
  const scope = 'scope=http://terminology.hl7.org/CodeSystem/consentscope';
  const queries = [
    'Patient',
    `Procedure?code=${SCT}|713603004&_include=Procedure:encounter`,
    `Consent?${scope}|treatment&category=${SCT}|129125009&_include=Consent:actor`,
    `Consent?${scope}|adr&category=http://terminology.hl7.org/CodeSystem/consentcategorycodes|acd&_include=Consent:actor`,
    `Goal?category=${SCT}|713603004`,
    `Observation?code=${SCT}|153851000146100,${SCT}|395091006,${SCT}|340171000146104,${SCT}|247751003`,
    `DeviceUseStatement?device.type=${SCT}|72506001,${SCT}|465460004&_include=DeviceUseStatement:device`,
    `CommunicationRequest?category=${SCT}|223449006`,
  ];
  await underMitz(t, 'R4', 'pzp_acp', await forPatients(R4, ['111222333', '999911120'], queries), {
    'the problem list is no part of the plan': ['Condition/nl-core-AdvanceDirective-01-Condition-01'],
  });
});

test("PZP, by IKNL's STU3 searches", async (t) => {
  const subject = ref('Patient/exchange-acp');
  const [doctor, talk] = [ref('Practitioner/exchange-acp'), ref('Encounter/exchange-acp')];
  const directive = (code) => ({
    status: 'active',
    patient: subject,
    category: [coded(code)],
    actor: [{ role: coded('CONSENTER'), reference: ref('RelatedPerson/exchange-acp') }],
  });
  const reason = ref('Condition/exchange-acp');
  await store(STU3, [
    patient('exchange-acp', '999993008'),
    resource('Practitioner/exchange-acp'),
    resource('RelatedPerson/exchange-acp', { patient: subject }),
    resource('Condition/exchange-acp', { subject }),
    resource('Device/exchange-acp', { patient: subject, type: coded('465460004') }),
    resource('Encounter/exchange-acp', {
      subject,
      reason: [coded('713603004')],
      participant: [{ individual: doctor }],
    }),
    resource('Procedure/exchange-acp', { subject, code: coded('713603004'), context: talk, reasonReference: [reason] }),
    resource('Consent/exchange-acp-limit', directive('11291000146105')),
    resource('Consent/exchange-acp-will', directive('11341000146107')),
    resource('Goal/exchange-acp', { subject, category: [coded('713603004')], expressedBy: doctor }),
    resource('Observation/exchange-acp', { subject, code: coded('395091006'), context: talk }),
    resource('DeviceUseStatement/exchange-acp', { subject, device: ref('Device/exchange-acp') }),
    resource('CommunicationRequest/exchange-acp', { subject, category: [coded('223449006')], context: talk }),
  ]);
  const searches = await forPatients(
    STU3,
    ['999993008'],
    [
      `Procedure?code=${SCT}|713603004&_include=Procedure:encounter`,
      `Encounter?reason=${SCT}|713603004`,
      `Consent?category=${SCT}|11291000146105&_include=Consent:actor`,
      `Consent?category=${SCT}|11341000146107&_include=Consent:actor`,
      `Goal?category=${SCT}|713603004`,
      `Observation?code=${SCT}|153851000146100,395091006,340171000146104,247751003,570801000146104`,
      `DeviceUseStatement?device.type=${SCT}|72506001,465460004,468542000,704707009&_include=DeviceUseStatement:device`,
      `CommunicationRequest?category=${SCT}|223449006`,
      'QuestionnaireResponse?questionnaire=https://api.iknl.nl/docs/pzp/stu3/Questionnaire/ACP-zib2017',
    ],
  );
  await underMitz(t, 'STU3', 'pzp_acp', searches, { 'the problem list is no part of the plan': [reason.reference] });
});

/** A DocumentReference and its Binary. Like Nictiz's, the Binary has no `securityContext` unless `more` gives one. */
function letter(version, id, subject, { url = `Binary/${id}`, binary = {}, ...more } = {}) {
  const content = [{ attachment: { contentType: 'application/pdf', url } }];
  const data = { [version === 'R4' ? 'data' : 'content']: PDF.toString('base64') };
  return [
    resource(`DocumentReference/${id}`, { status: 'current', subject, content, ...more }),
    resource(`Binary/${id}`, { contentType: 'application/pdf', ...data, ...binary }),
  ];
}

async function assertOpensAsPdf(pep, token, links) {
  const binaries = links.filter((link) => link.startsWith('Binary/'));
  for (const link of binaries) {
    const { bytes, headers } = await pep.get(`/${link}`, { token, headers: { accept: 'application/pdf' } });
    assert.deepEqual([headers['content-type'], bytes], ['application/pdf', PDF], link);
  }
  return binaries.length;
}

for (const version of ['R4', 'STU3']) {
  test(`documents, on ${version}`, async (t) => {
    const hapi = SERVERS[version];
    const subject = ref('Patient/exchange-docs');
    const visit = ref('Encounter/exchange-docs');
    const listed = ref('DocumentReference/exchange-relative');
    await store(hapi, [
      patient('exchange-docs', '999993021'),
      resource('Practitioner/exchange-docs'),
      resource('Encounter/exchange-docs', { subject }),
      ...letter(version, 'exchange-relative', subject, {
        author: [ref('Practitioner/exchange-docs')],
        context: { encounter: version === 'R4' ? [visit] : visit },
      }),
      ...letter(version, 'exchange-absolute', subject, { url: `${hapi.url}/Binary/exchange-absolute` }),
      ...letter(version, 'exchange-versioned', subject, { url: 'Binary/exchange-versioned/_history/1' }),
      ...letter(version, 'exchange-secured', subject, { binary: { securityContext: subject } }),
      ...letter(version, 'exchange-wrong', subject, { status: 'entered-in-error' }),
      ...letter(version, 'exchange-mended', subject, {
        relatesTo: [{ code: 'replaces', target: ref('DocumentReference/exchange-wrong') }],
        binary: { securityContext: ref('DocumentReference/exchange-mended') },
      }),
      resource('DocumentManifest/exchange-docs', {
        status: 'current',
        subject,
        content: [version === 'R4' ? listed : { pReference: listed }],
      }),
    ]);
    const queries = ['DocumentReference?status=current', 'DocumentManifest?status=current'];
    const { pep, token, opened } = await underMitz(
      t,
      version,
      'documents',
      await forPatients(hapi, ['999993021'], queries),
      {
        'an encounter is no document': [visit.reference],
        'it was entered in error': ['DocumentReference/exchange-wrong'],
      },
    );
    assert.equal(await assertOpensAsPdf(pep, token, opened), 5);
    assertRefused(await pep.get('/Binary/exchange-wrong', { token }), 403, 'not_allowed');
  });
}

/** A Composition with `entries` in a nested section, an entry without a subject, and a letter. */
function handover(version, id, subject, entries) {
  const section = [
    { title: 'Care', section: [{ title: 'Nested', entry: entries.map((key) => ref(key)) }] },
    { title: 'Other', entry: [ref(`Observation/${id}`), ref(`DocumentReference/${id}`)] },
  ];
  return [
    resource(`Composition/${id}`, { status: 'final', subject, author: [ref(`Practitioner/${id}`)], section }),
    resource(`Practitioner/${id}`),
    resource(`Observation/${id}`, { status: 'final', code: { text: 'Without a subject' } }),
    ...letter(version, id, subject),
  ];
}

test("eOverdracht, on Nictiz's STU3 records, by read and by $document", async (t) => {
  const [receiver, id] = ['00000131', 'exchange-nursing'];
  const { body } = await direct(STU3, `Patient?identifier=${BSN}|999911120`);
  const subject = ref(keyOf(body.entry[0].resource));
  const entries = [];
  for (const type of ['Condition', 'Observation', 'Procedure', 'DeviceUseStatement', 'CarePlan', 'MedicationRequest']) {
    const found = await direct(STU3, `${type}?patient=${subject.reference}&_count=200`);
    entries.push(...(found.body.entry ?? []).map((entry) => keyOf(entry.resource)));
  }
  const permit = grant(id, body.entry[0].resource.id, 'eoverdracht', [`Composition/${id}`]);
  permit.provision.actor[0] = { ...permit.provision.actor[0], reference: organization(receiver) };
  const consent = {
    ...asStu3(permit),
    action: undefined,
    actor: undefined,
    data: undefined,
    except: [permit.provision],
  };
  await store(STU3, [...handover('STU3', id, subject, entries), consent]);

  const pep = await proxy(t, 'STU3', 'eoverdracht_sender');
  const tokenOf = (ura) => pep.token({ scope: 'eoverdracht_sender', subject_organization_id: ura });
  const token = await tokenOf(receiver);
  const requests = [`Composition/${id}`, `Composition/${id}/$document`];
  const links = await receive(pep, STU3, token, requests);
  assertClosed(t, links, {
    "it is another patient's": [
      'DeviceUseStatement/zib-infusion-01',
      'EpisodeOfCare/nl-core-episodeofcare-01',
      'Observation/zib-stoma-bladderfunction-01',
    ],
  });
  assert.ok([...entries, `Observation/${id}`].every((key) => links.opened.includes(key)));
  assert.equal(await assertOpensAsPdf(pep, token, links.opened), 1);
  assert.deepEqual(pep.mitz.questions, []);

  const { entry } = (await direct(STU3, `AllergyIntolerance?patient=${subject.reference}`)).body;
  await assertNoPatientData(pep, token, [keyOf(entry[0].resource)]);
  await assertNoPatientData(pep, await tokenOf('00000139'), [...requests, ...links.opened, ...links.closed]);
  await store(STU3, [{ ...consent, status: 'inactive' }]);
  await assertNoPatientData(pep, token, [...requests, subject.reference, `Binary/${id}`, `Practitioner/${id}`]);
});

for (const version of ['R4', 'STU3']) {
  test(`a referral with the national token, on ${version}`, async (t) => {
    const [hapi, receiver, id] = [SERVERS[version], '00000132', 'exchange-referral'];
    const subject = ref(`Patient/${id}`);
    const [holder, ward] = [ref('Organization/exchange-holder'), ref('HealthcareService/exchange-ward')];
    const withUra = (key, value) => resource(key, { identifier: [{ system: URA, value }] });
    const order = resource(`${version === 'R4' ? 'ServiceRequest' : 'ReferralRequest'}/${id}`, {
      status: 'active',
      subject,
      reasonReference: [ref(`Condition/${id}`)],
    });
    const task = resource(`Task/${id}`, {
      status: 'requested',
      intent: 'order',
      for: subject,
      requester: version === 'R4' ? holder : { agent: ref('Practitioner/exchange-referrer'), onBehalfOf: holder },
      owner: ward,
      focus: ref(keyOf(order)),
      input: [{ type: { text: 'Handover' }, valueReference: ref(`Composition/${id}`) }],
    });
    await store(hapi, [
      patient(id, '999993033'),
      withUra(holder.reference, HOLDER_URA),
      withUra('Organization/exchange-receiver', receiver),
      resource(ward.reference, { providedBy: ref('Organization/exchange-receiver') }),
      resource('Practitioner/exchange-referrer'),
      resource(`Condition/${id}`, { subject }),
      resource('Condition/exchange-unrelated', { subject }),
      resource(`Specimen/${id}`),
      resource('Observation/exchange-result', { status: 'final', subject, specimen: ref(`Specimen/${id}`) }),
      ...handover(version, id, subject, ['Observation/exchange-result']),
      order,
      task,
    ]);

    const pep = await proxy(t, version, 'referral', { qualifications: ['referral'] });
    const details = {
      type: 'nl-gis-v1',
      purpose_of_use: 'http://terminology.hl7.org/CodeSystem/v3-ActReason|TREAT',
      locations_organization_id: `URA-${HOLDER_URA}`,
      locations: [PUBLIC_URL],
    };
    const tokenOf = (ura) =>
      pep.issuer.sign({ sub: `URA-${ura}`, client_id: 'https://gateway.example', authorization_details: [details] });
    const [token, stranger] = [await tokenOf(receiver), await tokenOf('00000139')];
    const requests = [`Task/${id}`, `Composition/${id}/$document`];
    const links = await receive(pep, hapi, token, requests);
    assertClosed(t, links, {
      'a Task opens its focus and input, and not its parties': [
        holder.reference,
        ward.reference,
        ...(version === 'STU3' ? ['Practitioner/exchange-referrer'] : []),
      ],
    });
    assert.equal(await assertOpensAsPdf(pep, token, links.opened), 1);
    assert.deepEqual(pep.mitz.questions, []);
    await assertNoPatientData(pep, token, ['Condition/exchange-unrelated']);
    await assertNoPatientData(pep, stranger, [...requests, ...links.opened, ...links.closed]);

    const move = async (status, by = token, more = {}) => {
      const body = { ...(await direct(hapi, `Task/${id}`)).body, status, ...more };
      return (await pep.send('PUT', `/Task/${id}`, { token: by, body })).status;
    };
    assert.equal(await move('accepted', stranger), 403);
    assert.equal(await move('accepted', token, { focus: ref('Condition/exchange-unrelated') }), 403);
    assert.deepEqual([await move('accepted'), await move('completed'), await move('in-progress')], [200, 200, 403]);
    assert.equal((await direct(hapi, `Task/${id}`)).body.status, 'completed');
    await assertNoPatientData(pep, token, [...requests, ...links.opened]);
  });
}
