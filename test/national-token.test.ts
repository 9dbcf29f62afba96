import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import supertest from 'supertest';
import { now } from './support/auth.js';
import { Authority } from './support/certificates.js';
import { assertRefused, fixturePolicy, HOLDER_URA, ISSUER, PUBLIC_URL, startPep } from './support/pep.js';
import { A } from './support/records.js';

const READ = `/Patient/${A.id}`;
const METADATA = 'https://fhir.de-linde.example/.well-known/oauth-protected-resource/fhir';
const URA_OID = 'urn:oid:2.16.528.1.1007.3.3';
const ADDRESS = {
  purpose_of_use: 'http://terminology.hl7.org/CodeSystem/v3-ActReason|TREAT',
  locations_organization_id: `URA-${HOLDER_URA}`,
  locations: [PUBLIC_URL],
};

const details = (changes = {}) => ({ authorization_details: [{ type: 'nl-gis-v1', ...ADDRESS, ...changes }] });
const topLevel = (changes = {}) => ({ authorization_details: undefined, ...ADDRESS, ...changes });
const NATIONAL = {
  sub: 'URA-87654321',
  client_id: 'https://gateway.example',
  act: { sub: 'NTRNL-08013836' },
  ...details(),
};

const mandateOf = (claims: object) =>
  `e30.${Buffer.from(JSON.stringify({ sub: `URA-${HOLDER_URA}`, ...claims })).toString('base64url')}.c2ln~`;

function start(issuerKeys = {}, { holder = {}, ...options }: Record<string, object> = {}) {
  const holderKeys = ({ issuer }) => ({
    issuers: [{ issuer: ISSUER, jwks_url: `${issuer.url}/jwks.json`, qualifications: ['allow_all'], ...issuerKeys }],
    policies: [fixturePolicy('allow_all')],
    ...holder,
  });
  return startPep({ holder: holderKeys, ...options });
}

const pep = await start();
after(pep.stop);
beforeEach(pep.reset);

const tokenOf = (changes = {}, at = pep) => at.issuer.sign({ ...NATIONAL, ...changes });
const read = async (changes = {}, at = pep) => at.get(READ, { token: await tokenOf(changes, at) });

test('a token without scope, user or aud is served, in each version of the draft', async () => {
  const cases = [
    {},
    { aud: PUBLIC_URL, ...details({ locations: undefined }) },
    topLevel(),
    { sub: `${URA_OID}.87654321`, ...details({ locations_organization_id: `${URA_OID}.666` }) },
    { sub: 'http://fhir.nl/fhir/NamingSystem/ura|87654321' },
    { sub: 'a-service-account', organization_ura: '87654321' },
    details({ locations: ['https://other.example/fhir', `${PUBLIC_URL}/`] }),
  ];
  for (const changes of cases) {
    const response = await read(changes);
    assert.equal(response.status, 200, `${JSON.stringify(changes)}: ${response.text}`);
    assert.equal(pep.recordOf(response).subject.subject_organization_id, '87654321');
  }
});

test('a token for another holder or base is refused, whatever its aud says', async () => {
  const wrong = [
    { locations_organization_id: 'URA-00000667' },
    { locations_organization_id: `http://fhir.nl/fhir/NamingSystem/agb-z|${HOLDER_URA}` },
    { locations_organization_id: null },
    { locations: [`${PUBLIC_URL}-other`] },
    { locations: ['https://fhir.de-linde.example'] },
    { locations: [] },
  ];
  const cases = [
    ...wrong
      .flatMap((changes) => [details(changes), topLevel(changes), changes])
      .map((it) => ({ aud: PUBLIC_URL, ...it })),
    { aud: 'https://other.example/fhir' },
    details({ locations: undefined }),
    details({ type: 'other' }),
    { authorization_details: [...NATIONAL.authorization_details, ...NATIONAL.authorization_details] },
    { organization_ura: '00000020' },
  ];
  for (const changes of cases) assertRefused(await read(changes), 401, 'token_invalid');
  assert.deepEqual(pep.fhir.requests, []);
});

test('in another kind of token, sub is no URA and locations are no address', async () => {
  const response = await read({ aud: PUBLIC_URL, authorization_details: undefined, locations: ['Ward A'] });
  assert.equal(response.status, 200, response.text);
  assert.equal(pep.recordOf(response).subject.subject_organization_id, undefined);
});

test("without the issuer's qualifications the token opens nothing, and the client is told so as OAuth does", async (t) => {
  const own = await start({ qualifications: [] });
  t.after(own.stop);
  const response = await read({}, own);
  assertRefused(response, 403, 'not_qualified');
  assert.equal(response.headers['www-authenticate'], 'Bearer error="insufficient_scope"');
  assert.deepEqual(own.fhir.requests, []);
});

