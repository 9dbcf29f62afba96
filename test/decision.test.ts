import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parseRequest } from '../src/fhir/request/parse.js';
import { judgeOf } from '../src/policy/decide.js';
import { assertRefused, fixturePolicy, LOOSEST, startPep } from './support/pep.js';
import { A, B, findPatient, observation, patient, RECORDS } from './support/records.js';

async function started(t, options) {
  const pep = await startPep(options);
  t.after(pep.stop);
  return pep;
}

async function inputOf(pep, method, path, options = {}) {
  const response = await pep.send(method, path, { token: await pep.token({ scope: 'echo', extra: 1 }), ...options });
  return JSON.parse(pep.recordOf(response).policies[0].reasons[0]);
}

test("the guide's example request gives the guide's input", async (t) => {
  const id = '90546b0d-e323-47f3-909b-fb9504859f7b';
  const pep = await started(t, {
    holder: { ura: '00000123', policies: [fixturePolicy('echo')] },
    records: [patient(id, '123456789')],
  });
  const headers = { Accept: 'application/fhir+json', Cookie: 'a=b', 'X-Api-Key': 'k' };
  const { subject, resource, action, context } = await inputOf(
    pep,
    'GET',
    `/MedicationRequest?status=active&patient=Patient/${id}`,
    { headers },
  );
  const params = { status: ['active'], patient: [`Patient/${id}`] };
  assert.deepEqual(resource, { type: 'MedicationRequest', consents: [], properties: {} });
  assert.deepEqual(action, {
    name: 'search',
    connection_type_code: 'hl7-fhir-rest',
    request: {
      protocol: 'HTTP/1.1',
      method: 'GET',
      path: '/MedicationRequest',
      query_params: params,
      header: { Accept: ['application/fhir+json'], 'Accept-Encoding': ['gzip, deflate'] },
    },
    fhir_rest: { capability_checked: false, interaction_type: 'search-type', search_params: params },
    properties: { method: 'GET' },
  });
  assert.deepEqual(context, {
    data_holder_facility_type: 'Z3',
    data_holder_organization_id: '00000123',
    patient_bsn: '123456789',
    patient_id: id,
    // Mitz was not asked, since the policy denies even if it permits.
    mitz_consent: true,
    local_consent: {},
    purpose_of_use: 'treatment',
  });
  assert.deepEqual(
    [subject.id, subject.properties.subject_role, subject.properties.extra],
    ['URA|00000020', ['01.015'], 1],
  );
});

test('operations, includes, repeats and bodies stand in the input as the guide has them', async (t) => {
  const pep = await started(t, {
    holder: { policies: [fixturePolicy('echo', { permit_params: ['_include', '_revinclude'] })] },
  });
  assert.equal((await inputOf(pep, 'GET', '/Patient/A/$everything')).action.fhir_rest.operation, 'Patient-everything');
  const { fhir_rest } = (
    await inputOf(pep, 'GET', '/Patient/A/Observation?code=a,b&code=c&_count=1&_include:iterate=x&_revinclude=y')
  ).action;
  assert.deepEqual(
    [fhir_rest.search_params, fhir_rest.include, fhir_rest.revinclude],
    [{ code: ['a,b', 'c'], patient: ['Patient/A'] }, ['x'], ['y']],
  );
  const body = JSON.stringify(observation('obs-a', A.id));
  const { action, resource } = await inputOf(pep, 'PUT', '/Observation/obs-a', { body });
  assert.deepEqual(
    [action.fhir_rest.interaction_type, atob(action.request.body), resource.id, resource.properties.new.status],
    ['update', body, 'obs-a', ['final']],
  );
});

test('a large body stays out of the input of a policy that cannot read it', () => {
  const body = Buffer.from(JSON.stringify(observation('obs-a', A.id, { valueString: 'x'.repeat(2 ** 20) })));
  const headers = { 'content-type': ['application/fhir+json'] };
  const message = { protocol: 'HTTP/1.1', method: 'PUT', target: '/Observation/obs-a', headers, body };
  const judge = judgeOf(parseRequest(message, 'R4', { url_bytes: 8192, parameters: 9 }), { holder: {}, subject: {} });
  for (const readsBody of [false, true]) {
    const policy = {
      input: 'gf',
      reads: { body: readsBody, content: [] },
      capabilityChecked: () => false,
      evaluate: (input) => ({ allow: input.action.request.body !== undefined }),
    };
    assert.equal(judge(policy, false).allow, readsBody);
  }
});

