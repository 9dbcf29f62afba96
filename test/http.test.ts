import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { assertRefused, LOOSEST, PUBLIC_URL, startPep } from './support/pep.js';
import { raw } from './support/raw.js';
import { A, observation, searchset } from './support/records.js';

const limits = { url_bytes: 500, header_bytes: 4000, parameters: 5, body_bytes: 50_000, answer_bytes: 50_000 };
const pep = await startPep({
  holder: { policies: [LOOSEST], cors: { origins: ['https://app.example'] } },
  process: { limits },
});
const token = await pep.token();
await pep.get('/Patient/A');
after(pep.stop);
beforeEach(pep.reset);

const SEARCH = '/Observation?patient=A';
const padded = (bytes) => observation('x', A.id, { note: [{ text: 'x'.repeat(bytes) }] });
const request = (line, ...headers) =>
  raw(
    pep.url,
    [`${line} HTTP/1.1`, 'Host: x', `Authorization: Bearer ${token}`, 'Connection: close', ...headers, '', ''].join(
      '\r\n',
    ),
  );

for (const [query, accept, format] of [
  ['', 'application/fhir+xml; fhirVersion=4.0; charset=utf-8', 'xml'],
  ['', 'application/fhir+xml;q=0.5, application/fhir+json;q=0.9', 'json'],
  ['', 'text/html, application/xml;q=0.9, */*;q=0.8', 'xml'],
  ['', 'application/fhir+xml;q=0, */*', 'json'],
  ['&_format=json', 'application/fhir+xml', 'json'],
  ['&_format=application/fhir+xml', 'application/fhir+json', 'xml'],
]) {
  test(`Accept ${accept} ${query} gives ${format}, for answers and refusals`, async () => {
    for (const options of [{}, { token: null }]) {
      const response = await pep.get(SEARCH + query, { ...options, headers: { Accept: accept } });
      assert.deepEqual(
        [response.headers['content-type'], response.text[0]],
        [`application/fhir+${format};charset=utf-8`, format === 'xml' ? '<' : '{'],
      );
    }
  });
}

test('HTML is neither offered nor passed on', async () => {
  assertRefused(await pep.get(`${SEARCH}&_format=html`), 406, 'not_acceptable');
  assertRefused(await pep.get(SEARCH, { headers: { Accept: 'text/html' } }), 406, 'not_acceptable');
  assert.deepEqual(pep.fhir.requests, []);
  for (const status of [200, 404]) {
    pep.fhir.respond = () => ({ status, body: '<html/>', headers: { 'content-type': 'text/html' } });
    assertRefused(await pep.get(SEARCH), 502, 'upstream_failed');
  }
});

test("the server's own 4xx is passed on, without its headers", async () => {
  const body = { resourceType: 'OperationOutcome', issue: [{ diagnostics: 'HAPI-0524' }] };
  pep.fhir.respond = () => ({ status: 400, body, headers: { 'set-cookie': 'a=b' } });
  const response = await pep.get(SEARCH);
  assert.deepEqual([response.status, response.body, response.headers['set-cookie']], [400, body, undefined]);
});

test('gzip works from and to either side, under the caps', async () => {
  const gzipped = (bytes) => ({
    body: gzipSync(JSON.stringify(searchset([padded(bytes)]))),
    headers: { 'content-encoding': 'gzip' },
  });
  pep.fhir.respond = () => gzipped(49_000);
  const response = await pep.get(SEARCH, { headers: { 'Accept-Encoding': 'gzip' } });
  assert.deepEqual([response.headers['content-encoding'], response.body.entry[0].resource], ['gzip', padded(49_000)]);
  assert.equal(
    (await pep.get(SEARCH, { headers: { 'Accept-Encoding': 'identity' } })).headers['content-encoding'],
    undefined,
  );
  pep.fhir.respond = () => gzipped(50_000_000);
  assertRefused(await pep.get(SEARCH), 502, 'answer_too_large');
  pep.reset();
  const post = (body) => pep.send('POST', '/Observation', { body, headers: { 'Content-Encoding': 'gzip' } });
  assertRefused(await post(gzipSync(JSON.stringify(padded(50_000_000)))), 413, 'too_large');
  assertRefused(await post('not gzip'), 400, 'malformed_body');
  assert.deepEqual(pep.fhir.requests, []);
  assert.equal((await post(gzipSync(JSON.stringify(padded(49_000))))).status, 201);
  assert.equal(pep.fhir.writes()[0].headers['content-encoding'], undefined);
});

