// A patient who withholds something, and a twin who never had it, must look the same to a caller.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { consent, data, deny } from './support/consents.js';
import { entriesOf, fixturePolicy, startPep } from './support/pep.js';
import { A, observation, patient, searchset } from './support/records.js';

/** Two proxies. At the first, patient A also has the Observations at the `hidden` places, and withholds them. */
async function startTwins(t, count, hidden, serve = () => undefined) {
  const all = [...Array(count).keys()].map((n) => observation(`${n}`.padStart(36, '0'), A.id));
  const wish = consent('wish', A.id, deny(data('instance', ...hidden.map((n) => `Observation/${all[n].id}`))));
  const twins = [];
  for (const own of [[...all, wish], all.filter((_, n) => !hidden.includes(n))]) {
    const holder = { policies: [fixturePolicy('allow_all')], restrictions: { consents: true } };
    const pep = await startPep({ holder, records: [patient(A.id, A.bsn), ...own] });
    t.after(pep.stop);
    pep.fhir.respond = (request) =>
      serve(
        request,
        own.map(({ resourceType, id }) => pep.fhir.current(`${resourceType}/${id}`)),
        pep.fhir.url,
      );
    twins.push(pep);
  }
  return twins;
}

async function pagesOf(pep, path, relation = 'next') {
  const pages = [];
  for (let url = path; url; ) {
    const { status, body } = await pep.get(url);
    assert.equal(status, 200, JSON.stringify(body));
    const links = (body.link ?? []).filter((link) => link.relation !== 'self');
    pages.push({ total: body.total, entries: entriesOf(body), links: links.map((link) => link.relation), url });
    url = links.find((link) => link.relation === relation)?.url;
  }
  return pages;
}

async function assertAlike(twins, path) {
  const [own, twin] = [await pagesOf(twins[0], path), await pagesOf(twins[1], path)];
  const shown = (pages) => pages.map(({ url, ...page }) => page);
  assert.deepEqual(shown(own), shown(twin), path);
  for (const [n, { url }] of own.entries()) assert.ok(Math.abs(url.length - twin[n].url.length) < 20);
  return own;
}

const matching = ({ params }, stored) =>
  stored.filter(({ resourceType, id }) => resourceType === 'Observation' && (params.get('_id')?.includes(id) ?? true));

test('a server that repeats the search in its links gives the same pages', async (t) => {
  const twins = await startTwins(t, 232, [3, 150], (request, stored, base) => {
    const { path, params, url } = request;
    if (!params.has('_offset') || !path.startsWith('/Observation')) return undefined;
    if (url.length > 8000) return { status: 414 };
    const [found, offset] = [matching(request, stored), Number(params.get('_offset'))];
    params.set('_offset', `${offset + 100}`);
    const link = offset + 100 < found.length ? [{ relation: 'next', url: `${base}/Observation?${params}` }] : undefined;
    return { body: searchset(found.slice(offset, offset + 100), [], { total: Math.max(offset, found.length), link }) };
  });
  assert.deepEqual((await assertAlike(twins, '/Observation?patient=A&_count=100&_offset=231'))[0].entries, []);
  const pages = await assertAlike(twins, '/Observation?patient=A&_count=100&_offset=0');
  assert.deepEqual(
    pages.map(({ entries }) => entries.length),
    [100, 100, 30],
  );
});

test('so does one that pages by a token which fits only the search that it came from', async (t) => {
  const twins = await startTwins(t, 32, [3, 15], (request, stored, base) => {
    const { path, params } = request;
    if (!path.startsWith('/Observation')) return undefined;
    const found = matching(request, stored);
    const [offset, of] = (params.get('token') ?? `0-${found.length}`).split('-').map(Number);
    if (of !== found.length) return { status: 400 };
    const end = offset + Number(params.get('_count'));
    params.delete('token');
    const link = [{ relation: 'first', url: `${base}/Observation?${params}` }];
    if (end < of) link.push({ relation: 'next', url: `${base}/Observation?${params}&token=${end}-${of}` });
    return { body: searchset(found.slice(offset, end), [], { total: of, link }) };
  });
  const pages = await assertAlike(twins, '/Observation?patient=A&_count=12');
  assert.deepEqual(
    pages.map(({ entries }) => entries.length),
    [12, 12, 6],
  );
  assert.deepEqual((await assertAlike(twins, '/Observation?patient=A&_count=40'))[0].links, []);
});

test('a page that is cut without a link has the same total, or none', async (t) => {
  for (const [cap, total] of [
    [1000, 9],
    [5, undefined],
  ]) {
    const twins = await startTwins(t, 10, [8], (request, stored) => {
      const found = matching(request, stored);
      const shown = found.slice(0, Math.min(cap, Number(request.params.get('_count') ?? cap)));
      return request.path.startsWith('/Observation')
        ? { body: searchset(shown, [], { total: found.length }) }
        : undefined;
    });
    assert.equal((await assertAlike(twins, '/Observation?patient=A&_count=3'))[0].total, total);
  }
});

