// Consents as people write them: other categories, other keepers, broader codes, and actors by reference.

import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { runCli } from './support/cli.js';
import {
  actor,
  asStu3,
  CALLER_URA,
  consent,
  data,
  deny,
  forCaller,
  labelled,
  labels,
  organization,
  permit,
  ref,
} from './support/consents.js';
import { assertRefused, entriesOf, fixturePolicy, HOLDER_URA, startPep } from './support/pep.js';
import { A, BSN, observation, patient, URA } from './support/records.js';

const UZI = 'http://fhir.nl/fhir/NamingSystem/uzi-nr-pers';
const ALL = ['N', 'R', 'V', 'ETHUD', 'SUD', 'PSY'];
const party = (resourceType, id, system, value, more = {}) => ({
  resourceType,
  id,
  identifier: [{ system, value }],
  ...more,
});
const role = (id, practitioner, more = {}) => ({
  resourceType: 'PractitionerRole',
  id,
  practitioner: ref(practitioner),
  organization: ref('Organization/caller'),
  ...more,
});
const group = (id, member, more = {}) => ({
  resourceType: 'Group',
  id,
  type: 'practitioner',
  actual: true,
  member,
  ...more,
});
const member = (key, more = {}) => ({ entity: ref(key), ...more });
const records = [
  patient(A.id, A.bsn),
  ...ALL.map((code) => observation(code, A.id, labelled(code))),
  party('Organization', 'caller', URA, CALLER_URA),
  party('Organization', 'other', URA, '00000099'),
  party('Organization', 'holder', URA, HOLDER_URA),
  { resourceType: 'Organization', id: 'department', partOf: ref('Organization/caller') },
  party('Practitioner', 'me', UZI, '900000001'),
  party('Practitioner', 'colleague', UZI, '900000002'),
  role('me', 'Practitioner/me'),
  role('colleague', 'Practitioner/colleague'),
  role('ended', 'Practitioner/me', { period: { end: '2020' } }),
  group('with-me', [member('Practitioner/colleague'), member('PractitionerRole/me')]),
  group('without-me', [member('Practitioner/colleague'), member('Practitioner/me', { inactive: true })]),
  group('described', [member('Practitioner/me')], { actual: false }),
  group('circle', [member('Group/circle')]),
];
const holder = {
  policies: [fixturePolicy('allow_all')],
  restrictions: { consents: true, emergency_roles: ['01.015'] },
};
const pep = await startPep({ holder: { ...holder, fhir: { lookup_cache_seconds: 0 } }, records });
const stu3 = await startPep({ holder: { ...holder, fhir: { version: 'STU3' } }, records });
after(() => Promise.all([pep.stop(), stu3.stop()]));
beforeEach(() => {
  for (const proxy of [pep, stu3]) {
    proxy.reset();
    proxy.fhir.put({ resourceType: 'Consent', id: 'other' });
  }
});

const wish = (provision, more = {}) => consent('wish', A.id, provision, undefined, more);
const seen = async (proxy, stored, purpose_of_use = 'TREAT') => {
  proxy.fhir.put(stored);
  const { status, body } = await proxy.get('/Observation?patient=A', { token: await proxy.token({ purpose_of_use }) });
  return status === 403 ? 'refused' : entriesOf(body).map((key) => key.replace('Observation/', ''));
};
const but = (...codes) => ALL.filter((code) => !codes.includes(code));
const by = (key, code = 'IRCP') => ({ actor: [actor(ref(key), code)] });
const purpose = (code, system?) => ({ purpose: [{ system, code }] });
const categories = (...codes) => ({ category: codes.map((code) => ({ coding: [{ code }] })) });

test('on STU3 a category that we do not know hides no objection, and gives no permit', async () => {
  for (const codes of [['59284-0', 'local'], ['59284-0', 'referral'], ['local'], ['EMRGONLY']]) {
    assert.equal(await seen(stu3, { ...asStu3(wish(deny())), ...categories(...codes) }), 'refused');
    assert.deepEqual(
      await seen(stu3, { ...asStu3(wish(permit({}, deny(labels('PSY'))))), ...categories(...codes) }),
      but('PSY'),
    );
    assertRefused(await stu3.get('/Consent/wish'), 403, 'not_allowed');
  }
  for (const code of ['11291000146105', '11341000146107', 'ACD', 'RESEARCH']) {
    assert.deepEqual(await seen(stu3, { ...asStu3(wish(deny())), ...categories('59284-0', code) }), ALL);
    assert.equal((await stu3.get('/Consent/wish')).status, 200);
  }
  const local = { category: [{ coding: [{ system: 'urn:local', code: 'treatment' }] }] };
  assert.equal(await seen(stu3, { ...asStu3(wish(deny())), ...local }), 'refused');
  assert.equal(
    await seen(pep, consent('wish', A.id, undefined, 'local', { policyRule: { coding: [{ code: 'OPTOUT' }] } })),
    'refused',
  );
  stu3.fhir.put({ ...asStu3(wish(deny())), id: 'other' });
  assert.equal(await seen(stu3, { ...asStu3(wish(permit({}, permit(forCaller)))), ...categories('local') }), 'refused');
});