const nested = (depth) =>
  JSON.stringify(observation('x', A.id, { extension: 0 })).replace(
    ':0',
    `:${'{"a":'.repeat(depth)}1${'}'.repeat(depth)}`,
  );
for (const [limit, send, within, past, status, code] of [
  ['url_bytes', (size) => pep.get(`${SEARCH}&code=${'x'.repeat(size)}`), 470, 3000, 414, 'url_too_long'],
  ['url_bytes', (size) => pep.get(`${SEARCH}&code=${'x'.repeat(size)}`), 470, 20_000, 414, 'url_too_long'],
  [
    'header_bytes',
    (size) => pep.get(SEARCH, { headers: { 'X-Pad': 'x'.repeat(size) } }),
    3000,
    50_000,
    431,
    'headers_too_large',
  ],
  ['parameters', (count) => pep.get(SEARCH + '&status=final'.repeat(count)), 4, 5, 413, 'too_large'],
  [
    'body_bytes',
    (size) => pep.send('POST', '/Observation', { body: padded(size) }),
    49_000,
    20_000_000,
    413,
    'too_large',
  ],
  ['nesting', (depth) => pep.send('POST', '/Observation', { body: nested(depth) }), 98, 8000, 413, 'too_large'],
]) {
  test(`${limit}: ${within} passes and ${past} is refused by name, with a record`, async () => {
    const response = await send(past);
    assertRefused(response, status, code);
    assert.match(response.text, new RegExp(limit));
    assert.deepEqual([pep.recordOf(response).code, pep.fhir.requests], [code, []]);
    pep.fhir.respond = ({ method }) => (method === 'GET' ? { body: searchset([]) } : { status: 201 });
    assert.ok((await send(within)).status < 300);
  });
}

for (const path of [
  '/Patient/A/../B',
  '/Patient/..',
  '/Patient/%2541',
  '/Patient/%41',
  '//Patient///A',
  '/Patient/A;x',
  '/Patient\\A',
  '/Patient/A#x',
  '/Patient/A/_history/1/x',
  '/swagger-ui',
  '/Patient?_id=é',
]) {
  test(`${path} is not read in one way only`, async () => {
    assert.match(await request(`GET /fhir${path}`), /^HTTP\/1.1 400 .*malformed_request/s);
    assert.deepEqual(pep.fhir.requests, []);
  });
}

test("what lies outside every holder's base gives 404, with a record", async () => {
  for (const line of [
    'GET /',
    'GET /fhirx/Patient/A',
    'GET /mcp/messages',
    'OPTIONS *',
    'GET http://[/fhir/Patient/A',
    'GET http://127.0.0.1/fhir/Patient/A',
  ]) {
    const [, status, id] = /^HTTP\/1.1 (\d+).*x-request-id: (\S+)/is.exec(await request(line));
    assert.match(status, line.includes('[') ? /40[04]/ : /404/, line);
    assert.ok(pep.records().some(({ request_id }) => request_id === id));
  }
  assert.deepEqual(pep.fhir.requests, []);
});

test('conflicting lengths and a body on a GET are refused, and an upgrade is ignored', async () => {
  assert.match(
    await request('POST /fhir/Observation', 'Content-Length: 3', 'Transfer-Encoding: chunked'),
    /^HTTP\/1.1 400 .*OperationOutcome/s,
  );
  assert.match(await request(`GET /fhir${SEARCH}`, 'Content-Length: 2', ''), /^HTTP\/1.1 400 .*takes no body/s);
  assert.deepEqual(pep.fhir.requests, []);
  assert.match(await request('GET /fhir/Patient/A', 'Connection: Upgrade', 'Upgrade: websocket'), /^HTTP\/1.1 200 /);
  assert.equal(pep.fhir.requests[0].headers.upgrade, undefined);
});

