import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { AuditLog } from '../src/audit/log/audit-log.js';
import { log } from '../src/log.js';
import { auditHead } from '../src/metrics.js';
import { access, filesIn, recordsIn, site, verdictOn } from './support/audit.js';

log.level = 'silent';
const unavailable = { code: 'audit_unavailable', status: 503 };
const handle = await open(import.meta.filename);
const fileHandle = Object.getPrototypeOf(handle);
const realWrite = fileHandle.write;
await handle.close();

async function run(settings, ...ids: string[]) {
  const audit = await AuditLog.open(settings);
  for (const id of ids) await audit.record(access(id));
  await audit.close();
}

/** An open log with one record, whose timer the test drives. */
async function running(t, settings = site()) {
  t.mock.timers.enable({ apis: ['setInterval'] });
  const audit = await AuditLog.open(settings);
  t.after(() => audit.close());
  await audit.record(access('first'));
  const tickUntil = async (condition: () => boolean) => {
    for (let tries = 0; !condition(); tries++) {
      assert.ok(tries < 500, 'the log never got there');
      t.mock.timers.tick(1000);
      await sleep(10);
    }
  };
  return { audit, tickUntil, directory: settings.directory, path: filesIn(settings.directory)[0] };
}

const told = (directory: string) => recordsIn(directory).map((record) => record.request_id ?? record.event);

test('records handed in together share one write to a synced file that only its owner can read', async (t) => {
  const { audit, directory, path } = await running(t);
  const write = t.mock.method(fileHandle, 'write');
  await Promise.all(['a', 'b', 'c'].map((id) => audit.record(access(id))));
  assert.equal(write.mock.callCount(), 1);
  assert.deepEqual(told(directory), ['first', 'a', 'b', 'c']);
  assert.equal(fs.statSync(directory).mode & 0o777, 0o700);
  assert.equal(fs.statSync(path).mode & 0o777, 0o600);
  if (process.platform !== 'linux') return;
  const flags = /flags:\s+(\d+)/.exec(fs.readFileSync(`/proc/self/fdinfo/${write.mock.calls[0].this.fd}`, 'utf8'));
  assert.ok(Number.parseInt(flags[1], 8) & fs.constants.O_DSYNC);
});

test('a chain runs on across rotations and restarts, under a long path', async () => {
  const settings = { directory: join(site().folder, 'x'.repeat(200), 'audit'), rotate_bytes: 1500 };
  await run(settings, 'a', 'b', 'c');
  await run(settings, 'd', 'e');
  assert.equal(filesIn(settings.directory).length, 3);
  const { damage, heads } = await verdictOn(settings.directory);
  assert.deepEqual([damage, heads.map((head) => head.seq)], [[], [5]]);
});

test('logs that open and rotate at once in one directory never share a chain', async () => {
  const settings = { ...site(), rotate_bytes: 1 };
  await run(settings, 'old');
  await Promise.all([1, 2, 3, 4].map((n) => run(settings, `${n}a`, `${n}b`, `${n}c`)));
  const { damage, records } = await verdictOn(settings.directory);
  assert.deepEqual([damage, records], [[], 13]);
});

test('a second log leaves the chain of a running one alone, and a restart takes the free chain', async (t) => {
  const settings = site();
  const { audit } = await running(t, settings);
  await run(settings, 'second');
  await run(settings, 'restarted');
  await audit.record(access('again'));
  const chainOf = Object.fromEntries(recordsIn(settings.directory).map((r) => [r.request_id, r.chain]));
  assert.equal(chainOf.first, chainOf.again);
  assert.equal(chainOf.second, chainOf.restarted);
  assert.notEqual(chainOf.first, chainOf.second);
});

test('where files cannot be locked, no process continues a chain', { skip: process.platform !== 'linux' }, async () => {
  const settings = site();
  fs.writeFileSync(join(settings.folder, 'flock'), '#!/bin/sh\necho No locks available >&2; exit 1', { mode: 0o755 });
  const { PATH } = process.env;
  process.env.PATH = settings.folder;
  await run(settings, 'a').finally(() => Object.assign(process.env, { PATH }));
  await run(settings, 'b');
  assert.equal((await verdictOn(settings.directory)).heads.length, 2);
});

test('a torn last line is kept in a recovery record, wherever the tear is', async () => {
  for (const [kept, rotate_bytes] of [
    [1, 1e6],
    [500, 1e6],
    [-2, 1e6],
    [500, 1],
  ]) {
    const settings = { ...site(), rotate_bytes };
    await run(settings, 'a', 'b');
    const path = filesIn(settings.directory).at(-1);
    const text = fs.readFileSync(path, 'utf8');
    const start = text.lastIndexOf('{"v":1');
    const torn = text.slice(start).slice(0, kept);
    fs.writeFileSync(path, text.slice(0, start) + torn);
    assert.match((await verdictOn(settings.directory)).notes[0], /a crash tore it/);
    await run(settings, 'c');
    assert.deepEqual(told(settings.directory), ['a', 'recovery', 'c']);
    assert.equal(atob(recordsIn(settings.directory)[1].torn_base64), torn);
    const { damage, notes, heads } = await verdictOn(settings.directory);
    assert.deepEqual([damage, notes, heads.length], [[], [], 1]);
  }
});

test('a long last record that lacks only its newline is kept and continued', async () => {
  const settings = site();
  await run(settings, 'a', 'b'.repeat(200_000));
  const [path] = filesIn(settings.directory);
  fs.truncateSync(path, fs.statSync(path).size - 1);
  await run(settings, 'c');
  assert.equal((await verdictOn(settings.directory)).heads[0].seq, 3);
});

