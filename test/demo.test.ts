import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:http';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { createLocalJWKSet, jwtVerify } from 'jose';
import request from 'supertest';
import { demo } from '../src/commands/demo.js';
import { sandbox } from '../src/commands/sandbox.js';
import { Mitz } from '../src/context/mitz/mitz.js';
import { createStore } from '../src/sandbox/fhir-server.js';
import { createIssuer, DOCTOR } from '../src/sandbox/issuer.js';
import { BSN_SYSTEM, CONSENTING, OBJECTING, PATIENTS, RECORDS } from '../src/sandbox/patients.js';
import { Seeder } from '../src/sandbox/seed.js';
import { createStandIns } from '../src/sandbox/stand-ins.js';
import { startDemo } from './support/demo.js';

const cli = [process.execPath, '--import', 'tsx', join(import.meta.dirname, '../src/cli.ts')];

async function serve(t, listener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

test('the demo gives way on a taken port, does what its lines promise, and cleans up at Ctrl-C', async (t) => {
  const taken = createServer().listen(8080, '127.0.0.1');
  t.after(() => taken.close());
  await once(taken, 'listening').catch((error) => assert.equal(error.code, 'EADDRINUSE'));
  const running = await startDemo(t, [...cli, 'demo']);
  assert.doesNotMatch(running.output, /:8080\//);
  assert.match(running.output, /200 .*Proefstra[\s\S]*403 .*OperationOutcome/);
  assert.match(running.output, / TREAT\n {2}200 Astma\n.* ETREAT\n {2}200 Astma, Depressie\n/);

  const token = (await (await fetch(running.tokenUrl)).text()).trim();
  const answers = [];
  for (const url of running.urls) {
    const response = await fetch(url, { headers: { authorization: `Bearer ${token}` } });
    answers.push([response.status, (await response.json()).entry?.map(({ resource }) => resource.id)]);
  }
  assert.deepEqual(answers, [
    [200, ['sandbox-anna']],
    [200, ['sandbox-anna-directive']],
    [403, undefined],
    [403, undefined],
  ]);
  assert.equal((await fetch(running.urls[0])).status, 401);

  assert.ok(existsSync(running.config));
  assert.equal(await running.interrupt(), 0);
  assert.ok(!existsSync(dirname(running.config)));
});

test('bad options are named', async (t) => {
  const url = await serve(t, () => {});
  await assert.rejects(demo({ port: 'eighty' }), /--port must be a number/);
  await assert.rejects(demo({ port: new URL(url).port }), /EADDRINUSE.*another --port/);
  await assert.rejects(sandbox({ listen: '8081', url }), /--listen must be HOST:PORT/);
  await assert.rejects(sandbox({ listen: '127.0.0.1:0', url: 'sandbox:8081' }), /--url must be/);
  await assert.rejects(sandbox({ listen: '127.0.0.1:0', url, seed: '' }), /--seed must be/);
});

test('the fictional BSNs are test numbers that pass the eleven-test', () => {
  for (const { bsn } of PATIENTS) {
    assert.match(bsn, /^9999\d{5}$/);
    assert.equal([...bsn].reduce((sum, digit, i) => sum + digit * (i < 8 ? 9 - i : -1), 0) % 11, 0, bsn);
  }
});

test('the stand-ins answer under the sandbox path only, with tokens for the sandbox audience only', async () => {
  const app = request(await createStandIns('http://sandbox:8081', {}));
  for (const path of ['/issuer/jwks.json', '/x/fhir-pep-sandbox/issuer/token', '/fhir-pep-sandbox/fhir/Patient']) {
    await app.get(path).expect(404);
  }
  await app.post('/mitz/geslotenautorisatievraag/xacml3').expect(404);
  await app.get('/fhir-pep-sandbox/issuer/token?aud=https://fhir.example').expect(400);
  const { body: jwks } = await app.get('/fhir-pep-sandbox/issuer/jwks.json');
  const { text } = await app.get('/fhir-pep-sandbox/issuer/token?scope=bgz');
  const { payload } = await jwtVerify(text.trim(), createLocalJWKSet(jwks));
  assert.deepEqual(
    [payload.iss, payload.aud, payload.scope],
    ['http://sandbox:8081/fhir-pep-sandbox/issuer', 'fhir-pep-sandbox', 'bgz'],
  );
});

test('the Mitz stand-in permits its own consenting patients and nobody else', async (t) => {
  const url = `${await serve(t, await createStandIns('http://sandbox', {}))}/fhir-pep-sandbox/mitz`;
  const mitz = new Mitz({ ura: '00000666', facility_type: 'Z3', mitz: { url, cache_seconds: 0, timeout_seconds: 20 } });
  const subject = { ...DOCTOR, subject_role: [DOCTOR.subject_role] };
  const permits = async (bsn) => (await mitz.ask({ bsn, subject, category: 'GGC002', purpose: 'TREAT' })).permit;
  assert.deepEqual(await Promise.all([CONSENTING.bsn, OBJECTING.bsn, '111222333'].map(permits)), [true, false, false]);
});

test('an opaque token is active until it expires', async () => {
  const issuer = await createIssuer('http://issuer');
  const introspect = async (token) =>
    (await request(issuer.listener).post('/introspect').type('form').send({ token })).body;
  const { active, iss, scope } = await introspect(issuer.opaque({ scope: 'bgz' }));
  assert.deepEqual([active, iss, scope], [true, 'http://issuer', 'bgz']);
  assert.deepEqual(await introspect(issuer.opaque({ exp: 1 })), { active: false });
  assert.deepEqual(await introspect('unknown'), { active: false });
});

test('the store reads and searches, and refuses what it cannot do', async () => {
  const store = request(createStore('http://store/fhir'));
  assert.equal((await store.get('/fhir/metadata')).body.fhirVersion, '4.0.1');
  assert.equal((await store.get('/fhir/Patient/sandbox-chloe')).body.name[0].given[0], 'Chloë');
  assert.equal((await store.get('/fhir/Consent?patient=sandbox-bram&scope=adr')).body.total, 0);
  assert.equal((await store.post('/fhir/Consent/_search').type('form').send('patient=sandbox-bram')).body.total, 1);
  await store.get('/fhir/Patient/nobody').expect(404);
  await store.get('/fhir/Patient?name=Anna').expect(400);
  await store.get('/fhir/Patient?_format=xml').expect(406);
  await store.put('/fhir/Patient/sandbox-anna').expect(405);
});

/** A FHIR server that answers every search with `server.answer`, and records writes. */
async function fhirServer(t, answer) {
  const server = { answer, writes: 0, url: '' };
  server.url = await serve(t, ({ method }, response) => {
    if (method !== 'GET') server.writes++;
    response.end(typeof server.answer === 'string' ? server.answer : JSON.stringify(server.answer));
  });
  return server;
}

const anna = RECORDS[0].resource;
const stranger = { resourceType: 'Patient', id: '1', identifier: [{ system: BSN_SYSTEM, value: '111222333' }] };
const searchset = (...resources) => ({
  resourceType: 'Bundle',
  type: 'searchset',
  entry: resources.map((resource) => ({ resource })),
});

test('the sandbox writes nothing, and does not start, unless the server shows that it holds no other patient', async (t) => {
  for (const answer of [
    searchset(anna, stranger),
    searchset({ ...stranger, id: anna.id }),
    searchset({ ...anna, id: '1' }),
    searchset({ resourceType: 'Patient', id: anna.id }),
    { ...searchset(anna), total: 2 },
    { ...searchset(anna), link: [{ relation: 'next' }] },
    { resourceType: 'OperationOutcome' },
    '<html>111222333</html>',
  ]) {
    const server = await fhirServer(t, answer);
    await assert.rejects(sandbox({ listen: '127.0.0.1:0', url: 'http://sandbox', seed: server.url }), (error) => {
      assert.match(error.message, /not the sandbox's|cannot tell which patients/);
      assert.doesNotMatch(error.message, /111222333/);
      return true;
    });
    assert.equal(server.writes, 0);
  }
});

test('tokens stop when another patient turns up after the seeding', async (t) => {
  const server = await fhirServer(t, searchset(anna));
  const seeder = new Seeder(server.url);
  await seeder.seed();
  assert.equal(server.writes, 1);
  const app = request(await createStandIns('http://sandbox', { beforeToken: () => seeder.assertOnlyFictional() }));
  await app.get('/fhir-pep-sandbox/issuer/token').expect(200);
  server.answer = searchset(anna, stranger);
  await app.get('/fhir-pep-sandbox/issuer/token').expect(503, /not the sandbox's/);
});
