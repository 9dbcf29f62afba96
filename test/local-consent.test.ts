import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, fixturePolicy, HOLDER_URA, LOOSEST, startPep } from './support/pep.js';
import { A, B, findDirectives, RECORDS, searchset, URA } from './support/records.js';

const CALLER_URA = '00000020';
const organization = (value) => ({ identifier: { system: URA, value } });
const rule = (scope, provision = {}, more = {}) => ({
  resourceType: 'Consent',
  id: 'rule',
  status: 'active',
  scope: { coding: [{ code: scope }] },
  patient: { reference: 'Patient/A' },
  organization: [organization(HOLDER_URA)],
  provision: {
    type: 'permit',
    actor: [{ reference: organization(CALLER_URA) }],
    action: [{ coding: [{ code: 'access' }] }],
    ...provision,
  },
  ...more,
});
const naming = (reference) => ({ data: [{ meaning: 'instance', reference: { reference } }] });
const grant = (provision = {}, more = {}) =>
  rule('eoverdracht', { ...naming('Observation/obs-a'), ...provision }, more);

const pep = await startPep({
  holder: { policies: [{ use: 'eoverdracht_sender' }] },
  records: [...RECORDS, { resourceType: 'Binary', id: 'letter', contentType: 'text/plain', data: 'aGk=' }],
});
const token = await pep.token({ scope: 'eOverdracht-sender' });
after(pep.stop);
beforeEach(() => {
  pep.reset();
  for (const id of ['rule', 'deny']) pep.fhir.put({ resourceType: 'Consent', id, status: 'inactive' });
});

const read = (path = '/Observation/obs-a') => pep.get(path, { token });
const today = new Date().toLocaleDateString('sv', { timeZone: 'Europe/Amsterdam' });

test('a grant opens the resource that it names, without Mitz, until it is withdrawn', async () => {
  pep.fhir.put(grant({ period: { start: today, end: today } }));
  const response = await read();
  assert.deepEqual([response.status, pep.recordOf(response).patient, pep.mitz.questions], [200, A, []]);
  assert.equal(pep.fhir.requests.find(({ path }) => path === '/Consent').headers['cache-control'], 'no-cache');
  assertRefused(await read('/Observation/obs-b'), 403, 'not_allowed');
  pep.fhir.put(grant({}, { status: 'inactive' }));
  assertRefused(await read(), 403, 'not_allowed');
});

for (const [name, consent] of Object.entries({
  'is not active': grant({}, { status: 'proposed' }),
  'is for another organisation': grant({ actor: [{ reference: organization('00000021') }] }),
  'names no organisation': grant({ actor: undefined }),
  "is another holder's": grant({}, { organization: [organization('00000667')] }),
  'has ended': grant({ period: { end: '2020-01-01T00:00:00Z' } }),
  'has not begun': grant({ period: { start: '2999' } }),
  'has an unreadable period': grant({ period: { end: 'soon' } }),
  'is for another action': grant({ action: [{ coding: [{ code: 'collect' }] }] }),
  'has no type': grant({ type: undefined }),
  'has another scope': grant({}, { scope: { coding: [{ code: 'research' }] } }),
  'has a limit that we do not evaluate': grant({ class: [{ code: 'Observation' }] }),
  'is for a label that the resource lacks': grant({ securityLabel: [{ code: 'N' }] }),
  'is for emergencies only': grant({ purpose: [{ code: 'ETREAT' }] }),
  'names the caller as its custodian': grant({
    actor: [{ role: { coding: [{ code: 'CST' }] }, reference: organization(CALLER_URA) }],
  }),
  'has a deny inside': grant({ provision: [{ type: 'deny' }] }),
  'names another resource': grant(naming('Observation/obs-a2')),
})) {
  test(`a grant that ${name} opens nothing, also when the server ignores our filters`, async () => {
    pep.fhir.respond = ({ path }) => (path === '/Consent' ? { body: searchset([consent]) } : undefined);
    assertRefused(await read(), 403, 'not_allowed');
    assertRefused(await read('/Patient/A'), 403, 'not_allowed');
    // Only the read that tells whose the Observation is.
    assert.deepEqual(
      pep.fhir.forwarded().map(({ path }) => path),
      ['/Observation/obs-a'],
    );
  });
}

test('a deny overrides a permit: on a later page, or on the whole record', async () => {
  for (let index = 0; index < 25; index++) pep.fhir.put(grant({}, { id: `many-${index}` }));
  assert.equal((await read()).status, 200);
  pep.fhir.put(grant({ type: 'deny' }, { id: 'many-24' }));
  assertRefused(await read(), 403, 'not_allowed');
  for (let index = 0; index < 25; index++) pep.fhir.put(grant({}, { id: `many-${index}`, status: 'inactive' }));
  pep.fhir.put(grant());
  pep.fhir.put(rule('eoverdracht', { type: 'deny', actor: undefined }, { id: 'deny' }));
  assertRefused(await read(), 403, 'not_allowed');
});

