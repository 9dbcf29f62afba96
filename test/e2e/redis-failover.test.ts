import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { type TestContext, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Refusal } from '../../src/refusal.js';
import { openStore } from '../../src/store/open.js';
import { newKey } from '../support/auth.js';
import { Authority } from '../support/certificates.js';
import { eventually } from '../support/faults.js';
import { assertRefused, LOOSEST, PUBLIC_URL, startPep } from '../support/pep.js';
import { A } from '../support/records.js';
import { type Redis, replicated, startCluster, startRedis, startReplicated, startSentinel } from './harness/redis.js';
import { freePort, temporaryFolder } from './harness/server.js';

const PASSWORD = 'of-the-data';
const SENTINEL_PASSWORD = 'of-the-sentinels';
const WORKERS = 3;
/** Enough in a row to reach both halves of a Cluster. */
const ROUND = 20;

/**
 * Sends each proof twice while `failOver` runs. Then it replays them all: only a proof from the time between the last
 * replication and the recovery may count twice. The rate limit adds a script to each request.
 */
async function assertSurvives(t: TestContext, redis: object, from: Redis, to: Redis, failOver: () => Promise<unknown>) {
  const pep = await startPep({
    holder: { policies: [LOOSEST], rate_limit: { requests_per_minute: 1_000_000 } },
    process: { redis: { ...redis, timeout_seconds: 5 } },
  });
  const key = await newKey();
  const token = await pep.token({ cnf: { jkt: key.jkt } });
  const accepted = new Map<string, number>();
  const newProof = () => key.proof(token, { htu: `${PUBLIC_URL}/Patient/${A.id}` });
  const use = async (dpop: string) => {
    const response = await pep.get(`/Patient/${A.id}`, {
      token: null,
      headers: { authorization: `DPoP ${token}`, dpop },
    });
    const isFirst = !accepted.has(dpop);
    accepted.set(dpop, (accepted.get(dpop) ?? 0) + Number(response.status === 200));
    if (response.status === 401 && !isFirst) assertRefused(response, 401, 'proof_invalid');
    else if (response.status !== 200) assertRefused(response, 503, 'store_unavailable');
    return response.status;
  };
  const round = async () => {
    const proofs = await Promise.all(Array.from({ length: ROUND }, newProof));
    for (const proof of proofs) assert.equal(await use(proof), 200);
    return proofs;
  };
  let isLoaded = true;
  const work = async () => {
    for (let count = 0; isLoaded && count < 1000; count++) {
      const proof = await newProof();
      await use(proof);
      await sleep(50);
      await use(proof);
    }
  };
  let load: Promise<unknown> = Promise.resolve();
  t.after(async () => {
    isLoaded = false;
    await load.finally(pep.stop);
  });

  const before = await eventually(round, 60);
  await replicated(from, to);
  load = Promise.all(Array.from({ length: WORKERS }, work));
  load.catch((error) => t.diagnostic(`The load stopped: ${error}`));
  await eventually(() => assert.ok(accepted.size > ROUND + 2 * WORKERS, 'the load has not begun'));
  await failOver();
  // The former primary may go on answering for a while. Recovery is when the new one takes claims of its own.
  const after = await eventually(async () => {
    const known = Number(await to.command('DBSIZE'));
    assert.match(String(await to.command('ROLE')), /^master/);
    await round();
    assert.ok(Number(await to.command('DBSIZE')) > known, 'the new primary got no claim');
    return round();
  }, 60);
  isLoaded = false;
  await load;

  for (const proof of [...accepted.keys()]) await eventually(async () => assert.notEqual(await use(proof), 503));
  for (const proof of [...before, ...after]) assert.equal(accepted.get(proof), 1);
  assert.ok(Math.max(...accepted.values()) <= 2, 'a proof counted more than twice');
  const allowed = [...accepted.values()].reduce((sum, count) => sum + count);
  assert.equal(pep.fhir.forwarded().length, allowed);
  t.diagnostic(`${accepted.size} proofs, of which ${[...accepted.values()].filter((n) => n > 1).length} counted twice`);
}

