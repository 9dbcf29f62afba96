// tsx bench/soak.ts [requests]
// Mixed requests at a `serve` process, while its dependencies fail in turn and it reloads. Needs Linux and a build.

import { readdirSync, readFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { writeResource } from '../src/fhir/document/serialize.js';
import { runCli, serveCli } from '../test/support/cli.js';
import { eventually, FAULTS, startFaulty } from '../test/support/faults.js';
import { ISSUER, LOOSEST, PUBLIC_URL, preparePep } from '../test/support/pep.js';
import { A, B, findDirectives, observation, SECRET, searchset } from '../test/support/records.js';
import { listen } from '../test/support/servers.js';

const TOTAL = Number(process.argv[2] ?? 1_000_000);
if (!Number.isInteger(TOTAL) || TOTAL < 20_000) throw new Error('Give a number of requests, 20000 or more.');
const CONNECTIONS = 32;
/** Before `serveCli` ends its process. */
const DEADLINE = Date.now() + 60 * 60_000;
/** Each round has a fault in its first tenth, and a reload. */
const ROUND = Math.min(Math.floor(TOTAL / 100), 2500);
/** How much a figure at rest may grow in the second half. The first half fills the caches and meets every fault. */
const GROWTH = { residentMiB: 30, outsideHeapMiB: 15, buffersMiB: 4, heapMiB: 4, handles: 4 };

let redirected = 0;
const elsewhere = await listen((_request, response) => response.end(String(++redirected)));
const pep = await preparePep({ process: { limits: { answer_bytes: 1_000_000 } } });
const doors = {};
for (const name of ['fhir', 'mitz', 'issuer']) doors[name] = await startFaulty(pep[name], { elsewhere: elsewhere.url });
const outages = FAULTS.filter((fault) => fault !== 'expired certificate').flatMap((fault) =>
  Object.values(doors).map((door) => ({ door, fault })),
);
const quick = { timeout_seconds: 1 };
pep.writeHolder({
  fhir: { url: `${doors.fhir.url}/fhir`, lookup_cache_seconds: 1, ...quick },
  mitz: { url: doors.mitz.url, ...quick },
  issuers: [
    { issuer: ISSUER, audience: PUBLIC_URL, jwks_url: `${doors.issuer.url}/jwks.json`, ...quick },
    { issuer: `${ISSUER}/opaque`, introspection_url: `${doors.issuer.url}/introspect`, cache_seconds: 1, ...quick },
  ],
  policies: [{ use: 'pzp_gf' }, LOOSEST],
});

let wrongForwards = 0;
// Searches on Observation and writes are answered here, so that the stand-in does not grow.
pep.fhir.respond = ({ method, path, params, body, url }) => {
  if (path !== '/Patient/B' && /Patient(?:\/|%2F)B|_revinclude/.test(url + body)) wrongForwards++;
  if (method === 'DELETE') wrongForwards++;
  if (method !== 'GET') return { status: 201, headers: { location: `${pep.fhir.url}/Observation/new` } };
  if (path !== '/Observation') return undefined;
  const [own, other] = [observation('obs-a', A.id), observation('obs-b', B.id)];
  const link = [{ relation: 'next', url: `${pep.fhir.url}/Observation?page=2` }];
  return {
    body: searchset(params.has('code') ? [own, other] : [own], params.has('_include') ? [other] : [], { link }),
  };
};

const proxy = await serveCli(pep.config, [
  '--expose-gc',
  '--import=data:text/javascript,process.on("SIGUSR2",()=>gc())',
]);
process.on('exit', () => proxy.child.kill('SIGKILL'));
const agent = new http.Agent({ keepAlive: true });
const jwt = await pep.token();
const expired = await pep.token({ exp: 1 });
const pzpOnly = await pep.token({ scope: 'pzp_gf' });
const opaque = () => pep.issuer.opaque(pep.claims({ iss: `${ISSUER}/opaque` }));
const search = `/Observation?patient=${A.id}`;
let nextPage = search;
let pages = 0;

/** Each with its status when nothing fails. */
const MIX = [
  [200, () => ({ path: findDirectives(A.id), token: pzpOnly })],
  [200, () => ({ path: findDirectives(A.id), token: opaque() })],
  [200, () => ({ path: '/Observation/obs-a' })],
  [200, () => ({ path: search })],
  [200, () => ({ path: nextPage })],
  [200, () => ({ path: `${search}&_include=Observation:has-member` })],
  [201, () => ({ method: 'POST', path: '/Observation', resource: observation('new', A.id) })],
  [502, () => ({ path: `${search}&code=ignored-filter` })],
  [403, () => ({ path: findDirectives(B.id), token: opaque() })],
  [403, () => ({ path: '/Observation/obs-b' })],
  [403, () => ({ path: `${findDirectives(A.id)}&_revinclude=*`, token: pzpOnly })],
  [403, () => ({ method: 'POST', path: '/Observation', resource: observation('new', B.id) })],
  [403, () => ({ method: 'DELETE', path: '/Observation/obs-b' })],
  [403, () => ({ path: '?_page=altered' })],
  [401, () => ({ path: search, token: expired })],
  [401, (index) => ({ path: search, token: `unknown-${index}` })],
  [400, () => ({ path: '/Patient/%41' })],
];

function send({ method = 'GET', path, token = jwt, resource }, format) {
  const type = `application/fhir+${format}`;
  const headers = { authorization: `Bearer ${token}`, accept: type, 'content-type': type };
  return new Promise((resolve, reject) => {
    const receive = (response) =>
      text(response).then(
        (body) => resolve({ status: response.statusCode, id: response.headers['x-request-id'], body }),
        reject,
      );
    http
      .request(
        proxy.url,
        { path: `/fhir${path}`, method, headers, agent, signal: AbortSignal.timeout(60_000) },
        receive,
      )
      .on('error', reject)
      .end(resource && writeResource(resource, format));
  });
}

const answered = new Map();
const served = MIX.map(() => 0);
const statuses = {};
const counts = { wrongAllows: 0, wrongRefusals: 0, unanswered: 0, faults: 0, reloads: 0 };
let sent = 0;
let running = true;
let outage = '';

async function client(last) {
  while (sent < last && Date.now() < DEADLINE && proxy.child.exitCode === null && !proxy.child.signalCode) {
    const index = sent++;
    const [expected, make] = MIX[index % MIX.length];
    const answer = await send(make(index), index % 3 ? 'json' : 'xml').catch(() => void counts.unanswered++);
    if (!answer) continue;
    const { status, id, body } = answer;
    answered.set(id, status);
    statuses[status] = (statuses[status] ?? 0) + 1;
    const wrong = (kind) => ++counts[kind] <= 10 && console.log(`${kind}: ${status} for ${make}, with ${outage}`);
    if (body.includes(SECRET) || (status < 300 && expected >= 400)) wrong('wrongAllows');
    else if (status === expected || status < 300) served[index % MIX.length]++;
    else if (status < 502 || body.includes('internal_error')) wrong('wrongRefusals');
    const link = /"next","url":"[^"?]*(\?_page=[^"]+)/.exec(body)?.[1];
    if (link && ++pages) nextPage = link;
  }
}

const [busy, atRest] = [[], []];
async function sample() {
  const metrics = await (await fetch(`${proxy.adminUrl}/metrics`, { headers: { connection: 'close' } })).text();
  const mib = (name) => Math.round(Number(new RegExp(`^${name} (\\d+)`, 'm').exec(metrics)[1]) / 2 ** 20);
  return {
    residentMiB: mib('process_resident_memory_bytes'),
    outsideHeapMiB: mib('process_resident_memory_bytes') - mib('nodejs_heap_size_total_bytes'),
    buffersMiB: mib('nodejs_external_memory_bytes'),
    heapMiB: mib('nodejs_heap_size_used_bytes'),
    handles: readdirSync(`/proc/${proxy.child.pid}/fd`).length,
  };
}

async function disturb() {
  const until = async (count) => {
    while (running && sent < count) await sleep(5);
  };
  while (running) {
    const start = sent;
    const { door, fault } = outages[counts.faults++ % outages.length];
    outage = fault;
    door.fail(fault);
    await Promise.race([until(start + ROUND / 10), sleep(1500)]);
    await door.mend();
    await until(start + ROUND / 2);
    const reloaded = proxy.logged('reloaded');
    proxy.child.kill('SIGHUP');
    await Promise.race([reloaded.then(() => counts.reloads++), sleep(30_000, undefined, { ref: false })]);
    await until(start + ROUND);
    busy.push(await sample());
    pep.fhir.requests.length = pep.issuer.requests.length = pep.mitz.questions.length = 0;
  }
}

/** Under load the figures are a sawtooth. What stays once idle sockets are closed and garbage is collected, is held. */
async function runUntil(last) {
  running = true;
  const clients = Promise.all(Array.from({ length: CONNECTIONS }, () => client(last))).finally(() => {
    running = false;
  });
  await Promise.all([clients, disturb()]);
  agent.destroy();
  await sleep(5000);
  proxy.child.kill('SIGUSR2');
  await sleep(1000);
  atRest.push(await sample());
}

/** File by file: a million records do not fit in one string. */
function withoutRecord() {
  const folder = join(pep.folder, 'audit');
  for (const name of readdirSync(folder).filter((file) => file.endsWith('.jsonl'))) {
    for (const line of readFileSync(join(folder, name), 'utf8').split('\n').filter(Boolean)) {
      const { event, request_id: id, status } = JSON.parse(line);
      if (event === 'request' && answered.get(id) === status) answered.delete(id);
    }
  }
  return answered.size;
}

try {
  const started = Date.now();
  for (const quarter of [1, 2, 3, 4]) await runUntil((TOTAL * quarter) / 4);
  const seconds = Math.round((Date.now() - started) / 1000);
  const recovers = async ([expected, make]) => {
    if ((await send(make(0), 'json')).status !== expected) throw new Error(`No recovery: ${make(0).path}`);
  };
  await eventually(() => Promise.all(MIX.map(recovers)));
  const exitCode = await proxy.stop();
  const verified = await runCli('audit', 'verify', '--config', pep.config);

  const { faults, reloads, ...errors } = counts;
  const mustBeZero = {
    ...errors,
    wrongForwards,
    redirected,
    withoutRecord: withoutRecord(),
    notSent: TOTAL - sent,
    missedReloads: faults - reloads,
    exitCode,
  };
  console.log(`${sent} requests in ${seconds} s, ${faults} faults, ${reloads} reloads. By status:`, statuses);
  console.log(mustBeZero);
  console.log((verified.stdout + verified.stderr).trim());
  const failures = Object.keys(mustBeZero).filter((name) => mustBeZero[name] !== 0);
  if (verified.status !== 0 || !verified.stdout) failures.push('the chain does not verify');
  if (pages === 0 || served.some((count) => count < sent / MIX.length / 10))
    failures.push('part of the mix was hardly served');
  for (const [name, allowed] of Object.entries(GROWTH)) {
    const held = atRest.map((one) => one[name]);
    const peak = Math.max(...busy.map((one) => one[name]));
    console.log(`${name}: ${held.join(', ')} at rest after each quarter; ${peak} at most under load`);
    if (!(held[3] - held[1] <= allowed)) failures.push(`${name} keeps growing`);
  }
  console.log(failures.length > 0 ? `FAILED: ${failures.join(', ')}` : 'Passed.');
  process.exitCode = failures.length > 0 ? 1 : 0;
} finally {
  running = false;
  agent.destroy();
  await proxy.stop('SIGKILL');
  for (const server of [...Object.values(doors), elsewhere]) server.stop();
  await pep.stop();
}
