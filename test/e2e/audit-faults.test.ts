// No release without a record, with the real command under kill -9 and on a full disk.

import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { verdictOn } from '../support/audit.js';
import { fixturePolicy, preparePep } from '../support/pep.js';
import { A, findDirectives, observation } from '../support/records.js';

const CLI = ['--import', 'tsx', join(import.meta.dirname, '../../src/cli.ts')];

async function until(condition: () => unknown, what: () => string) {
  for (const deadline = Date.now() + 60_000; !(await condition()); await sleep(20)) {
    assert.ok(Date.now() < deadline, what());
  }
}

async function serve(t, pep) {
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', process.execPath, ...CLI, 'serve', '--config', pep.config]);
  const ended = once(child, 'exit');
  const kill = () => {
    child.kill('SIGKILL');
    return ended;
  };
  t.after(kill);
  let said = '';
  child.stderr.on('data', (text) => {
    said += text;
  });
  const listening = () => /^.*"listening".*\n/m.exec(said)?.[0];
  await until(listening, () => said);
  const { url, admin } = JSON.parse(listening());
  const headers = { authorization: `Bearer ${await pep.token()}`, 'content-type': 'application/fhir+json' };
  const send = (path: string, init = {}) => fetch(`${url}/fhir${path}`, { headers, ...init });
  return { pid: child.pid, kill, headers, send, isReady: async () => (await fetch(`${admin}/readyz`)).ok };
}

function command(pep, ...args: string[]) {
  const options = { encoding: 'utf8', maxBuffer: 1 << 28 } as const;
  const { status, stdout, stderr } = spawnSync(process.execPath, [...CLI, ...args, '--config', pep.config], options);
  assert.equal(status, 0, stdout + stderr);
  return stdout;
}

test('after repeated kill -9 of two replicas under load, every answer has its record and both chains verify', async (t) => {
  const pep = await preparePep({ process: { audit: { directory: 'audit', rotate_bytes: 50_000 } } });
  t.after(pep.stop);
  const directory = join(pep.folder, 'audit');
  const answered: string[] = [];
  const client = async (replica) => {
    for (;;) {
      const response = await replica.send(findDirectives(A.id)).catch(() => undefined);
      if (!response) return;
      assert.equal(response.status, 200);
      answered.push(response.headers.get('x-request-id'));
      await response.arrayBuffer().catch(() => undefined);
    }
  };

  for (let round = 0; round < 6; round++) {
    const replicas = await Promise.all([serve(t, pep), serve(t, pep)]);
    const enough = answered.length + 150 + 37 * round;
    const load = Promise.all(replicas.flatMap((replica) => Array.from({ length: 16 }, () => client(replica))));
    const hasEnough = () => answered.length >= enough;
    await Promise.race([load, until(hasEnough, () => `only ${answered.length} answers`)]);
    assert.deepEqual((await verdictOn(directory)).damage, [], 'while the replicas write');
    // Verifying held up the clients, and the kill must find requests under way.
    await sleep(50 + 7 * round);
    await Promise.all(replicas.map((replica) => replica.kill()));
    await load;
    assert.ok(answered.length >= enough);
  }

  assert.match(command(pep, 'audit', 'verify'), /Chains: 2\./);
  const rows = command(pep, 'audit', 'export', '--bsn', A.bsn).trimEnd().split('\n');
  const recorded = new Set(rows.map((row) => JSON.parse(row).request_id));
  assert.deepEqual(
    answered.filter((id) => !recorded.has(id)),
    [],
  );
});

/** Leaves room for a few records, on a tmpfs where we may mount one and else by a limit on file size. */
function smallDisk(directory: string) {
  mkdirSync(directory);
  if (spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=64k', 'tmpfs', directory]).status === 0) {
    const filler = join(directory, 'filler');
    return {
      fill: () => writeFileSync(filler, Buffer.alloc(56 * 1024)),
      free: () => rmSync(filler),
      remove: () => execFileSync('umount', ['--lazy', directory]),
    };
  }
  const limit = (pid: number, bytes) => execFileSync('prlimit', [`--pid=${pid}`, `--fsize=${bytes}:`]);
  return {
    fill: (pid: number) => limit(pid, statSync(join(directory, readdirSync(directory)[0])).size + 8000),
    free: (pid: number) => limit(pid, 'unlimited'),
    remove: () => {},
  };
}

test('a full disk releases nothing and forwards no write, and the proxy recovers by itself', async (t) => {
  const pep = await preparePep({ holder: { policies: [fixturePolicy('allow_all')] } });
  const directory = join(pep.folder, 'audit');
  const disk = smallDisk(directory);
  t.after(() => {
    disk.remove();
    return pep.stop();
  });
  const proxy = await serve(t, pep);
  disk.fill(proxy.pid);

  const released: string[] = [];
  const read = async () => {
    const response = await proxy.send('/Observation/obs-a');
    const text = await response.text();
    if (response.ok) return released.push(response.headers.get('x-request-id'));
    assert.equal(response.status, 503);
    assert.match(text, /audit_unavailable/);
    assert.doesNotMatch(text, /29463-7/);
  };
  await read();
  await Promise.all(Array.from({ length: 20 }, read));
  while (await read()) assert.ok(released.length < 20, 'the disk never filled');
  assert.ok(released.length > 0);
  await until(
    async () => !(await read()) && !(await proxy.isReady()),
    () => 'still ready',
  );

  pep.reset();
  // A write's record is shorter than a read's, and could fit in the last bytes. A long claim rules that out.
  const padding = 'x'.repeat(10_000);
  const headers = { ...proxy.headers, authorization: `Bearer ${await pep.token({ subject_note: padding })}` };
  const write = { method: 'POST', headers, body: JSON.stringify(observation(undefined, A.id)) };
  assert.equal((await proxy.send('/Observation', write)).status, 503);
  assert.deepEqual(
    pep.fhir.requests.filter(({ method }) => method !== 'GET'),
    [],
  );

  disk.free(proxy.pid);
  await until(proxy.isReady, () => 'not ready again');
  const allowed = pep.records().filter((record) => record.decision === 'allow');
  assert.deepEqual(allowed.map((record) => record.request_id).sort(), released.sort());
  assert.ok(pep.records('recovery').length > 0);
  assert.equal((await proxy.send('/Observation', write)).status, 201);
  assert.equal(pep.fhir.requests.filter(({ method }) => method === 'POST').length, 1);
  assert.equal(pep.records('write')[0].subject.subject_note, padding, 'the long claim must reach the record');
  assert.match(command(pep, 'audit', 'verify'), /Chains: 1\./);
});