test('a token in the query is refused, and is not recorded', async () => {
  const response = await pep.get(`${SEARCH}&access_token=abc123`);
  assertRefused(response, 400, 'malformed_request');
  assert.doesNotMatch(JSON.stringify(pep.recordOf(response)), /abc123/);
});

test('CORS is for the listed origins only', async () => {
  const preflight = (origin) =>
    pep.send('OPTIONS', SEARCH, { token: null, headers: { Origin: origin, 'Access-Control-Request-Method': 'GET' } });
  const allowed = await preflight('https://app.example');
  assert.deepEqual([allowed.status, allowed.headers['access-control-allow-origin']], [204, 'https://app.example']);
  const other = await preflight('https://other.example');
  assert.deepEqual([other.status, other.headers['access-control-allow-origin']], [401, undefined]);
});

test('a rate limit counts per caller, and each entry of a batch', async (t) => {
  const own = await startPep({ holder: { policies: [LOOSEST], rate_limit: { requests_per_minute: 3 } } });
  t.after(own.stop);
  const entry = Array(3).fill({ request: { method: 'GET', url: 'Patient/A' } });
  assert.equal((await own.send('POST', '', { body: { resourceType: 'Bundle', type: 'batch', entry } })).status, 200);
  own.reset();
  const response = await own.get(SEARCH, { token: await own.token({ patient_bsn: A.bsn }) });
  assertRefused(response, 429, 'rate_limited');
  assert.deepEqual([response.headers['retry-after'], own.fhir.requests], ['60', []]);
  assert.equal((await own.get(SEARCH, { token: await own.token({ subject_id: '900000002' }) })).status, 200);
});

test('holders are selected by path, and by host where paths are equal', async (t) => {
  const own = await startPep({ holder: { fhir: { headers: { Authorization: 'Basic eDp5' } } } });
  t.after(own.stop);
  own.writeHolder({ ura: '00000002', public_url: 'https://second.example/fhir' }, 'second');
  own.writeHolder({ ura: '00000003', public_url: `${PUBLIC_URL}/third` }, 'third');
  await own.service.reload();
  const uraOf = async (path, host) =>
    own.recordOf(await own.get(`${path}/metadata`, { headers: { Host: host } })).holder?.ura;
  assert.deepEqual(
    [
      await uraOf('', 'FHIR.de-linde.example:443'),
      await uraOf('', 'second.example'),
      await uraOf('/third', 'any'),
      await uraOf('', 'any'),
    ],
    ['00000666', '00000002', '00000003', undefined],
  );
  assert.deepEqual(
    own.fhir.requests.map(({ headers }) => headers.authorization),
    ['Basic eDp5', undefined, undefined],
  );
});

// http-proxy copies the URL and the headers of the request that it is given, unless holder/fhir-server.ts prevents that.
test("http-proxy sends the rebuilt request, and nothing of the client's own", async (t) => {
  const own = await startPep({ holder: { policies: [LOOSEST] } });
  t.after(own.stop);
  const headers = { Cookie: 'a=b', 'X-Cascade': 'delete', 'Content-Type': 'application/x-www-form-urlencoded' };
  assert.equal((await own.send('POST', '/Patient/A/Observation/_search?_format=json', { headers })).status, 200);
  const [{ url, headers: seen }] = own.fhir.forwarded();
  assert.equal(url, '/Observation/_search');
  const known = ['accept', 'connection', 'content-length', 'content-type', 'host', 'prefer', 'x-request-id'];
  assert.deepEqual(
    Object.keys(seen).filter((name) => !known.includes(name)),
    [],
  );
});