test('a deny holds whoever keeps the Consent, if this holder is its custodian', async () => {
  const elsewhere = { organization: [organization('00000099')] };
  const at = (party) => deny({ actor: [actor(party, 'CST')] });
  for (const [provision, expected] of [
    [at(organization(HOLDER_URA)), 'refused'],
    [at(ref('Organization/holder')), 'refused'],
    [{ ...at(organization(HOLDER_URA)), provision: [permit(forCaller)] }, ALL],
    [at(ref('Organization/other')), ALL],
    [permit(by('Organization/other', 'CST'), at(organization(HOLDER_URA))), 'refused'],
    [deny(), ALL],
  ])
    assert.deepEqual(await seen(pep, wish(provision, elsewhere)), expected, JSON.stringify(provision));
});

test('an element that FHIR does not define there switches no deny off', async () => {
  for (const stray of [{ except: [permit()] }, { organization: [organization('00000099')] }])
    assert.equal(await seen(pep, wish(deny(stray))), 'refused');
});

test('a deny covers the labels below its own and the stricter ones, and a permit only its own', async () => {
  for (const [provision, expected] of [
    [deny(labels('SUD')), but('SUD', 'ETHUD')],
    [deny(labels('ETHUD')), but('ETHUD')],
    [deny(labels('SPI')), ['N', 'R', 'V']],
    [deny(labels('R')), but('R', 'V')],
    [permit(labels('SUD')), ['SUD']],
    [permit(labels('R')), ['R']],
    [deny(labels('SUD'), permit(labels('SUD'))), but('ETHUD')],
    [deny(labels('SUD'), permit(forCaller)), ALL],
  ])
    assert.deepEqual(await seen(pep, wish(provision)), expected, JSON.stringify(provision));
});

test("the holder's labels reach as far as a deny", async (t) => {
  const own = await startPep({ holder: { ...holder, restrictions: { labels: ['R', 'SUD'] } }, records });
  t.after(own.stop);
  assert.deepEqual(await seen(own, wish(permit())), ['N', 'PSY']);
});

test('a deny covers the purposes below its own, and holds for a purpose that we do not know', async () => {
  for (const [provision, asked, expected] of [
    [deny(purpose('HRESCH')), 'CLINTRCH', 'refused'],
    [deny(purpose('CLINTRCH')), 'HRESCH', ALL],
    [deny(purpose('HRESCH', 'http://hl7.org/fhir/v3/ActReason')), 'TREAT', ALL],
    [deny(purpose('behandeling', 'urn:local')), 'TREAT', 'refused'],
    [deny(purpose('HRESCH', 'urn:local')), 'TREAT', 'refused'],
    [deny({}, permit(purpose('HRESCH'))), 'CLINTRCH', 'refused'],
    [deny({}, permit(purpose('behandeling', 'urn:local'))), 'TREAT', 'refused'],
    [permit({ ...purpose('study', 'urn:local'), ...labels('N') }), 'TREAT', ALL],
  ])
    assert.deepEqual(await seen(pep, wish(provision), asked), expected, JSON.stringify(provision));
});

test('an actor by reference is resolved to its own identifiers, or stays in doubt', async () => {
  for (const [key, isCaller] of [
    ['Organization/caller', true],
    ['Organization/other', false],
    ['Organization/department', undefined],
    ['Organization/absent', undefined],
    ['https://elsewhere.example/fhir/Organization/other', undefined],
    ['Practitioner/me', true],
    ['Practitioner/colleague', false],
    ['PractitionerRole/me', true],
    ['PractitionerRole/colleague', false],
    ['PractitionerRole/ended', undefined],
    ['Group/with-me', true],
    ['Group/without-me', false],
    ['Group/described', undefined],
    ['Group/circle', undefined],
  ]) {
    assert.deepEqual(await seen(pep, wish(deny(by(key)))), isCaller === false ? ALL : 'refused', `deny ${key}`);
    assert.deepEqual(await seen(pep, wish(deny({}, permit(by(key))))), isCaller ? ALL : 'refused', `permit ${key}`);
  }
  const contained = [party('Organization', 'o', URA, '00000099')];
  assert.deepEqual(await seen(pep, wish(deny(by('#o')), { contained })), ALL);
});

