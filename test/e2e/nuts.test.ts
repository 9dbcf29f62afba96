import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { assertRefused, PUBLIC_URL, startPep } from '../support/pep.js';
import { findDirectives, findPatient } from '../support/records.js';
import { startHapi } from './harness/hapi.js';
import { startNuts } from './harness/nuts.js';

const BSN = '111222333';
const SEARCH = findPatient(BSN);

const [hapi, nuts] = await Promise.all([startHapi('R4'), startNuts({ scope: 'pzp_gf' })]);
const pep = await startPep({
  holder: { fhir: { url: hapi.url }, issuers: [{ issuer: nuts.issuer, introspection_url: nuts.introspectionUrl }] },
});
after(() => Promise.all([pep.stop(), nuts.stop(), hapi.stop()]));

const token = await nuts.requestToken({ type: 'DPoP' });
const proven = async (path, bound = token) => ({
  token: null,
  headers: { authorization: `DPoP ${bound}`, dpop: await nuts.proof(bound, 'GET', PUBLIC_URL + path) },
});

async function assertTurnedAway(options, code, reason) {
  pep.reset();
  const response = await pep.get(SEARCH, options);
  assertRefused(response, 401, code);
  assert.ok(response.headers['www-authenticate']);
  assert.match(pep.recordOf(response).reason, reason);
  assert.deepEqual(pep.mitz.questions, []);
}

test("the node's bound token and its proofs fetch a patient and her directive from HAPI", async () => {
  const found = await pep.get(SEARCH, await proven(SEARCH));
  assert.equal(found.status, 200, found.text);
  const path = findDirectives(found.body.entry[0].resource.id);
  const directives = await pep.get(path, await proven(path));
  assert.equal(directives.body.entry[0].resource.resourceType, 'Consent');
  const { issuer, subject, patient } = pep.recordOf(directives);
  assert.deepEqual(
    [issuer, subject.subject_id, subject.subject_organization_id, patient.bsn],
    [nuts.issuer, '000012345', '00000020', BSN],
  );
});

test('a proof works once, and for its own URL only', async () => {
  const options = await proven(SEARCH);
  assert.equal((await pep.get(SEARCH, options)).status, 200);
  await assertTurnedAway(options, 'proof_invalid', /used before/);
  await assertTurnedAway(await proven('/Consent'), 'proof_invalid', /htu/);
});

test('the bound token is no bearer token, and an unbound one is', async () => {
  await assertTurnedAway({ token }, 'proof_invalid', /DPoP/);
  assert.equal((await pep.get(SEARCH, { token: await nuts.requestToken({ type: 'Bearer' }) })).status, 200);
});

test("another tenant's token is active at the same node, and is refused", async () => {
  const other = await nuts.requestToken({ type: 'DPoP', tenant: 'other' });
  await assertTurnedAway(await proven(SEARCH, other), 'token_invalid', /another issuer/);
});