test('$everything has the same pages and the same total', async (t) => {
  const paged = ({ path, params }, stored, base) => {
    if (!path.endsWith('$everything') && !params.has('_getpagesoffset')) return undefined;
    const [offset, count] = [
      Number(params.get('_getpagesoffset')),
      Math.min(Number(params.get('_count') ?? 20), params.has('_count') ? 7 : 20),
    ];
    const url = `${base}?_getpages=all&_getpagesoffset=${offset + count}&_count=${count}`;
    const link = offset + count < stored.length ? [{ relation: 'next', url }] : undefined;
    return { body: searchset(stored.slice(offset, offset + count), [], { total: stored.length, link }) };
  };
  const twins = await startTwins(t, 26, [0, 5, 6, 7, 8, 9], paged);
  assert.deepEqual(
    (await assertAlike(twins, '/Patient/A/$everything')).map(({ total }) => total),
    [20],
  );
  for (const query of ['_count=4&_offset=7', '_count=20&_offset=1']) {
    const lengths = await Promise.all(
      twins.map(async (pep) =>
        (await pep.get(`/Patient/A/$everything?${query}`)).body.link.map(({ url }) => url.length),
      ),
    );
    assert.deepEqual(lengths[0], lengths[1]);
    await assertAlike(twins, `/Patient/A/$everything?${query}`);
  }
  const pages = await assertAlike(twins, '/Patient/A/$everything?_count=5');
  assert.deepEqual(
    pages.map(({ entries }) => entries.length),
    [5, 5, 5, 5],
  );
  const backwards = await pagesOf(twins[0], pages.at(-1).url, 'previous');
  assert.deepEqual(
    backwards.map(({ entries }) => entries).reverse(),
    pages.map(({ entries }) => entries),
  );
  assert.equal((await twins[0].get('/Patient/A/$everything?_count=5&_format=xml')).text.match(/<entry>/g).length, 5);
});

test('a write to a withheld resource is refused as one to an absent resource', async (t) => {
  const twins = await startTwins(t, 1, [0]);
  const path = `/Observation/${'0'.repeat(36)}`;
  const patch = (path, value, more = {}) => ({
    body: [{ op: 'add', path, value }],
    headers: { 'Content-Type': 'application/json-patch+json', ...more },
  });
  for (const [method, options] of [
    ['PATCH', patch('/status', 'final')],
    ['PATCH', patch('/status', 'final', { 'If-Match': 'W/"9"' })],
    ['PATCH', patch('/specimen', { reference: 'Specimen/absent' })],
    ['PATCH', patch('/subject', { reference: 'Patient/B' })],
    ['DELETE', {}],
  ]) {
    const answers = [];
    for (const pep of twins) {
      const { status, text, headers } = await pep.send(method, path, options);
      answers.push([status, text.replaceAll(headers['x-request-id'], '')]);
      assert.deepEqual(pep.fhir.writes(), []);
    }
    assert.deepEqual(answers[0], answers[1]);
  }
});

test("a result does not have the id, the time or the tag by which the server's cache knows it", async (t) => {
  const own = { id: 'kept', meta: { lastUpdated: '2020-01-01T00:00:00Z' } };
  const headers = { 'last-modified': 'Wed, 01 Jan 2020 00:00:00 GMT', etag: 'W/"kept"' };
  const twins = await startTwins(t, 2, [0], (request, stored) =>
    request.path === '/Observation' ? { body: searchset(matching(request, stored), [], own), headers } : undefined,
  );
  for (const pep of twins) {
    const { text, headers } = await pep.get('/Observation?patient=A');
    assert.doesNotMatch(text + headers.etag + headers['last-modified'], /kept|2020[- ]/);
  }
});

test("a caller's own page number does not take the place of the next one", async (t) => {
  const holder = { policies: [fixturePolicy('allow_all')], restrictions: { consents: true } };
  const pep = await startPep({ holder, records: [patient(A.id, A.bsn)] });
  t.after(pep.stop);
  pep.fhir.respond = ({ path, params }) => {
    const link = [{ relation: 'next', url: `${pep.fhir.url}/Observation?patient=A&page=2` }];
    const page = params.get('page');
    return path === '/Observation'
      ? { body: searchset([observation(`on-${page}`, A.id)], [], { total: 2, link }) }
      : undefined;
  };
  const { body } = await pep.get('/Observation?patient=A&page=1');
  const next = await pep.get(body.link.find(({ relation }) => relation === 'next').url);
  assert.deepEqual(entriesOf(next.body), ['Observation/on-2']);
});