async function listening(t: TestContext, onSocket) {
  const server = createServer((socket) => onSocket(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => void server.close());
  return server.address().port;
}

function stopAfter(t: TestContext, ...servers: Redis[]) {
  t.after(() => Promise.all(servers.map(({ stop }) => stop())));
}

async function reasonOf(settings: object) {
  const store = await openStore({ timeout_seconds: 20, ...settings });
  const reason = await store.ping().catch(({ notes }: Refusal) => notes.reason);
  await store.close();
  return reason ?? 'it answers';
}

test('one address: the former primary keeps the connection and answers READONLY', async (t) => {
  const { primary, replica } = await startReplicated();
  stopAfter(t, primary, replica);
  let current = primary;
  const port = await listening(t, (socket) => {
    const onward = connect(current.port, '127.0.0.1').on('error', () => socket.destroy());
    socket
      .on('close', () => onward.destroy())
      .pipe(onward)
      .pipe(socket);
  });
  await assertSurvives(t, { url: `redis://127.0.0.1:${port}` }, primary, replica, async () => {
    await replica.command('REPLICAOF', 'NO', 'ONE');
    await primary.command('REPLICAOF', '127.0.0.1', replica.port);
    current = replica;
  });
});

async function sentinelSetup(t: TestContext) {
  const { primary, replica } = await startReplicated(PASSWORD);
  const sentinel = await startSentinel(primary, { own: SENTINEL_PASSWORD, primary: PASSWORD });
  stopAfter(t, primary, replica, sentinel);
  const at = (port: number) => `redis://:${SENTINEL_PASSWORD}@127.0.0.1:${port}`;
  return { primary, replica, sentinel, at, url: `redis://:${PASSWORD}@Main` };
}

for (const dies of [true, false]) {
  test(`Sentinel: the primary ${dies ? 'dies' : 'is replaced while it runs'}, and one Sentinel is down`, async (t) => {
    const { primary, replica, sentinel, at, url } = await sentinelSetup(t);
    const knowsReplica = async () =>
      assert.match(String(await sentinel.command('SENTINEL', 'REPLICAS', 'Main')), /master-link-status,ok/);
    await eventually(knowsReplica, 60);
    await assertSurvives(t, { url, sentinels: [at(await freePort()), sentinel.url] }, primary, replica, async () => {
      if (dies) await primary.stop();
      const order = dies ? ['SET', 'Main', 'down-after-milliseconds', 2000] : ['FAILOVER', 'Main'];
      await eventually(() => sentinel.command('SENTINEL', ...order), 60);
      const address = () => sentinel.command('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'Main');
      await eventually(async () => assert.equal(Number((await address())[1]), replica.port), 60);
    });
  });
}

test('Sentinel: one that never answers is passed over and hung up on, and mistakes are named', async (t) => {
  const { sentinel, at, url } = await sentinelSetup(t);
  const sockets = [];
  const silent = at(await listening(t, (socket) => sockets.push(socket.resume())));
  await eventually(async () => {
    assert.match(await reasonOf({ url, sentinels: [silent], timeout_seconds: 0.3 }), /no answer/);
    assert.ok(sockets.length > 0, 'it was not asked');
  });
  await eventually(() =>
    assert.ok(
      sockets.every(({ destroyed }) => destroyed),
      'a socket is still open',
    ),
  );
  const store = await openStore({ url, sentinels: [silent, sentinel.url], timeout_seconds: 1 });
  t.after(() => store.close());
  await eventually(() => store.put('key', 'value', 60), 60);

  assert.match(await reasonOf({ url: 'redis://other', sentinels: [sentinel.url] }), /No such master/);
  assert.match(await reasonOf({ url: 'redis://:wrong@Main', sentinels: [sentinel.url] }), /WRONGPASS/);
  assert.match(await reasonOf({ url, sentinels: [`redis://:wrong@127.0.0.1:${sentinel.port}`] }), /WRONGPASS/);
});

for (const dies of [true, false]) {
  test(`Cluster: a primary ${dies ? 'dies' : 'hands over to its replica'}`, async (t) => {
    const { primary, other, replica } = await startCluster(PASSWORD);
    stopAfter(t, primary, other, replica);
    assert.equal(await reasonOf({ cluster: [other.url] }), 'it answers');
    assert.match(await reasonOf({ cluster: [`redis://:wrong@127.0.0.1:${other.port}`] }), /WRONGPASS/);
    await assertSurvives(t, { cluster: [primary.url, other.url] }, primary, replica, async () => {
      if (dies) await primary.stop();
      await eventually(async () => {
        // A handover that takes over five seconds is given up, and is then asked for again.
        await replica.command('CLUSTER', 'FAILOVER', ...(dies ? ['TAKEOVER'] : [])).catch(() => {});
        await eventually(async () => assert.match(String(await replica.command('ROLE')), /^master/), 6);
      }, 60);
    });
    assert.ok(Number(await other.command('DBSIZE')) > 0, 'the other primary got no key');
  });
}

test('over TLS the configured CA decides, for Sentinel and for Cluster', async (t) => {
  const ca = new Authority();
  const { cert, key } = ca.server();
  const folder = temporaryFolder('redis-tls');
  const files = Object.entries({ 'ca-cert': ca.cert, cert, key }).map(([name, pem]) => {
    writeFileSync(`${folder}/${name}`, pem);
    return `tls-${name}-file ${folder}/${name}`;
  });
  const start = async (more: string[], isSentinel = false) => {
    const tlsPort = await freePort();
    const settings = [...files, `tls-port ${tlsPort}`, 'tls-auth-clients no', 'tls-replication yes', ...more];
    const redis = await startRedis({ settings, isSentinel });
    stopAfter(t, redis);
    return { ...redis, tlsPort, url: `rediss://127.0.0.1:${tlsPort}` };
  };
  const sentinel = await start([`sentinel monitor Main 127.0.0.1 ${(await start([])).tlsPort} 1`], true);
  const bus = `cluster-port ${await freePort()}`;
  const node = await start(['cluster-enabled yes', 'tls-cluster yes', bus, 'cluster-announce-ip 127.0.0.1']);
  await node.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);
  for (const servers of [{ url: 'rediss://Main', sentinels: [sentinel.url] }, { cluster: [node.url] }]) {
    await eventually(async () => assert.equal(await reasonOf({ ...servers, tls: { ca: ca.cert } }), 'it answers'));
    assert.match(await reasonOf({ ...servers, tls: { ca: new Authority().cert } }), /certificate/);
  }
});
