import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { after, test } from 'node:test';
import { newKey } from '../support/auth.js';
import { runCli, serveCli } from '../support/cli.js';
import { eventually } from '../support/faults.js';
import { assertRefused, entriesOf, LOOSEST, PUBLIC_URL, preparePep } from '../support/pep.js';
import { A, observation, RECORDS } from '../support/records.js';
import { startRedis } from './harness/redis.js';

const RATE = 50;
const SEARCH = `/Observation?patient=${A.id}&_count=1`;

/** What becomes of Redis's answers on their way to the replicas. */
const FAULTS = {
  garbage: (socket) => socket.write('HTTP/1.1 400 Bad Request\r\n\r\n'),
  hung: () => {},
  reset: (socket) => socket.resetAndDestroy(),
  'cut off': (socket, answer) => socket.end(answer.subarray(0, -2)),
  'an error': (socket) => socket.write('-READONLY You cannot write against a read only replica.\r\n'),
};
let fault: string | undefined;
let redis = await startRedis();
const relay = createServer((socket) => {
  const onward = connect(redis.port, '127.0.0.1');
  for (const end of [socket, onward]) end.on('error', () => {}).on('close', () => [socket.destroy(), onward.destroy()]);
  socket.pipe(onward).on('data', (answer) => (fault ? FAULTS[fault](socket, answer) : socket.write(answer)));
});
await once(relay.listen(0, '127.0.0.1'), 'listening');

const pep = await preparePep({
  holder: { policies: [LOOSEST] },
  process: {
    redis: { url: `redis://127.0.0.1:${relay.address().port}` },
    page_links: { keys: [randomBytes(32).toString('hex')] },
  },
  records: [...RECORDS, observation('second', A.id)],
});
const LIMITED_URL = 'https://fhir.example/limited';
pep.writeHolder({ public_url: LIMITED_URL, policies: [LOOSEST], rate_limit: { requests_per_minute: RATE } }, 'limited');
const one = await serveCli(pep.config);
const two = await serveCli(pep.config);
after(async () => {
  await Promise.all([one.stop(), two.stop()]);
  relay.close();
  await Promise.all([pep.stop(), redis.stop()]);
});

const bearer = { authorization: `Bearer ${await pep.token()}` };
const key = await newKey();
const bound = await pep.token({ cnf: { jkt: key.jkt } });
const withProof = async () => ({
  authorization: `DPoP ${bound}`,
  dpop: await key.proof(bound, { htu: `${PUBLIC_URL}/Observation` }),
});

async function get(replica, url, headers = bearer) {
  const { pathname, search } = new URL(url);
  const response = await fetch(replica.url + pathname + search, { headers });
  const text = await response.text();
  return { status: response.status, headers: response.headers, text, body: JSON.parse(text) };
}

for (const [name, filter, token] of [
  ['a page link', '', /_page=\w|_page=-/],
  ['a page link that waits in Redis', `&status=final,${randomBytes(2500).toString('hex')}`, /_page=\./],
]) {
  test(`${name} from one replica works on the other`, async () => {
    const first = await get(one, PUBLIC_URL + SEARCH + filter);
    const { url } = first.body.link.find(({ relation }) => relation === 'next');
    assert.match(url, token);
    assert.deepEqual(entriesOf((await get(two, url)).body), ['Observation/second']);
  });
}

test('a proof that is sent to both replicas at once counts once', async () => {
  const headers = await withProof();
  const answers = await Promise.all([one, two].map((replica) => get(replica, PUBLIC_URL + SEARCH, headers)));
  const [accepted, refused] = answers.sort((a, b) => a.status - b.status);
  assert.equal(accepted.status, 200);
  assertRefused(refused, 401, 'proof_invalid');
  assert.match(refused.text, /used before/);
});

test('the replicas share a rate limit', async () => {
  for (let count = 0; count < RATE; count++) {
    assert.equal((await get(count % 2 ? one : two, LIMITED_URL + SEARCH)).status, 200);
  }
  for (const replica of [one, two]) assertRefused(await get(replica, LIMITED_URL + SEARCH), 429, 'rate_limited');
});

for (const name of ['down', ...Object.keys(FAULTS)]) {
  test(`Redis ${name}: proofs get 503, what needs no store goes on, and both replicas recover`, async () => {
    if (name === 'down') await redis.stop();
    else fault = name;
    for (const replica of [one, two]) {
      pep.reset();
      const response = await get(replica, PUBLIC_URL + SEARCH, await withProof());
      assertRefused(response, 503, 'store_unavailable');
      assert.equal(response.headers.get('retry-after'), '5');
      assert.deepEqual(pep.fhir.requests, []);
      assert.equal((await get(replica, PUBLIC_URL + SEARCH)).status, 200);
    }
    if (name === 'down') redis = await startRedis({ port: redis.port });
    fault = undefined;
    for (const replica of [one, two]) {
      await eventually(async () =>
        assert.equal((await get(replica, PUBLIC_URL + SEARCH, await withProof())).status, 200),
      );
    }
  });
}

test('audit verify and audit export read both chains', async () => {
  const answers = await Promise.all([one, two].map((replica) => get(replica, PUBLIC_URL + SEARCH)));
  const verified = await runCli('audit', 'verify', '--config', pep.config);
  assert.equal(verified.status, 0, verified.stdout + verified.stderr);
  const chains = new Set(pep.records().map(({ chain }) => chain));
  assert.equal(chains.size, 2);
  for (const chain of chains) assert.ok(verified.stdout.includes(chain), verified.stdout);
  const { stdout } = await runCli('audit', 'export', '--config', pep.config, '--bsn', A.bsn, '--format', 'ndjson');
  for (const { headers } of answers) assert.ok(stdout.includes(headers.get('x-request-id')));
});
