import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { assertRefused, entriesOf, PUBLIC_URL, startPep } from '../support/pep.js';
import { BSN, findDirectives, findPatient } from '../support/records.js';
import { startHapi } from './harness/hapi.js';

const hapi = await startHapi('R4');
const pep = await startPep({ holder: { fhir: { url: hapi.url } } });
pep.mitz.decide = ({ bsn }) => (bsn === '111222333' ? 'Permit' : 'Deny');
after(() => pep.stop().then(hapi.stop));

const direct = (path, format = 'json') =>
  fetch(`${hapi.url}${path.replaceAll('|', '%7C')}&_format=${format}`).then((response) => response.text());
const idOf = async (bsn) => JSON.parse(await direct(findPatient(bsn))).entry[0].resource.id;
/** A search has its own id, time and link. From the first entry on, the text must be HAPI's. */
const entryText = (text) => text.slice(text.search(/"entry"|<entry>/)).replaceAll(hapi.url, PUBLIC_URL);

test("the guide's two requests give van Putten and her directive exactly as HAPI does", async () => {
  for (const path of [findPatient('111222333'), findDirectives(await idOf('111222333'))]) {
    for (const format of ['json', 'xml']) {
      const { status, text } = await pep.get(`${path}&_format=${format}`);
      assert.equal(status, 200);
      assert.match(text, /fullUrl/);
      assert.equal(entryText(text), entryText(await direct(path, format)));
    }
  }
});

test('they give 403 for Pietersen, who has both and has not consented', async () => {
  for (const path of [findPatient('999911120'), findDirectives(await idOf('999911120'))]) {
    assert.equal(JSON.parse(await direct(path)).total, 1);
    assertRefused(await pep.get(path), 403, 'not_allowed');
  }
});

const SCT = 'http://snomed.info/sct';
const FORM = 'https://api.iknl.nl/docs/pzp/stu3/Questionnaire/ACP-zib2017';
const coded = (code) => ({ coding: [{ system: SCT, code }] });
const subject = { reference: 'Patient/planner' };
const directiveOf = (code) => ({ status: 'active', patient: subject, category: [coded(code)] });

/** Resources, each with the search of IKNL's STU3 guide that finds it. The first two are what the others refer to. */
const PLANNING = [
  ['Patient/planner', { identifier: [{ system: BSN, value: '999994906' }] }],
  ['Device/planner-icd', { patient: subject, type: coded('465460004') }],
  ['Encounter/planner-talk', { status: 'finished', subject, reason: [coded('713603004')] }, `reason=${SCT}|713603004`],
  [
    'Procedure/planner-plan',
    { status: 'completed', subject, code: coded('713603004'), context: { reference: 'Encounter/planner-talk' } },
    `code=${SCT}|713603004&_include=Procedure:encounter`,
  ],
  ['Consent/planner-limit', directiveOf('11291000146105'), `category=${SCT}|11291000146105&_include=Consent:actor`],
  ['Consent/planner-will', directiveOf('11341000146107'), `category=${SCT}|11341000146107&_include=Consent:actor`],
  ['Goal/planner-goal', { status: 'accepted', subject, category: [coded('713603004')] }, `category=${SCT}|713603004`],
  [
    'Observation/planner-wish',
    { status: 'final', subject, code: coded('395091006') },
    `code=${SCT}|153851000146100,395091006,340171000146104,247751003,570801000146104`,
  ],
  [
    'DeviceUseStatement/planner-use',
    { status: 'active', subject, device: { reference: 'Device/planner-icd' } },
    `device.type=${SCT}|72506001,465460004,468542000,704707009,1263462004,1236894001&_include=DeviceUseStatement:device`,
  ],
  [
    'CommunicationRequest/planner-advice',
    { status: 'active', subject, category: [coded('223449006')] },
    `category=${SCT}|223449006`,
  ],
] as const;

test("pzp_acp answers IKNL's nine STU3 searches, and reads what they find", async (t) => {
  const stu3 = await startHapi('STU3');
  const own = await startPep({ holder: { fhir: { url: stu3.url, version: 'STU3' }, policies: [{ use: 'pzp_acp' }] } });
  t.after(() => own.stop().then(stu3.stop));
  const token = await own.token({ scope: 'pzp_acp' });
  for (const [key, elements, query] of PLANNING) {
    const [resourceType, id] = key.split('/');
    const body = JSON.stringify({ resourceType, id, ...elements });
    const headers = { 'content-type': 'application/fhir+json' };
    const stored = await fetch(`${stu3.url}/${key}`, { method: 'PUT', headers, body });
    assert.ok(stored.ok, await stored.text());
    // A DeviceUseStatement does not itself show which kind of device it is about.
    assert.equal((await own.get(`/${key}`, { token })).status, resourceType === 'DeviceUseStatement' ? 403 : 200, key);
    if (!query) continue;
    const answer = await own.get(`/${resourceType}?patient=Patient/planner&${query}`, { token });
    assert.ok(entriesOf(answer.body).includes(key), `${query}: ${answer.text}`);
  }
  // Stock HAPI stores no reference to IKNL's server, so there is no form to find.
  const forms = await own.get(`/QuestionnaireResponse?subject=Patient/planner&questionnaire=${FORM}`, { token });
  assert.equal(forms.status, 200, forms.text);
});
