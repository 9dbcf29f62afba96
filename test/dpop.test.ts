import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import { Refusal } from '../src/refusal.js';
import { MemoryStore } from '../src/store/memory.js';
import { openStore } from '../src/store/open.js';
import {
  assertAccepted,
  assertRefused,
  BASE,
  bearer,
  hash,
  newKey,
  now,
  startJwtGate,
  stopClock,
} from './support/auth.js';
import * as proxy from './support/pep.js';
import { A } from './support/records.js';

async function startBound(t: TestContext, issuer = {}) {
  const gate = await startJwtGate(t, issuer);
  const client = await newKey();
  const token = await gate.key.token({ cnf: { jkt: client.jkt } });
  const prove = async (proof: string | string[] | Promise<string>) =>
    gate.ask({ authorization: `DPoP ${token}`, dpop: await proof });
  return { ...gate, client, token, prove };
}

test('htu may have a query, and any spelling of the same URL', async (t) => {
  const { client, token, prove } = await startBound(t);
  for (const htu of [
    `${BASE}/Patient`,
    `${BASE}/Patient?identifier=a|b#c`,
    'HTTPS://FHIR.example:443/fhir/%50atient',
  ]) {
    assertAccepted(await prove(client.proof(token, { htu })));
  }
});

test('a proof that is wrong in one respect is refused, and does not use up its jti', async (t) => {
  const { client, token, prove } = await startBound(t);
  const stranger = await newKey();
  assertAccepted(await prove(client.proof(token)));
  const jti = 'one';
  const urls = ['http://fhir.example/fhir/Patient', 'https://fhir.example:8443/fhir/Patient', `${BASE}/Patient/`];
  const changes: [string, unknown[]][] = [
    ['htm', ['POST', 'get', undefined]],
    ['htu', [...urls, `${BASE}%2FPatient`, '/fhir/Patient', [`${BASE}/Patient`], undefined]],
    ['ath', [hash('other'), undefined]],
    ['iat', [now() - 62, now() + 90, undefined]],
    ['jti', ['', 'x'.repeat(257), 7, undefined]],
  ];
  for (const [claim, values] of changes) {
    for (const value of values) {
      assertRefused(await prove(client.proof(token, { jti, [claim]: value })), 'proof_invalid', new RegExp(claim));
    }
  }
  const cases: [string | Promise<string>, RegExp][] = [
    [client.proof(token, { jti }, { typ: 'JWT' }), /"typ"/],
    [client.proof(token, { jti }, { jwk: undefined }), /key cannot be used|JWK/],
    [client.proof(token, { jti }, { jwk: client.privateJwk }), /JWS_INVALID|key cannot be used/],
    [stranger.proof(token, { jti }), /not the one that the token is bound to/],
    [stranger.proof(token, { jti }, { jwk: client.jwk }), /SIGNATURE/],
    [`${Buffer.from('{"alg":"none","typ":"dpop+jwt"}').toString('base64url')}.e30.`, /ALG_NOT_ALLOWED/],
    ['garbage', /JWS_INVALID/],
  ];
  for (const [proof, reason] of cases) assertRefused(await prove(proof), 'proof_invalid', reason);
  assertAccepted(await prove(client.proof(token, { jti })));
});

