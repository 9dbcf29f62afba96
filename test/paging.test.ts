import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, LOOSEST, PUBLIC_URL, startPep } from './support/pep.js';
import { A, B, observation, RECORDS, searchset } from './support/records.js';

const [OLD_KEY, NEW_KEY] = ['o'.repeat(32), 'n'.repeat(32)];
const options = (keys) => ({
  holder: { policies: [LOOSEST] },
  process: { page_links: { keys } },
  records: [...RECORDS, observation('obs-a2', A.id), observation('obs-a3', A.id)],
});
const pep = await startPep(options([OLD_KEY]));
after(pep.stop);
beforeEach(pep.reset);

const nextOf = ({ body }) => body.link.find(({ relation }) => relation === 'next')?.url;
const firstLink = async (server = pep) => nextOf(await server.get('/Observation?patient=A&_count=1'));

test('our links lead through all pages, each decided anew, also with a refreshed token', async () => {
  const first = await pep.get('/Observation?patient=A&_count=1');
  const second = await pep.get(nextOf(first), { token: await pep.token({ jti: 'refreshed' }) });
  const third = await pep.get(`${nextOf(second)}&_format=json`);
  assert.deepEqual(
    [first, second, third].flatMap(({ body }) => entriesOf(body)),
    ['Observation/obs-a', 'Observation/obs-a2', 'Observation/obs-a3'],
  );
  assert.deepEqual([nextOf(third), pep.mitz.questions.length], [undefined, 3]);
  assert.ok(nextOf(first).startsWith(`${PUBLIC_URL}?`));
  assert.doesNotMatch(first.text + second.text, /_getpages|127\.0\.0\.1/);
  assert.deepEqual(
    [pep.recordOf(second).request.url, pep.recordOf(second).patient],
    ['/Observation?patient=A&_count=1', A],
  );
});

test('withdrawn consent stops page 2', async (t) => {
  const link = await firstLink();
  pep.reset();
  t.mock.method(pep.mitz, 'decide', () => 'Deny');
  assertRefused(await pep.get(link), 403, 'not_allowed');
  assert.deepEqual(pep.fhir.requests, []);
});

test("an altered, extended or expired link, or another caller's, is refused", async (t) => {
  const link = await firstLink();
  pep.reset();
  const flipped = (at) => link.slice(0, at) + (link[at] === 'A' ? 'B' : 'A') + link.slice(at + 1);
  for (const url of [
    flipped(link.length - 1),
    flipped(link.length - 40),
    link.slice(0, -1),
    `${link}A`,
    `${link}=`,
    `${link}&_include=*`,
    `${link}&_count=50`,
    `${PUBLIC_URL}?_page=.x`,
  ]) {
    assertRefused(await pep.get(url), 403, 'page_link_invalid');
  }
  for (const claims of [
    { subject_id: '900000002' },
    { subject_organization_id: '00000021' },
    { client_id: 'other' },
    { patient_bsn: B.bsn },
  ]) {
    assertRefused(await pep.get(link, { token: await pep.token(claims) }), 403, 'page_link_invalid');
  }
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() + 1801_000 });
  assertRefused(await pep.get(link), 403, 'page_link_invalid');
  assert.deepEqual(pep.fhir.requests, []);
});

test("a link is one holder's, and outlives the rotation of its key", async (t) => {
  const own = await startPep(options([OLD_KEY]));
  t.after(own.stop);
  const link = await firstLink(own);
  const rotate = (keys) => {
    own.write('pep.yaml', {
      listen: '127.0.0.1:0',
      admin: { listen: '127.0.0.1:0' },
      audit: { directory: 'audit' },
      holders: ['holders'],
      page_links: { keys },
    });
    return own.service.reload();
  };
  own.writeHolder({ public_url: 'https://fhir.de-linde.example/other', policies: [LOOSEST] }, 'other');
  await rotate([NEW_KEY, OLD_KEY]);
  assert.equal((await own.get(link)).status, 200);
  assertRefused(await own.get(link.replace('/fhir?', '/other?')), 403, 'page_link_invalid');
  await rotate([NEW_KEY]);
  assertRefused(await own.get(link), 403, 'page_link_invalid');
});

test('the link of a very long search stays under 2 KB', async () => {
  const codes = Array.from({ length: 500 }, () => randomBytes(8).toString('hex'));
  const headers = { 'Content-Type': 'application/x-www-form-urlencoded' };
  const link = nextOf(
    await pep.send('POST', '/Observation/_search', { body: `patient=A&_count=1&code=29463-7,${codes}`, headers }),
  );
  assert.ok(link.length < 2000);
  assert.deepEqual(entriesOf((await pep.get(link)).body), ['Observation/obs-a2']);
});

test('a later page is checked like the first', async () => {
  const link = await firstLink();
  pep.fhir.respond = () => ({ body: searchset([observation('obs-b', B.id)]) });
  assertRefused(await pep.get(link), 502, 'answer_withheld');
});

test("a server's relative links, and those on a base that it only advertises, are followed at the server", async () => {
  for (const url of ['Observation?page=2', '/fhir/Observation?page=2', 'https://hapi.internal/r4/Observation?page=2']) {
    pep.fhir.respond = () => ({ body: searchset([], [], { link: [{ relation: 'next', url }] }) });
    await pep.get(await firstLink());
    assert.equal(pep.fhir.requests.at(-1).url, '/Observation?page=2');
  }
});

test('a link to another server is never passed on or followed', async () => {
  pep.fhir.respond = () => ({
    body: searchset([], [], { link: [{ relation: 'next', url: 'https://other.example/x?page=2' }] }),
  });
  assertRefused(await pep.get('/Observation?patient=A'), 502, 'upstream_failed');
});