test('Mitz is not asked when another policy allows without it', async (t) => {
  const pep = await started(t, {
    holder: { policies: [LOOSEST, fixturePolicy('allow_all')] },
    records: [...RECORDS, patient('no-bsn')],
  });
  assert.equal((await pep.get(findPatient(B.bsn))).status, 200);
  assert.equal((await pep.get('/Patient/no-bsn')).status, 200);
  assert.equal((await pep.get('/Observation/absent')).status, 404);
  assert.deepEqual(pep.mitz.questions, []);
  assertRefused(await pep.get('/Observation'), 403, 'patient_required');
  // Only the policy that lists the include may allow it.
  assertRefused(await pep.get(`${findPatient(B.bsn)}&_include=*`), 403, 'not_allowed');
});

test('each policy asks for its own category and purpose', async (t) => {
  const pep = await started(t, {
    holder: { policies: [{ use: 'pzp_gf' }, { ...LOOSEST, mitz: { category: 'GGC013', purpose: 'COC' } }] },
  });
  pep.mitz.decide = ({ category }) => (category === 'GGC013' ? 'Permit' : 'Deny');
  assert.equal((await pep.get(findPatient(A.bsn))).status, 200);
  assert.deepEqual(
    pep.mitz.questions.map(({ category, purpose }) => `${category} ${purpose}`),
    ['GGC002 TREAT', 'GGC013 COC'],
  );
});

test('a shadow policy gets the context that it needs, and its failure costs nothing', async (t) => {
  const pep = await started(t, {
    holder: { policies: [{ use: 'pzp_gf' }, fixturePolicy('objection', { mode: 'shadow' })] },
  });
  const objection = {
    resourceType: 'Consent',
    id: 'no',
    status: 'active',
    scope: { coding: [{ code: 'patient-privacy' }] },
    patient: { reference: 'Patient/A' },
    provision: { type: 'deny' },
  };
  const outcome = async () => {
    const response = await pep.get(findPatient(A.bsn));
    return [response.status, pep.recordOf(response).policies[1].reasons];
  };
  pep.fhir.put(objection);
  assert.deepEqual(await outcome(), [200, ['local_objection']]);
  pep.fhir.respond = ({ path }) => (path === '/Consent' ? { status: 500 } : undefined);
  assert.deepEqual(await outcome(), [200, ['lookup_unavailable']]);
});

test('a shadow policy is recorded and counted, and changes nothing', async (t) => {
  const policies = [
    { use: 'pzp_gf' },
    fixturePolicy('allow_all', { mode: 'shadow' }),
    fixturePolicy('echo', { mode: 'shadow' }),
  ];
  const pep = await started(t, { holder: { ura: '00000777', policies } });
  const token = await pep.token({ scope: 'pzp_gf' });
  const allowed = await pep.get(findPatient(A.bsn), { token });
  assert.deepEqual(
    [allowed.status, pep.recordOf(allowed).policies.map(({ allow }) => allow)],
    [200, [true, true, false]],
  );
  assertRefused(await pep.get(findPatient(B.bsn), { token }), 403, 'not_allowed');
  assertRefused(await pep.get('/Observation/obs-a', { token }), 403, 'not_allowed');
  assertRefused(
    await pep.get(findPatient(A.bsn), { token: await pep.token({ scope: 'allow_all' }) }),
    403,
    'not_qualified',
  );
  const metrics = await (await fetch(`${pep.adminUrl}/metrics`)).text();
  assert.match(metrics, /shadow_disagreements_total{holder="00000777",policy="allow_all"} 3\n/);
  assert.match(metrics, /shadow_disagreements_total{holder="00000777",policy="echo"} 1\n/);
});