test("require_mandate demands the code for the token's purpose and side", async (t) => {
  const own = await start({ require_mandate: true, claims: { client_mandate_codes: 'mandate.scope' } });
  t.after(own.stop);
  const holding = (scope: unknown) => ({ mandate: { scope } });
  const body = { resourceType: 'Task', status: 'requested', intent: 'order', for: { reference: `Patient/${A.id}` } };
  const notify = async (scope: string) =>
    own.send('POST', '/Task', { token: await tokenOf(holding(scope), own), body });
  for (const scope of [undefined, 'TREAT-custodian', 'ETREAT-user unknown']) {
    assertRefused(await read(holding(scope), own), 403, 'claim_missing');
  }
  assertRefused(
    await read({ ...holding('TREAT-user'), ...details({ purpose_of_use: 'ETREAT' }) }, own),
    403,
    'claim_missing',
  );
  assertRefused(await notify('TREAT-user'), 403, 'claim_missing');
  const batch = { resourceType: 'Bundle', type: 'batch', entry: [{ request: { method: 'GET', url: READ.slice(1) } }] };
  const batched = await own.send('POST', '', { token: await tokenOf(holding('TREAT-custodian'), own), body: batch });
  assert.match(batched.text, /claim_missing/);
  assert.deepEqual(own.fhir.requests, []);
  assert.equal((await read(holding(['unknown', 'TREAT-user']), own)).status, 200);
  assert.equal((await notify('TREAT-custodian')).status, 201);
});

test("over mutual TLS the metadata needs the certificate only, and the record has the draft's fields", async (t) => {
  const authority = new Authority();
  const [server, client] = [authority.server(), authority.client()];
  const tls = { cert: server.cert, key: server.key };
  const own = await start(
    { require_binding: true, claims: { mandate_jti: 'mandate.jti' } },
    { process: { tls, client_certificates: { ca: authority.cert, required: true } } },
  );
  t.after(own.stop);
  const get = (path: string) => supertest(own.url).get(path).ca(authority.cert);
  const mutual = (path: string) => get(path).cert(client.cert).key(client.key);
  await get(new URL(METADATA).pathname).expect(401, /certificate_invalid/);
  const { body } = await mutual(new URL(METADATA).pathname).expect(200);
  assert.equal(body.tls_client_certificate_bound_access_tokens, true);

  const readWith = async (changes: object) =>
    mutual(`/fhir${READ}`).auth(await tokenOf(changes, own), { type: 'bearer' });
  assert.equal((await readWith({})).status, 401);
  const ids = { mandate: { jti: 'm-1' }, assertion_jti: 'a-1', mandate_codes: 'TREAT-user' };
  const { status, subject } = own.recordOf(await readWith({ cnf: { 'x5t#S256': client.thumbprint }, ...ids }));
  const { issuer, serial, thumbprint } = subject.client_certificate;
  assert.deepEqual([status, issuer, serial, thumbprint], [200, 'CN=Test CA', client.serial, client.thumbprint]);
  assert.deepEqual(
    [subject.client_id, subject.client_service_provider, subject.mandate_jti, subject.assertion_jti],
    [NATIONAL.client_id, 'NTRNL-08013836', 'm-1', 'a-1'],
  );
});

test('a 401 leads to the metadata, which anyone may read and which is recorded', async () => {
  const { headers } = await pep.get(READ, { token: null });
  const [, url] = /^Bearer [^,]+, resource_metadata="(.*?)"/.exec(headers['www-authenticate']) ?? [];
  assert.equal(url, METADATA);
  const response = await pep.get(url, { token: null });
  assert.deepEqual([response.status, response.headers['content-type']], [200, 'application/json']);
  const metadata = JSON.parse(response.text);
  assert.deepEqual(
    [metadata.resource, metadata.authorization_servers, metadata.tls_client_certificate_bound_access_tokens],
    [PUBLIC_URL, [ISSUER], false],
  );
  const { holder, request, decision } = pep.recordOf(response);
  assert.deepEqual([holder.ura, request.url, decision], [HOLDER_URA, new URL(url).pathname, 'allow']);
  for (const other of [`${url}/Patient`, `${url}-other`, url.replace(/\/fhir$/, '')]) {
    assertRefused(await pep.get(other, { token: null }), 404, 'unknown_base');
  }
  assertRefused(await pep.send('POST', url, { token: null }), 404, 'unknown_base');
  assert.deepEqual(pep.fhir.requests, []);
});

test('a holder at the root has its metadata too, with the mandates that are valid now', async (t) => {
  const files = {
    old: mandateOf({ exp: now() - 1 }),
    current: `${mandateOf({ nbf: now() - 1, exp: now() + 3600 })}\r\n`,
    next: mandateOf({ nbf: now() + 3600, exp: now() + 7200 }),
  };
  const holder = { public_url: 'https://root.example', mandates: Object.keys(files).map((name) => `../${name}`) };
  const own = await start({}, { holder, files });
  t.after(own.stop);
  const { text } = await own.get('https://root.example/.well-known/oauth-protected-resource', { token: null });
  const { resource, attestations } = JSON.parse(text);
  assert.deepEqual(
    [resource, attestations],
    ['https://root.example', { 'URA-signed-mandate': [files.current.trim()] }],
  );
});

test("a file that is no mandate, or another holder's, stops the start", async () => {
  const startWith = (mandate: string) => start({}, { holder: { mandates: ['../mandate'] }, files: { mandate } });
  await assert.rejects(startWith('not one'), /holds no SD-JWT/);
  await assert.rejects(startWith(mandateOf({ sub: 'URA-00000667', exp: now() })), /a mandate of URA 00000667/);
});
