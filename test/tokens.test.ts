import assert from 'node:assert/strict';
import type { ServerResponse } from 'node:http';
import { test } from 'node:test';
import { SignJWT, UnsecuredJWT } from 'jose';
import { callerFromClaims } from '../src/auth/claims.js';
import {
  assertAccepted,
  assertRefused,
  BASE,
  bearer,
  hash,
  ISSUER,
  newKey,
  now,
  startEndpoint,
  startGate,
  startJwtGate,
  stopClock,
} from './support/auth.js';
import * as proxy from './support/pep.js';
import { A } from './support/records.js';

const SYSTEMS = 'http://fhir.nl/fhir/NamingSystem';
const callerOf = (claims: Record<string, unknown>, mapping = {}) =>
  callerFromClaims(claims, { issuer: ISSUER, claims: mapping });

test('a JWT that is wrong in one respect is refused', async (t) => {
  const { ask, key } = await startJwtGate(t);
  assertAccepted(await ask(bearer(await key.token({ aud: ['other', BASE], nbf: now() + 10 }))));
  const claims = { iss: ISSUER, aud: BASE, exp: now() + 60 };
  const stranger = await newKey();
  const cases: [string | Promise<string>, RegExp][] = [
    [key.token({ exp: now() - 1 }), /expired/],
    [key.token({ exp: undefined }), /"exp"/],
    [key.token({ nbf: now() + 120 }), /"nbf"/],
    [key.token({ aud: `${BASE}-other` }), /"aud"/],
    [key.token({ aud: undefined }), /"aud"/],
    [key.token({ iss: `${ISSUER}/` }), /not from a configured issuer/],
    [key.token({ iss: undefined }), /not from a configured issuer/],
    [stranger.token(), /NO_MATCHING_KEY/],
    [stranger.token({}, { kid: key.jwk.kid, jwk: stranger.jwk }), /SIGNATURE/],
    [new UnsecuredJWT(claims).encode(), /ALG_NOT_ALLOWED/],
    [new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(JSON.stringify(key.jwk))), /ALG_NOT/],
    ['a.b.c', /not from a configured issuer/],
  ];
  for (const [token, reason] of cases) assertRefused(await ask(bearer(await token)), 'token_invalid', reason);
});

test('RSA and Ed25519 keys work too', async (t) => {
  const { ask, keys } = await startJwtGate(t);
  const signers = await Promise.all(['RS256', 'PS256', 'EdDSA'].map((alg) => newKey(alg)));
  keys.push(...signers.map(({ jwk }) => jwk));
  for (const signer of signers) assertAccepted(await ask(bearer(await signer.token())));
});

test('the Authorization header is read in one way only', async (t) => {
  const { ask, key } = await startJwtGate(t);
  const token = await key.token();
  assertAccepted(await ask({ authorization: `bearer  ${token}` }));
  assertRefused(await ask({ authorization: [`Bearer ${token}`, 'Bearer x'] }), 'token_invalid', /more than one/);
  assertRefused(await ask(bearer(`${token}, Bearer x`)), 'token_invalid', /one token/);
  assertRefused(await ask({ authorization: `Basic ${token}` }), 'token_missing', /no Authorization/);
  const metadata = 'resource_metadata="https://fhir.example/.well-known/oauth-protected-resource/fhir"';
  const offered = (await ask({})).challenge?.replace(/"ES256 .*?"/, '…');
  assert.equal(offered, `Bearer realm="fhir", ${metadata}, DPoP algs=…, ${metadata}`);
  assert.equal((await ask(bearer('x'))).challenge, `Bearer realm="fhir", error="invalid_token", ${metadata}`);
});

test("one issuer's key cannot sign for another", async (t) => {
  const [a, b] = [await newKey(), await newKey()];
  const { ask } = await startGate(t, [
    { issuer: 'a', jwks_url: (await startEndpoint(t, () => ({ keys: [a.jwk] }))).url },
    { issuer: 'b', jwks_url: (await startEndpoint(t, () => ({ keys: [b.jwk] }))).url },
  ]);
  assert.equal((await ask(bearer(await b.token({ iss: 'b' })))).caller?.issuer, 'b');
  assertRefused(await ask(bearer(await b.token({ iss: 'a' }))), 'token_invalid', /NO_MATCHING_KEY/);
});