test('a proof works once, also when it is sent many times at once', async (t) => {
  const { client, token, prove } = await startBound(t);
  const proof = await client.proof(token);
  const outcomes = await Promise.all(Array.from({ length: 10 }, () => prove(proof)));
  const refused = outcomes.filter(({ status }) => status !== 200);
  assert.equal(refused.length, 9);
  for (const outcome of refused) assertRefused(outcome, 'proof_invalid', /used before/);
  assert.match(refused[0]?.challenge ?? '', /^DPoP error="invalid_dpop_proof", algs="/);
});

test('a proof from a fast clock is remembered for as long as it is fresh', async (t) => {
  const wait = stopClock(t);
  const { client, token, prove } = await startBound(t);
  const proof = await client.proof(token, { iat: now() + 30 });
  assertAccepted(await prove(proof));
  wait(90);
  assertRefused(await prove(proof), 'proof_invalid', /used before/);
  wait(1);
  assertRefused(await prove(proof), 'proof_invalid', /iat/);
});

test('scheme, binding and proof must agree', async (t) => {
  const { ask, key, client, token, prove } = await startBound(t);
  const dpop = await client.proof(token);
  assertRefused(await ask(bearer(token)), 'proof_invalid', /needs the DPoP scheme/);
  assertRefused(await ask({ ...bearer(token), dpop }), 'proof_invalid', /needs the DPoP scheme/);
  assertRefused(await ask({ authorization: `DPoP ${token}` }), 'proof_invalid', /DPoP header/);
  assertRefused(await prove([dpop, dpop]), 'proof_invalid', /more than one/);
  const unbound = await key.token();
  const outcome = await ask({ authorization: `DPoP ${unbound}`, dpop: await client.proof(unbound) });
  assertRefused(outcome, 'token_invalid', /not bound/);
  assert.match(outcome.challenge ?? '', /^DPoP error="invalid_token"/);
});

test('a binding that cannot be checked is refused', async (t) => {
  const { ask, key, client } = await startBound(t);
  for (const cnf of [{ jwk: client.jwk }, { jkt: client.jkt, kid: 'a' }, { jkt: '' }, { jkt: 1 }, {}, null, 'a']) {
    assertRefused(await ask(bearer(await key.token({ cnf }))), 'token_invalid', /cnf/);
  }
});

test('require_binding refuses bearer tokens', async (t) => {
  const { ask, key, client, token, prove } = await startBound(t, { require_binding: true });
  assertAccepted(await prove(client.proof(token)));
  assertRefused(await ask(bearer(await key.token())), 'token_invalid', /must bind/);
});

test('without the store no proof is accepted', async (t) => {
  const { store, client, token, prove } = await startBound(t);
  t.mock.method(store, 'claim', () => Promise.reject(new Refusal('store_unavailable', { reason: 'down' })));
  assertRefused(await prove(client.proof(token)), 'store_unavailable', /down/);
});

test('a full memory store refuses, and forgets no claim before its time', async (t) => {
  const wait = stopClock(t);
  const store = new MemoryStore(2);
  assert.deepEqual([await store.claim('long', 60), await store.claim('short', 10)], [true, true]);
  await assert.rejects(store.claim('third', 10), { code: 'store_unavailable' });
  assert.equal(await store.claim('short', 10), false);
  wait(10);
  assert.deepEqual([await store.claim('third', 10), await store.claim('long', 60)], [true, false]);
});

test('counters and values in memory expire, and old values make room', async (t) => {
  const wait = stopClock(t);
  const store = await openStore(undefined);
  await store.put('page', 'value', 10);
  assert.equal(await store.count('rate', 2, 10), 2);
  wait(9);
  assert.deepEqual([await store.count('rate', 3, 10), await store.get('page')], [5, 'value']);
  wait(1);
  assert.deepEqual([await store.count('rate', 1, 10), await store.get('page')], [1, undefined]);
  const large = 'x'.repeat(50_000);
  for (let i = 0; i < 1000; i++) await store.put(`${i}`, large, 60);
  assert.deepEqual([await store.get('0'), await store.get('999')], [undefined, large]);
});

test('through the proxy, a proof is for the public URL, and a replay reaches no FHIR server', async (t) => {
  const pep = await proxy.startPep();
  t.after(pep.stop);
  const client = await newKey();
  const token = await pep.token({ cnf: { jkt: client.jkt } });
  const path = `/Patient?identifier=http://fhir.nl/fhir/NamingSystem/bsn|${A.bsn}`;
  const search = (dpop: string) => pep.get(path, { token: null, headers: { authorization: `DPoP ${token}`, dpop } });
  const proof = await client.proof(token, { htu: proxy.PUBLIC_URL + path });
  assert.equal((await search(proof)).status, 200);
  pep.reset();
  proxy.assertRefused(await search(proof), 401, 'proof_invalid');
  proxy.assertRefused(await search(await client.proof(token, { htu: `${pep.url}/fhir${path}` })), 401, 'proof_invalid');
  assert.deepEqual(pep.fhir.requests, []);
});
