import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createClient } from '@redis/client';
import { eventually } from '../../support/faults.js';
import { freePort, startServer, temporaryFolder } from './server.js';
import { tool } from './tools.js';

type Options = { port?: number; password?: string; settings?: string[]; isSentinel?: boolean };

/** Starts an empty Redis that keeps nothing on disk. Pass the `port` of a stopped one to bring it back. */
export async function startRedis({ port: given, password, settings = [], isSentinel }: Options = {}) {
  const port = given ?? (await freePort());
  const folder = temporaryFolder('redis');
  const file = join(folder, 'redis.conf');
  const ofData = ['save ""', 'repl-diskless-sync-delay 0', ...(password ? [`masterauth ${password}`] : [])];
  const lines = ['bind 127.0.0.1', `port ${port}`, password ? `requirepass ${password}` : '', ...settings];
  writeFileSync(file, [...lines, ...(isSentinel ? [] : ofData)].join('\n'));
  const stop = await startServer({
    command: tool('redis-server'),
    args: isSentinel ? [file, '--sentinel'] : [file],
    folder,
    isReady: (log) => log.includes(isSentinel ? '+monitor' : 'Ready to accept connections'),
  });
  const url = `redis://${password ? `:${password}@` : ''}127.0.0.1:${port}`;
  const command = async (...words: (string | number)[]) => {
    const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } }).on('error', () => {});
    await client.connect();
    return client.sendCommand(words.map(String)).finally(() => client.isOpen && client.destroy());
  };
  return { url, port, stop, command };
}

export type Redis = Awaited<ReturnType<typeof startRedis>>;

/** Resolves once `replica` has all that `primary` had when this was called. */
export async function replicated(primary: Redis, replica: Redis) {
  const offsetOf = async (redis: Redis) => {
    const info = String(await redis.command('INFO', 'replication'));
    assert.match(info, redis === primary ? /state=online/ : /master_link_status:up/);
    return Number(/master_repl_offset:(\d+)/.exec(info)?.[1]);
  };
  const offset = await eventually(() => offsetOf(primary), 60);
  await eventually(async () => assert.ok((await offsetOf(replica)) >= offset, 'the replica lags'), 60);
}

export async function startReplicated(password?: string) {
  const primary = await startRedis({ password });
  const replica = await startRedis({ password, settings: [`replicaof 127.0.0.1 ${primary.port}`] });
  await replicated(primary, replica);
  return { primary, replica };
}

/** Watches `primary` under the name `Main`. It waits ten minutes for a silent primary, so a slow machine causes no failover. */
export async function startSentinel(primary: Redis, passwords: { own: string; primary: string }) {
  const settings = [
    `sentinel monitor Main 127.0.0.1 ${primary.port} 1`,
    `sentinel auth-pass Main ${passwords.primary}`,
    'sentinel failover-timeout Main 10000',
    'sentinel down-after-milliseconds Main 600000',
  ];
  return startRedis({ isSentinel: true, password: passwords.own, settings });
}

/** Two primaries with half of the slots each, and a replica of the first. With the first gone there is no majority, so a failover has to be ordered. */
export async function startCluster(password: string) {
  const nodes: (Redis & { bus: number })[] = [];
  while (nodes.length < 3) {
    // The default bus port is the port plus 10,000, which may be taken or past 65,535.
    const bus = await freePort();
    const settings = ['cluster-enabled yes', `cluster-port ${bus}`, 'cluster-announce-ip 127.0.0.1'];
    nodes.push({ ...(await startRedis({ password, settings })), bus });
  }
  const [primary, other, replica] = nodes;
  for (const [index, node] of [primary, other].entries()) {
    await node.command('CLUSTER', 'ADDSLOTSRANGE', index * 8192, index * 8192 + 8191);
    await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
  }
  for (const [from, to] of [
    [primary, other],
    [primary, replica],
    [other, replica],
  ])
    await from.command('CLUSTER', 'MEET', '127.0.0.1', to.port, to.bus);
  const id = String(await primary.command('CLUSTER', 'MYID'));
  await eventually(() => replica.command('CLUSTER', 'REPLICATE', id), 60);
  await replicated(primary, replica);
  for (const node of nodes)
    await eventually(async () => assert.match(String(await node.command('CLUSTER', 'INFO')), /cluster_state:ok/), 60);
  return { primary, other, replica };
}