test('no caller writes their way into or out of an actor', async () => {
  pep.fhir.put(wish(deny(by('Organization/absent'))));
  const put = (body) => pep.send('PUT', `/${body.resourceType}/${body.id}`, { body });
  const patch = (path) =>
    pep.send('PATCH', '/Practitioner/me', {
      body: [{ op: 'remove', path }],
      headers: { 'Content-Type': 'application/json-patch+json' },
    });
  for (const write of [
    () => put(party('Organization', 'caller', URA, '00000098')),
    () => put(party('Organization', 'absent', URA, '00000098')),
    () => put(party('Practitioner', 'colleague', UZI, '900000001')),
    () => put(role('colleague', 'Practitioner/me')),
    () => put(role('ended', 'Practitioner/me')),
    () => put(group('without-me', [member('Practitioner/me')])),
    () => put(group('described', [member('Practitioner/me')])),
    () => patch('/identifier'),
    () => pep.send('DELETE', '/Organization/other'),
  ])
    assert.equal((await write()).status, 403, `${write}`);
  assert.deepEqual(pep.fhir.writes(), []);
  assert.equal((await put(party('Organization', 'caller', URA, CALLER_URA, { name: 'New' }))).status, 200);
  assert.equal((await put(party('Practitioner', 'new', UZI, '900000003'))).status, 201);
  assert.equal((await patch('/name')).status, 200);
});

test('an objection with an exception for emergencies gives way in one', async () => {
  const custodian = by('Organization/holder', 'CST');
  const beside = asStu3(wish(deny({}, permit({ ...custodian, ...purpose('ETREAT') }), deny(custodian))));
  const breakGlass = wish(deny({}, permit({ ...by('Group/with-me'), ...purpose('BTG') })));
  for (const [proxy, stored] of [
    [stu3, beside],
    [pep, breakGlass],
  ])
    assert.deepEqual([await seen(proxy, stored), await seen(proxy, stored, 'ETREAT')], ['refused', ALL]);
  assert.equal(await seen(pep, wish(deny({}, permit(forCaller), deny(custodian)))), 'refused');
  const notThem = asStu3(wish(deny({}, permit(purpose('ETREAT')), deny(forCaller))));
  assert.equal(await seen(stu3, notThem, 'ETREAT'), 'refused');
});

test('check --connect warns of each Consent that will not count as it was meant', async (t) => {
  const bsn = { identifier: { system: BSN, value: A.bsn } };
  const naming = (id, who) => consent(id, '', deny(), undefined, { patient: who });
  const own = await startPep({
    holder,
    records: [
      naming('elsewhere', { ...ref('https://elsewhere.example/fhir/Patient/1'), ...bsn }),
      naming('display', { display: 'Anna' }),
      naming('number', { identifier: { system: 'urn:local', value: '1' } }),
      naming('nobody', undefined),
      naming('by-id', ref('Patient/A')),
      naming('by-bsn', bsn),
      consent('grant', '', permit(data('instance', 'Binary/a')), 'eoverdracht', { patient: undefined }),
    ],
  });
  t.after(own.stop);
  const { status, stderr } = await runCli('check', '--connect', '--config', own.config);
  assert.deepEqual(
    [status, stderr.match(/Consent\/\S+/g)],
    [0, ['Consent/elsewhere', 'Consent/display', 'Consent/number', 'Consent/nobody']],
  );
});

test('no category, exception or stray element hides a deny of sharing', async () => {
  const access = { action: [{ coding: [{ code: 'access' }] }] };
  const forOther = permit({ ...by('Organization/other'), ...access, ...data('instance', 'Observation/N') });
  assert.equal(await seen(stu3, { ...asStu3(wish(deny({}, forOther))), ...categories('local') }), 'refused');
  const withoutRule = (code, except) => ({
    ...asStu3(wish(permit({}, except))),
    policyRule: undefined,
    ...categories(code),
  });
  for (const [except, expected] of [
    [deny({ class: [{ code: 'Observation' }] }), []],
    [deny(purpose('TREAT')), 'refused'],
    [deny(access), 'refused'],
    [deny(), 'refused'],
    [deny({ code: [{ code: 'resuscitation' }] }), ALL],
  ])
    assert.deepEqual(await seen(stu3, withoutRule('57016-8', except)), expected, JSON.stringify(except));
  assert.deepEqual(await seen(stu3, withoutRule('11291000146105', deny())), ALL);
  for (const more of [categories('59284-0', 'local'), categories('local'), { category: undefined }])
    assert.equal(await seen(stu3, { ...withoutRule('', deny()), ...more }), 'refused');
  assert.deepEqual(await seen(pep, consent('wish', A.id, deny(labels('PSY')), 'local')), but('PSY'));
  assert.equal(await seen(pep, consent('wish', A.id, deny(forCaller), 'local')), 'refused');
  assert.equal(await seen(pep, consent('wish', A.id, deny(), 'local', categories('59284-0'))), 'refused');
  assert.deepEqual(await seen(pep, consent('wish', A.id, deny(), 'local', categories('donor'))), ALL);
});