test('a token is verified once, for one holder, and not used past its expiry', async (t) => {
  const wait = stopClock(t);
  const { ask, key, jwks } = await startJwtGate(t);
  const other = await startGate(t, [{ jwks_url: jwks.url, audience: 'other' }]);
  const headers = bearer(await key.token({ exp: now() + 20 }));
  const verify = t.mock.method(crypto.subtle, 'verify');
  for (let i = 0; i < 3; i++) assertAccepted(await ask(headers));
  assert.equal(verify.mock.callCount(), 1);
  assertRefused(await other.ask(headers), 'token_invalid', /"aud"/);
  wait(20);
  assertRefused(await ask(headers), 'token_invalid', /expired/);
});

test('a new key works after the cool-down, and a withdrawn key stops', async (t) => {
  const wait = stopClock(t);
  const { ask, key, keys, jwks } = await startJwtGate(t);
  const old = bearer(await key.token());
  assertAccepted(await ask(old));
  const next = await newKey();
  keys.splice(0, 1, next.jwk);
  for (let i = 0; i < 5; i++) assertRefused(await ask(bearer(await next.token())), 'token_invalid', /NO_MATCHING/);
  assert.equal(jwks.calls.length, 1);
  wait(5);
  assertAccepted(await ask(bearer(await next.token())));
  wait(115);
  assertRefused(await ask(old), 'token_invalid', /NO_MATCHING_KEY/);
});

test('a token without a kid is tried against each key', async (t) => {
  const { ask, keys } = await startJwtGate(t);
  const [second, stranger] = [await newKey(), await newKey()];
  keys.push(second.jwk);
  assertAccepted(await ask(bearer(await second.token({}, { kid: undefined }))));
  assertRefused(await ask(bearer(await second.token({ aud: 'x' }, { kid: undefined }))), 'token_invalid', /"aud"/);
  assertRefused(await ask(bearer(await stranger.token({}, { kid: undefined }))), 'token_invalid', /no key/);
});

test('keys that cannot be had give 503, spare the issuer, and recover', async (t) => {
  const wait = stopClock(t);
  const key = await newKey();
  const headers = bearer(await key.token());
  const faults: [(response: ServerResponse) => unknown, RegExp][] = [
    [(response) => void response.writeHead(500).end(), /status 500/],
    [(response) => void response.writeHead(302, { location: '/endpoint' }).end(), /status 302/],
    [(response) => void response.end('<html>'), /not a JSON Web Key Set/],
    [() => ({ keys: 'none' }), /not a JSON Web Key Set/],
    [() => ({ keys: [key.jwk], padding: 'x'.repeat(600_000) }), /larger than/],
    [() => undefined, /no answer within/],
  ];
  let answer: (response: ServerResponse) => unknown;
  const jwks = await startEndpoint(t, (response) => answer(response));
  const { ask, probe } = await startGate(t, [{ jwks_url: jwks.url, timeout_seconds: 1 }]);
  for (const [fault, reason] of faults) {
    answer = fault;
    for (let i = 0; i < 3; i++) assertRefused(await ask(headers), 'issuer_unavailable', reason);
    await assert.rejects(probe(), /Check jwks_url/);
    wait(2);
  }
  assert.equal(jwks.calls.length, faults.length);
  answer = () => ({ keys: [key.jwk] });
  assertAccepted(await ask(headers));
  await probe();
});

test("the Nuts node's claim names become the guide's, with bare values", () => {
  const enrollment = `${SYSTEMS}/bsn|111222333`;
  const { properties } = callerOf({
    client_id: 'client',
    scope: 'pzp_gf  bgz',
    client_qualifications: ['mp9', 'bgz'],
    user_id: `${SYSTEMS}/uzi-nr-pers|000012345`,
    user_role: `${SYSTEMS}/role-code-pers|01.015`,
    organization_ura: 'URA|00000020',
    subject_organization_id: { system: `${SYSTEMS}/ura`, value: '00000020' },
    organization_name: 'Oost | West',
    organization_facility_type: 'V4',
    subject_facility_type: null,
    patient_bsn: enrollment,
    patient_enrollment_identifier: enrollment,
    delegation_registered_by: `${SYSTEMS}/uzi-nr-pers|000067890`,
    delegation_role_code: '01.016',
  });
  assert.deepEqual(properties, {
    client_id: 'client',
    client_qualifications: ['mp9', 'bgz', 'pzp_gf'],
    subject_id: '000012345',
    subject_role: ['01.015'],
    subject_organization_id: '00000020',
    subject_organization: 'Oost | West',
    subject_facility_type: 'V4',
    patient_bsn: '111222333',
    patient_enrollment_identifier: enrollment,
    delegation_registered_by: '000067890',
    delegation_role_code: '01.016',
  });
});