test("STU3's form of a grant counts", async () => {
  const { scope, provision, ...rest } = grant();
  const stu3 = { ...rest, category: [scope], except: [provision] };
  pep.fhir.respond = ({ path }) => (path === '/Consent' ? { body: searchset([stu3]) } : undefined);
  assert.equal((await read()).status, 200);
});

test('only a grant opens a resource that tells no owner', async () => {
  assertRefused(await read('/Binary/letter'), 403, 'not_allowed');
  pep.fhir.put(grant(naming('Binary/letter')));
  assert.equal((await read('/Binary/letter')).text, 'hi');
});

test('when the grants cannot be looked up, nothing is decided', async () => {
  pep.fhir.respond = ({ path }) => (path === '/Consent' ? { status: 500 } : undefined);
  assertRefused(await read(), 503, 'lookup_unavailable');
});

test("a required policy enforces a patient's objection, before Mitz is asked", async (t) => {
  const own = await startPep({
    holder: { policies: [{ use: 'pzp_gf' }, fixturePolicy('objection', { mode: 'require' })] },
  });
  t.after(own.stop);
  assert.equal((await own.get(findDirectives(A.id))).status, 200);
  assertRefused(
    await own.get(findDirectives(A.id), { token: await own.token({ scope: 'objection' }) }),
    403,
    'not_qualified',
  );
  own.fhir.put(rule('patient-privacy', { type: 'deny', actor: undefined, action: undefined }));
  own.reset();
  const response = await own.get(findDirectives(A.id));
  assertRefused(response, 403, 'not_allowed');
  assert.deepEqual(
    [own.recordOf(response).policies[1].reasons, own.mitz.questions, own.fhir.forwarded()],
    [['local_objection'], [], []],
  );
  for (const policyRule of [{ coding: [{ code: 'OPTOUT' }] }, 'http://hl7.org/fhir/ConsentPolicy/opt-out']) {
    own.fhir.put(rule('patient-privacy', {}, { provision: undefined, policyRule }));
    assertRefused(await own.get(findDirectives(A.id)), 403, 'not_allowed');
  }
  own.fhir.respond = ({ path }) =>
    path === '/Consent'
      ? { body: searchset([rule('x', {}, { patient: { reference: `Patient/${B.id}` } })]) }
      : undefined;
  assertRefused(await own.get(findDirectives(A.id)), 502, 'answer_withheld');
});

test("the directory gives the requester's type when the token lacks it", async (t) => {
  const type = (code) => [{ coding: [{ system: 'http://nictiz.nl/fhir/NamingSystem/organization-type', code }] }];
  const listed = (id, ura, code) => ({
    resourceType: 'Organization',
    id,
    name: id,
    identifier: [{ system: URA, value: ura }],
    type: type(code),
  });
  const own = await startPep({
    holder: ({ fhir }) => ({
      directory: { url: fhir.url },
      policies: [LOOSEST, fixturePolicy('objection', { mode: 'require' })],
    }),
    records: [
      ...RECORDS,
      listed('one', CALLER_URA, 'X3'),
      listed('two', '00000021', 'V6'),
      listed('three', '00000021', 'Z3'),
    ],
  });
  t.after(own.stop);
  const ask = async (claims) =>
    own.get(findDirectives(A.id), { token: await own.token({ subject_facility_type: undefined, ...claims }) });
  assert.equal((await ask({})).status, 200);
  assert.ok(Object.values(own.mitz.questions[0]).includes('X3'));
  assertRefused(await ask({ subject_organization_id: '00000021' }), 403, 'claim_missing');
});

test('a granted resource without a subject leaves in a granted document, as it does by read', async () => {
  const composition = { resourceType: 'Composition', id: 'handover', subject: { reference: 'Patient/A' } };
  const [granted, other] = ['granted', 'other'].map((id) => ({ resourceType: 'Condition', id }));
  for (const resource of [composition, granted, other]) pep.fhir.put(resource);
  pep.fhir.put(grant({ data: [...naming('Composition/handover').data, ...naming('Condition/granted').data] }));
  const entry = [composition, granted, other].map((resource) => ({ resource }));
  pep.fhir.respond = ({ path }) =>
    path.endsWith('$document') ? { body: { resourceType: 'Bundle', type: 'document', entry } } : undefined;
  assert.equal((await read('/Condition/granted')).status, 200);
  assert.deepEqual(entriesOf((await read('/Composition/handover/$document')).body), [
    'Composition/handover',
    'Condition/granted',
    'OperationOutcome',
  ]);
});