test('an objection by BSN is listed, whatever stray element it has', async (t) => {
  const stray = { patient: { identifier: { system: BSN, value: A.bsn } }, scope: { coding: [{ code: 'treatment' }] } };
  const stored = [...records, { ...asStu3(wish(deny())), ...stray }];
  const own = await startPep({ holder: { ...holder, fhir: { version: 'STU3' } }, records: stored });
  t.after(own.stop);
  assertRefused(await own.get('/Observation/N'), 403, 'not_allowed');
});

test("a permit that may be another holder's opens nothing here", async () => {
  const custodian = (party) => ({ actor: [actor(party, 'CST')] });
  const byAgb = custodian({ identifier: { system: 'http://fhir.nl/fhir/NamingSystem/agb-z', value: '06010713' } });
  for (const [provision, expected] of [
    [deny({}, permit(byAgb)), 'refused'],
    [deny({}, permit(custodian(ref('https://other.example/fhir/Organization/1')))), 'refused'],
    [deny({}, permit(by('Organization/department', 'CST')), deny(custodian(organization(HOLDER_URA)))), 'refused'],
    [deny({}, permit(by('Organization/holder', 'CST'))), ALL],
    [deny(byAgb, permit(forCaller)), ALL],
  ])
    assert.deepEqual(await seen(pep, wish(provision)), expected, JSON.stringify(provision));
  pep.fhir.put({ ...wish(deny()), id: 'other' });
  for (const [keeper, expected] of [
    [[ref('Organization/other')], 'refused'],
    [[ref('Organization/holder')], ALL],
    [[organization(HOLDER_URA), organization(CALLER_URA)], ALL],
  ])
    assert.deepEqual(await seen(pep, wish(permit(forCaller), { organization: keeper })), expected);
});

test('the signed form stays hidden when the Consent names it by identifier', async () => {
  const identifier = { system: 'urn:forms', value: '1' };
  stu3.fhir.put({
    resourceType: 'DocumentReference',
    id: 'form',
    subject: ref('Patient/A'),
    masterIdentifier: identifier,
  });
  for (const [source, status] of [
    [{ sourceIdentifier: identifier }, 403],
    [{ sourceReference: { identifier } }, 403],
    [{}, 200],
  ]) {
    stu3.fhir.put({ ...asStu3(wish(permit({}, deny(labels('PSY'))))), ...source });
    assert.equal((await stu3.get('/DocumentReference/form')).status, status);
  }
});

test('an exception does not switch off the deny that a provision without a type is', async () => {
  const optIn = { policyRule: { coding: [{ code: 'OPTIN' }] } };
  const provision = [permit(purpose('ETREAT'))];
  assert.deepEqual(await seen(pep, wish({ ...labels('PSY'), provision }, optIn)), but('PSY'));
  assert.equal(await seen(pep, wish({ ...forCaller, provision }, optIn)), 'refused');
  assert.deepEqual(await seen(pep, wish({ ...forCaller, provision }, optIn), 'ETREAT'), ALL);
});

test('a deny holds with a number that lost its zeros, a period that is turned round, or a cited opt-out', async () => {
  const short = (ura) => organization(ura.replace(/^0+/, ''));
  assert.equal(await seen(pep, wish(deny({ actor: [actor(short(CALLER_URA))] }))), 'refused');
  assert.equal(await seen(pep, wish(deny({}, permit({ actor: [actor(short(CALLER_URA))] })))), 'refused');
  assert.equal(await seen(pep, wish(deny(), { organization: [short(HOLDER_URA)] })), 'refused');
  assert.equal(await seen(pep, wish(deny({ period: { start: '2999', end: '2000' } }))), 'refused');
  const citing = (uri) => wish(undefined, { policy: [{ uri }] });
  assert.equal(await seen(pep, citing('http://hl7.org/fhir/ConsentPolicy/opt-out')), 'refused');
  assert.deepEqual(await seen(pep, citing('https://hospital.example/how-to-opt-out')), ALL);
});

test('more data or one more actor in a deny does not let a permit overrule it', async () => {
  const named = data('instance', 'Observation/N');
  const role = { role: { coding: [{ system: 'http://fhir.nl/fhir/NamingSystem/uzi-rolcode', code: '01.015' }] } };
  pep.fhir.put({ ...wish(permit({}, permit({ ...forCaller, ...named }))), id: 'other' });
  for (const denied of [
    { ...forCaller, data: [...named.data, ...data('related', 'Encounter/e').data] },
    { ...named, actor: [actor(ref('Practitioner/absent')), role] },
  ])
    assert.deepEqual(await seen(pep, wish(deny(denied))), but('N'));
});