test('mechanics, a certificate and a prototype never come from claims', () => {
  const claims = JSON.parse('{"__proto__":{"subject_id":"1"},"client_certificate":{},"cnf":{},"vps":[],"exp":1,"x":1}');
  const mapping = JSON.parse('{"client_certificate":"x","__proto__":"cnf","y":"constructor"}');
  assert.deepEqual(callerOf(claims, mapping).properties, { x: 1, client_qualifications: [] });
});

test('a mapping replaces the default names, and reaches into claims and assertions', () => {
  const assertions = {
    'did:web:user': { user_role: [{ value: '01.015' }, { value: '30.000' }, { value: '01.016', exp: now() - 1 }] },
    'did:web:org': { identifier: [{ value: { registrationNumber: '00000020' }, exp: now() + 60 }] },
  };
  const vendor = { 'did:web:app': { app_id: [{ value: 'app' }], organization_name: [{ value: 'Vendor' }] } };
  const claims = {
    sub: 'idp|7',
    subject_id: 'unmapped',
    realm: { ward: ['A'] },
    assertions,
    client_assertions: vendor,
  };
  const { properties } = callerOf(claims, {
    subject_id: 'sub',
    ward: 'realm.ward',
    client_id: 'client_assertions.app_id',
    subject_organization_id: 'assertions.identifier.registrationNumber',
  });
  assert.deepEqual(properties, {
    ...claims,
    subject_id: 'idp|7',
    ward: ['A'],
    client_id: 'app',
    subject_organization_id: '00000020',
    subject_role: ['01.015', '30.000'],
    client_qualifications: [],
  });
});

test('a claim that is malformed, or can be read in two ways, refuses the token', () => {
  const bsns = ['', null, [], 111222333, '11122233', '111222333\n', 'urn:other|111222333', ['111222333', '999911120']];
  const cases = [
    ...bsns.map((value) => ({ patient_bsn: value })),
    { assertions: { a: { patient_bsn: [{ value: '111222333', exp: 1 }] } } },
    { subject_id: '1', user_id: '2' },
    { user_id: `${SYSTEMS}/uzi-nr-pers|` },
    { user_role: [1.015] },
    { organization_ura: ['00000020', '00000021'] },
    { organization_ura: `${SYSTEMS}/agb-z|00000020` },
    { organization_ura: '00000020', assertions: { a: { organization_ura: [{ value: '00000021' }] } } },
    { assertions: { a: { user_id: [{ value: '1' }] }, b: { user_id: [{ value: '2' }] } } },
  ];
  for (const claims of cases) {
    assert.throws(() => callerOf(claims), { code: 'token_invalid', message: /^\D+$/ }, JSON.stringify(claims));
  }
});

test('patient_bsn limits the token even when the mapping names another claim', () => {
  assert.equal(callerOf({ patient_bsn: '111222333' }, { patient_bsn: 'patient' }).properties.patient_bsn, '111222333');
});

test('half a delegation is refused, naming the other half', () => {
  const code = 'claim_missing';
  assert.throws(() => callerOf({ delegation_registered_by: '1' }), { code, message: /delegation_role_code/ });
  assert.throws(() => callerOf({ delegation_role_code: '01.015' }), { code, message: /delegation_registered_by/ });
});

test('the identity survives a refresh, and differs for another caller', () => {
  const claims = { client_id: 'a', sub: 'a', user_id: 'a', organization_ura: '1', patient_bsn: '111222333' };
  const { identity } = callerOf(claims);
  assert.equal(callerOf({ ...claims, jti: 'new', exp: 2 }).identity, identity);
  assert.notEqual(callerFromClaims(claims, { issuer: 'other', claims: {} }).identity, identity);
  for (const name of Object.keys(claims))
    assert.notEqual(callerOf({ ...claims, [name]: '999911120' }).identity, identity);
});

