import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { type TestContext, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';
import type { Refusal } from '../../src/refusal.js';
import { openStore } from '../../src/store/open.js';
import { Authority } from '../support/certificates.js';
import { eventually } from '../support/faults.js';
import { startRedis } from './harness/redis.js';

const UNAVAILABLE = { code: 'store_unavailable' };

async function redisFor(t: TestContext, port?: number) {
  const redis = await startRedis({ port });
  t.after(redis.stop);
  return redis;
}

async function storeFor(t: TestContext, url: string, settings = {}) {
  const store = await openStore({ url, timeout_seconds: 20, ...settings });
  t.after(() => store.close());
  return store;
}

async function listen(t: TestContext, server: ReturnType<typeof createServer>) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => void server.close());
  return (server.address() as AddressInfo).port;
}

function relay(socket: Socket, port: number) {
  const onward = connect(port, '127.0.0.1').on('error', () => socket.destroy());
  socket.on('error', () => {}).on('close', () => onward.destroy());
  socket.pipe(onward).pipe(socket);
}

test('two stores share claims, counters and values, until they expire', async (t) => {
  const { url } = await redisFor(t);
  const [a, b] = [await storeFor(t, url), await storeFor(t, url)];
  const claims = await Promise.all([a, b, a, b, a, b].map((store) => store.claim('proof', 60)));
  assert.equal(claims.filter(Boolean).length, 1);
  assert.deepEqual([await a.count('rate', 2, 60), await b.count('rate', 3, 60)], [2, 5]);
  const value = 'é\r\n'.repeat(30_000);
  await a.put('page', value, 60);
  assert.equal(await b.get('page'), value);

  // Sent together, so that the second count finds the first. It must not prolong it.
  await Promise.all([a.claim('c', 0.2), a.count('n', 1, 0.2), a.count('n', 1, 60), a.put('v', value, 0.2)]);
  await sleep(300);
  assert.deepEqual([await b.claim('c', 1), await b.count('n', 1, 1), await b.get('v')], [true, 1, undefined]);
});

test('a store opens while Redis is down, and recovers from every outage', async (t) => {
  const { url, port, stop } = await redisFor(t);
  await stop();
  const store = await storeFor(t, url);
  for (const key of ['first', 'second']) {
    await assert.rejects(store.claim(key, 60), UNAVAILABLE);
    const redis = await redisFor(t, port);
    assert.equal(await eventually(() => store.claim(key, 60)), true);
    await redis.stop();
  }
});

test('a connection that goes silent is given up for a new one', async (t) => {
  const redis = await redisFor(t);
  const sockets: Socket[] = [];
  const server = createServer((socket) => relay(socket, redis.port)).on('connection', (socket) => sockets.push(socket));
  const store = await storeFor(t, `redis://127.0.0.1:${await listen(t, server)}`, { timeout_seconds: 3 });
  await store.ping();
  for (const socket of sockets) socket.unpipe().resume();
  await Promise.all([assert.rejects(store.ping(), UNAVAILABLE), assert.rejects(store.get('page'), UNAVAILABLE)]);
  await store.ping();
  assert.equal(sockets.length, 2);
});

test('over TLS the configured CA decides', async (t) => {
  const redis = await redisFor(t);
  const ca = new Authority();
  const { cert, key } = ca.server();
  const server = createTlsServer({ cert, key }, (socket) => relay(socket, redis.port));
  const url = `rediss://127.0.0.1:${await listen(t, server)}`;
  assert.equal(await (await storeFor(t, url, { tls: { ca: ca.cert } })).claim('proof', 1), true);
  await assert.rejects((await storeFor(t, url, { tls: { ca: new Authority().cert } })).ping(), UNAVAILABLE);
});

test('a wrong password is named as the cause, and not shown', async (t) => {
  const { port } = await redisFor(t);
  const store = await storeFor(t, `redis://someone:hunter2@127.0.0.1:${port}`);
  await assert.rejects(store.ping(), ({ notes }: Refusal) => {
    assert.match(notes.reason ?? '', /WRONGPASS/);
    assert.doesNotMatch(notes.reason ?? '', /hunter2/);
    return true;
  });
});
