import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import supertest from 'supertest';
import { HOLDER_URA, startPep } from './support/pep.js';
import { A, BSN, findPatient } from './support/records.js';

const pep = await startPep();
const admin = supertest(pep.adminUrl);
after(pep.stop);

const context = (mitz_consent) => ({ data_holder_organization_id: `URA|${HOLDER_URA}`, mitz_consent });
const ASK = {
  subject: { type: 'organization', id: 'URA|20', properties: { client_qualifications: ['pzp-gf'] } },
  resource: { type: 'Patient' },
  action: {
    name: 'search',
    fhir_rest: { interaction_type: 'search-type', search_params: { identifier: [`${BSN}|${A.bsn}`] } },
  },
  context: context(true),
};
const evaluate = (body, path = 'evaluation') => admin.post(`/access/v1/${path}`).send(body);

test('AuthZEN takes the context as given, and a deny is a 200', async () => {
  const permit = await evaluate({ ...ASK, unknown: 1 }).set('X-Request-ID', 'mine');
  assert.deepEqual([permit.status, permit.body.decision, permit.headers['x-request-id']], [200, true, 'mine']);
  for (const change of [
    { context: context(false) },
    { context: { mitz_consent: true } },
    { subject: { type: 'a', id: 'b' } },
  ]) {
    const deny = await evaluate({ ...ASK, ...change });
    assert.deepEqual([deny.status, deny.body.decision], [200, false]);
  }
  assert.deepEqual([pep.fhir.requests, pep.mitz.questions], [[], []]);
});

test('AuthZEN reads a purpose of use as a token does', async () => {
  const ask = (purpose_of_use) => evaluate({ ...ASK, context: { ...context(true), purpose_of_use } });
  for (const purpose of ['treatment', 'TREAT', 'http://terminology.hl7.org/CodeSystem/v3-ActReason|ETREAT', '']) {
    assert.equal((await ask(purpose)).body.decision, true, purpose);
  }
  assert.equal((await ask('HRESCH')).body.decision, false);
  assert.equal((await ask('TREAT HRESCH')).status, 400);
});

test("the guide's spelling of the holder decides as the bare URA does", async (t) => {
  const own = await startPep({ holder: { policies: [{ use: 'eoverdracht_receiver' }] } });
  t.after(own.stop);
  const notify = async (data_holder_organization_id, owner) => {
    const task = {
      'code.coding.code': ['pull-notification'],
      'requester.identifier.value': ['00000020'],
      'owner.identifier.value': [owner],
    };
    const properties = { client_qualifications: ['eoverdracht_receiver'], subject_organization_id: '00000020' };
    const response = await supertest(own.adminUrl)
      .post('/access/v1/evaluation')
      .send({
        subject: { type: 'organization', id: 'URA|00000020', properties },
        resource: { type: 'Task', properties: { new: task } },
        action: { name: 'create', fhir_rest: { interaction_type: 'create' } },
        context: { data_holder_organization_id },
      });
    return response.body.decision;
  };
  for (const holder of [HOLDER_URA, `URA|${HOLDER_URA}`]) {
    assert.deepEqual([await notify(holder, HOLDER_URA), await notify(holder, '00000777')], [true, false], holder);
  }
});

test('AuthZEN gives 400 with the cause for what it cannot read', async () => {
  assert.match((await evaluate({ ...ASK, subject: { type: 'a' } }).expect(400)).body, /subject\.id/);
  await evaluate({ ...ASK, action: undefined }).expect(400);
  await evaluate('{').type('json').expect(400);
  await evaluate('').type('json').expect(400);
  await evaluate(JSON.stringify(ASK)).type('text/plain').expect(400);
  await evaluate({ ...ASK, pad: 'x'.repeat(2 ** 20) }).expect(413);
});

test('AuthZEN batches inherit whole members, and stop as asked', async () => {
  const evaluations = [{}, { context: context(false) }, { subject: 1 }, {}];
  const decisions = async (evaluations_semantic) =>
    (await evaluate({ ...ASK, evaluations, options: { evaluations_semantic } }, 'evaluations')).body.evaluations.map(
      ({ decision }) => decision,
    );
  assert.deepEqual(await decisions(undefined), [true, false, false, true]);
  assert.deepEqual(await decisions('deny_on_first_deny'), [true, false]);
  assert.deepEqual(await decisions('permit_on_first_permit'), [true]);
  assert.equal((await evaluate({ ...ASK, evaluations: [] }, 'evaluations')).body.decision, true);
  const { body } = await admin.get('/.well-known/authzen-configuration');
  assert.deepEqual(
    [body.policy_decision_point, body.access_evaluations_endpoint],
    [pep.adminUrl, `${pep.adminUrl}/access/v1/evaluations`],
  );
});

test('with a secret AuthZEN needs it, and health does not', async (t) => {
  const secret = 's'.repeat(32);
  const own = await startPep({ process: { admin: { listen: '127.0.0.1:0', secret } } });
  t.after(own.stop);
  const post = () => supertest(own.adminUrl).post('/access/v1/evaluation').send(ASK);
  await post()
    .expect(401)
    .expect('WWW-Authenticate', /^Bearer/);
  await post().auth('wrong', { type: 'bearer' }).expect(401);
  await post().auth(secret, { type: 'bearer' }).expect(200);
  await supertest(own.adminUrl).get('/healthz').expect(200);
  await supertest(own.adminUrl).get('/readyz').expect(200);
});

test('metrics count decisions, stages and dependencies, and hold no BSN', async () => {
  await pep.get(findPatient(A.bsn));
  const { text } = await admin.get('/metrics');
  assert.match(text, /fhir_pep_decisions_total{holder="00000666",decision="allow",code=""} 1\n/);
  assert.match(text, /fhir_pep_stage_seconds_count{stage="check"} 1\n/);
  assert.match(text, /fhir_pep_dependency_seconds_count{dependency="mitz",outcome="ok"} 1\n/);
  assert.ok(!text.includes(A.bsn));
});

test('the public listener serves none of this', async () => {
  for (const path of ['/metrics', '/healthz', '/access/v1/evaluation']) await supertest(pep.url).get(path).expect(404);
});