test('the purpose is one bare code, from the claim or from authorization_details', () => {
  const system = 'http://terminology.hl7.org/CodeSystem/v3-ActReason';
  const details = (purpose: unknown) => ({ authorization_details: [{ type: 'other', purpose_of_use: purpose }] });
  const cases: [Record<string, unknown>, string][] = [
    [{}, 'TREAT'],
    [{ purpose_of_use: null }, 'TREAT'],
    [{ purpose_of_use: 'treatment', ...details(`${system}|TREAT`) }, 'TREAT'],
    [{ purpose_of_use: 'ETREAT' }, 'ETREAT'],
    [{ purpose_of_use: [{ system, code: 'HRESCH' }] }, 'HRESCH'],
    [{ purpose_of_use: 'urn:oid:2.16.840.1.113883.5.8#HRESCH' }, 'HRESCH'],
    [details(`${system}|ETREAT`), 'ETREAT'],
  ];
  for (const [claims, purpose] of cases) assert.equal(callerOf(claims).purpose, purpose, JSON.stringify(claims));
  assert.equal(callerOf({ iua: { purpose: 'HRESCH' } }, { purpose_of_use: 'iua.purpose' }).purpose, 'HRESCH');
  const unreadable = [1, true, {}, `${system}|`, 'TREAT HRESCH', 'a|b|TREAT', ['TREAT', 'HRESCH']];
  const refused = [
    ...unreadable.flatMap((purpose) => [{ purpose_of_use: purpose }, details(purpose)]),
    { purpose_of_use: 'TREAT', ...details('HRESCH') },
    { authorization_details: '[{"purpose_of_use":"HRESCH"}]' },
    { assertions: { a: { purpose_of_use: [{ value: 'HRESCH', exp: 1 }] } } },
  ];
  for (const claims of refused)
    assert.throws(() => callerOf(claims), { code: 'token_invalid' }, JSON.stringify(claims));
});

test('only a purpose other than treatment changes the identity', () => {
  const before = hash(JSON.stringify([ISSUER, 'a', null, null, null, null, null]));
  assert.equal(callerOf({ client_id: 'a', purpose_of_use: 'TREAT' }).identity, before);
  assert.notEqual(callerOf({ client_id: 'a', purpose_of_use: 'ETREAT' }).identity, before);
});

test("the user's name is the first one that is text, and an odd name refuses nothing", () => {
  const claims = { user_name: { given: 'A' }, name: 'A. de Vries', employee_name: 'Other' };
  assert.deepEqual(callerOf(claims).properties, { ...claims, subject_name: 'A. de Vries', client_qualifications: [] });
  assert.equal(callerOf({ user_name: 'Zoë', name: 'Other' }).properties.subject_name, 'Zoë');
  assert.equal(callerOf({ name: ' ', employee_name: 'Jansen' }).properties.subject_name, 'Jansen');
  assert.equal(callerOf({ subject_name: 7, name: null }).properties.subject_name, undefined);
});

test('through the proxy, a refused token reaches neither Mitz nor the FHIR server', async (t) => {
  const pep = await proxy.startPep();
  t.after(pep.stop);
  const search = `/Patient?identifier=${SYSTEMS}/bsn|${A.bsn}`;
  const cases: [string | null, number, string][] = [
    [null, 401, 'token_missing'],
    [await pep.token({ exp: now() - 1 }), 401, 'token_invalid'],
    [await pep.token({ patient_bsn: 'unknown' }), 401, 'token_invalid'],
    [await pep.token({ cnf: { jkt: 'key' } }), 401, 'proof_invalid'],
    [await pep.token({ delegation_role_code: '01.015' }), 403, 'claim_missing'],
  ];
  for (const [token, status, code] of cases) {
    const response = await pep.get(search, { token });
    proxy.assertRefused(response, status, code);
    assert.equal('www-authenticate' in response.headers, status === 401);
  }
  assert.deepEqual([pep.fhir.requests, pep.mitz.questions], [[], []]);
  assert.equal((await pep.get(search)).status, 200);
});