test('a chain whose last record was edited is left as it is', async () => {
  const settings = site();
  await run(settings, 'a');
  const [path] = filesIn(settings.directory);
  const edited = fs.readFileSync(path, 'utf8').replace('allow', 'deny');
  fs.writeFileSync(path, edited);
  await run(settings, 'b');
  assert.equal(fs.readFileSync(path, 'utf8'), edited);
  const { damage, heads } = await verdictOn(settings.directory);
  assert.deepEqual([damage.length, heads.length], [1, 1]);
});

test('a partial write is taken back, and the log recovers without a request', async (t) => {
  const { audit, directory, tickUntil } = await running(t);
  const write = t.mock.method(fileHandle, 'write', function (bytes, offset) {
    return offset ? Promise.reject(new Error('ENOSPC')) : realWrite.call(this, bytes, 0, bytes.length - 100);
  });
  await Promise.all(['a', 'b'].map((id) => assert.rejects(audit.record(access(id)), unavailable)));
  assert.equal(audit.healthy, false);
  assert.deepEqual(told(directory), ['first']);
  write.mock.restore();
  await tickUntil(() => audit.healthy);
  assert.equal(recordsIn(directory)[1].cause, 'ENOSPC');
  assert.equal(recordsIn(directory)[1].refused, 2);
  assert.deepEqual((await verdictOn(directory)).damage, []);
});

test('a disk that hangs refuses at the deadline, and the late write claims no release', async (t) => {
  const { audit, directory, tickUntil } = await running(t);
  let wake;
  const write = t.mock.method(fileHandle, 'write', function (...args) {
    return new Promise((resolve) => {
      wake = () => resolve(realWrite.apply(this, args));
    });
  });
  const hung = assert.rejects(audit.record(access('hung')), unavailable);
  await tickUntil(() => wake);
  const queued = assert.rejects(audit.record(access('queued')), unavailable);
  for (let second = 0; second < 5; second++) t.mock.timers.tick(1000);
  await Promise.all([hung, queued]);
  await assert.rejects(audit.record(access('later')), unavailable);
  assert.equal(audit.healthy, false);
  write.mock.restore();
  wake();
  await tickUntil(() => audit.healthy);
  assert.deepEqual(told(directory), ['first', 'recovery']);
  assert.equal(recordsIn(directory)[1].refused, 3);
  assert.deepEqual((await verdictOn(directory)).damage, []);
});

const meddling = {
  'the file is deleted': [(path) => fs.rmSync(path), 1],
  'the directory is deleted': [(path) => fs.rmSync(join(path, '..'), { recursive: true }), 1],
  'the file is emptied': [(path) => fs.truncateSync(path), 1],
  'a line is added to the file': [(path) => fs.appendFileSync(path, 'hello\n'), 1],
  'the file is replaced by a copy': [(path) => [fs.cpSync(path, `${path}~`), fs.renameSync(`${path}~`, path)], 0],
} as const;

for (const [name, [meddle, faults]] of Object.entries(meddling)) {
  test(`when ${name}, the next record is refused, the log goes on, and a loss stays visible`, async (t) => {
    const { audit, directory, path } = await running(t);
    meddle(path);
    await assert.rejects(audit.record(access('lost')), unavailable);
    await audit.record(access('next'));
    const text = fs.readFileSync(filesIn(directory).at(-1), 'utf8');
    assert.match(text, /^.*"seq":2,.*"recovery".*\n.*"next".*\n$/);
    assert.ok(filesIn(directory).every((file) => !fs.readFileSync(file, 'utf8').includes('"lost"')));
    assert.equal((await verdictOn(directory)).damage.length, faults);
  });
}

test('an idle log notices that its directory is out of reach, and that it is back', async (t) => {
  const { audit, directory, tickUntil } = await running(t);
  fs.renameSync(directory, `${directory}~`);
  fs.writeFileSync(directory, '');
  await tickUntil(() => !audit.healthy);
  await assert.rejects(audit.record(access('a')), unavailable);
  await assert.rejects(AuditLog.open({ directory, rotate_bytes: 1 }), /The access log in .* cannot be written/);
  fs.rmSync(directory);
  fs.renameSync(`${directory}~`, directory);
  await tickUntil(() => audit.healthy);
  assert.deepEqual((await verdictOn(directory)).damage, []);
});

test('a record that no reader would take is refused, and costs no other record', async (t) => {
  const { audit } = await running(t);
  await assert.rejects(audit.record(access('x'.repeat(32 << 20))), unavailable);
  assert.equal(audit.healthy, true);
});

test('the head is published in one series and in the log, and a closed log takes nothing', async (t) => {
  const { audit, directory } = await running(t);
  const info = t.mock.method(log, 'info');
  t.mock.timers.tick(1000);
  const pending = audit.record(access('last'));
  await audit.close();
  await pending;
  await assert.rejects(audit.record(access('late')), unavailable);
  const records = recordsIn(directory);
  const published = info.mock.calls.map((call) => call.arguments[0].head);
  assert.deepEqual(
    published,
    records.map(({ chain, seq, hash }) => `${chain}:${seq}:${hash}`),
  );
  const { chain, hash } = records[1];
  assert.deepEqual((await auditHead.get()).values, [{ value: 2, labels: { chain, hash } }]);
});
