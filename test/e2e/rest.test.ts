import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { after, describe, test } from 'node:test';
import { Client } from 'fhir-kit-client';
import { valuesAt } from '../../src/fhir/document/document.js';
import { readDocument } from '../../src/fhir/document/read.js';
import { writeResource } from '../../src/fhir/document/serialize.js';
import { assertRefused, entriesOf, LOOSEST, startPep } from '../support/pep.js';
import { BSN, observation, patient, SECRET } from '../support/records.js';
import { startHapi } from './harness/hapi.js';
import { freePort } from './harness/server.js';

// Other test files share the server, so each run has patients of its own.
const run = randomInt(10_000, 100_000);
const [A, B] = [`a${run}`, `b${run}`];
const [bsnOfA, bsnOfB] = [`9998${run}`, `9997${run}`];
const secret = (resource) => ({ ...resource, implicitRules: `urn:${SECRET}` });
const reference = (target) => ({ reference: target });
const measured = (id, code, day) =>
  observation(`${A}-${id}`, A, {
    code: { coding: [{ system: 'http://loinc.org', code }] },
    effectiveDateTime: `2026-01-${day}`,
  });
const PDF = Buffer.from([0x25, 0x50, 0, 0xff, 0xfe, 13, 10]);

for (const version of ['R4', 'STU3'] as const) {
  const hapi = await startHapi(version);
  const port = await freePort();
  const base = `http://127.0.0.1:${port}/fhir`;
  const pep = await startPep({
    holder: { public_url: base, fhir: { url: hapi.url, version, timeout_seconds: 120 }, policies: [LOOSEST] },
    process: { listen: `127.0.0.1:${port}` },
  });
  pep.mitz.decide = ({ bsn }) => (bsn === bsnOfA ? 'Permit' : 'Deny');
  after(() => pep.stop().then(hapi.stop));

  const direct = (path, init?) =>
    fetch(`${hapi.url}/${path}`, {
      ...init,
      headers: { 'content-type': 'application/fhir+json', accept: 'application/fhir+json' },
    });
  const store = async (resource) => {
    const response = await direct(`${resource.resourceType}/${resource.id}`, {
      method: 'PUT',
      body: JSON.stringify(resource),
    });
    assert.ok(response.ok, await response.text());
  };
  const provenance = (id, ...targets) => ({ resourceType: 'Provenance', id, target: targets.map(reference) });
  for (const resource of [
    patient(A, bsnOfA),
    secret(patient(B, bsnOfB)),
    secret(observation(`${B}-1`, B)),
    ...Array.from({ length: 25 }, (_, index) =>
      measured(index, index % 2 ? '29463-7' : '8302-2', `${index + 1}`.padStart(2, '0')),
    ),
    {
      resourceType: 'Coverage',
      id: A,
      status: 'active',
      beneficiary: reference(`Patient/${A}`),
      payor: [reference(`Patient/${B}`)],
    },
    secret({ resourceType: 'Device', id: B, patient: reference(`Patient/${B}`) }),
    {
      resourceType: 'DeviceUseStatement',
      id: A,
      status: 'active',
      subject: reference(`Patient/${A}`),
      device: reference(`Device/${B}`),
    },
    provenance(A, `Coverage/${A}`),
    secret(provenance(B, `Coverage/${A}`, `Observation/${B}-1`)),
    {
      resourceType: 'Binary',
      id: A,
      contentType: 'application/pdf',
      securityContext: reference(`DocumentReference/${A}`),
      [version === 'R4' ? 'data' : 'content']: PDF.toString('base64'),
    },
    {
      resourceType: 'DocumentReference',
      id: A,
      status: 'current',
      subject: reference(`Patient/${A}`),
      content: [{ attachment: { url: `${hapi.url}/Binary/${A}` } }],
    },
    {
      resourceType: 'Composition',
      id: A,
      status: 'final',
      subject: reference(`Patient/${A}`),
      section: [{ entry: [reference(`Observation/${A}-0`), reference(`Observation/${B}-1`)] }],
    },
  ]) {
    await store(resource);
  }
  const ok = async (method, path, options = {}) => {
    const response = await pep.send(method, path, options);
    assert.ok(response.status < 400, `${path}: ${response.text} ${pep.recordOf(response).reason}`);
    assert.ok(!response.text.includes(SECRET) && !response.text.includes(hapi.url), response.text);
    return response;
  };

  describe(`${version} HAPI under the loosest policy`, () => {
    test('fhir-kit-client pages through a search and reads a document, without knowing of the proxy', async () => {
      const client = new Client({ baseUrl: base, bearerToken: await pep.token() });
      const ids = new Set();
      let pages = 0;
      for (
        let bundle = await client.search({ resourceType: 'Observation', searchParams: { patient: A } });
        bundle;
        bundle = await client.nextPage({ bundle })
      ) {
        for (const id of entriesOf(bundle)) ids.add(id);
        pages++;
      }
      assert.deepEqual([ids.size, pages], [25, 3]);
      const { content } = await client.read({ resourceType: 'DocumentReference', id: A });
      assert.equal(content[0].attachment.url, `${base}/Binary/${A}`);
      assert.equal((await client.request(content[0].attachment.url)).contentType, 'application/pdf');
      assert.deepEqual((await pep.get(content[0].attachment.url)).bytes, PDF);
      assert.equal((await client.capabilityStatement()).implementation.url, base);
    });

    test('XML pages, also of a search by POST and with _offset', async () => {
      const form = { 'Content-Type': 'application/x-www-form-urlencoded', Accept: 'application/fhir+xml' };
      for (const body of [`patient.identifier=${BSN}|${bsnOfA}`, `subject=${A}&_offset=0&_count=10`]) {
        const ids = new Set();
        for (let page = await ok('POST', '/Observation/_search', { body, headers: form }); page; ) {
          const { root } = readDocument(page.bytes, 'xml');
          for (const id of valuesAt(root, 'entry.resource.id')) ids.add(id);
          const next = valuesAt(root, 'link.url')[valuesAt(root, 'link.relation').indexOf('next')];
          page = next && (await ok('GET', next, { headers: { Accept: form.Accept } }));
        }
        assert.equal(ids.size, 25);
      }
      assert.match((await ok('GET', '/metadata?_format=xml')).text, /^<CapabilityStatement/);
    });

    test("an include that leads to B's resource is withheld, whatever subset is asked for", async () => {
      for (const subset of ['', '&_elements=status', '&_summary=true', '&_summary=text', '&_summary=data']) {
        for (const [search, own] of [
          [
            `/Coverage?patient=${A}&_include=Coverage:payor&_revinclude=Provenance:target`,
            [`Coverage/${A}`, `Provenance/${A}`],
          ],
          [`/Patient/${A}/DeviceUseStatement?_include=DeviceUseStatement:device`, [`DeviceUseStatement/${A}`]],
        ]) {
          assert.deepEqual(
            entriesOf((await ok('GET', search + subset)).body).sort(),
            [...own, 'OperationOutcome'].sort(),
            search + subset,
          );
          assert.match((await ok('GET', `${search}${subset}&_format=xml`)).text, /resources_withheld/);
        }
      }
      const { body } = await ok('GET', `/Observation/${A}-0?_elements=status`);
      assert.deepEqual([body.status, body.effectiveDateTime], ['final', undefined]);
      assert.equal((await ok('GET', `/Observation?patient=${A}&_summary=count`)).body.total, 25);
    });

    test('$lastn, which HAPI answers with every patient, gives the newest per code', async () => {
      assert.ok(
        !entriesOf(await (await direct(`Observation/$lastn?patient=${A}`)).json()).every((id) => id.includes(A)),
      );
      assert.deepEqual(entriesOf((await ok('GET', `/Observation/$lastn?patient=${A}`)).body), [
        `Observation/${A}-24`,
        `Observation/${A}-23`,
      ]);
      assert.equal(
        (await ok('GET', `/Observation/$lastn?patient=${A}&max=11&_include=Observation:subject`)).body.entry.length,
        23,
      );
    });

    test('$everything and $document leave B out', async () => {
      const found = [];
      for (let url = `/Patient/${A}/$everything`; url; ) {
        const { body } = await ok('GET', url);
        found.push(...entriesOf(body));
        url = body.link.find(({ relation }) => relation === 'next')?.url;
      }
      assert.equal(found.filter((id) => id.startsWith('Observation/')).length, 25);
      const document = entriesOf((await ok('GET', `/Composition/${A}/$document`)).body);
      assert.deepEqual(document.sort(), [`Composition/${A}`, `Observation/${A}-0`, 'OperationOutcome', `Patient/${A}`]);
    });

    test('a resource is created, updated, patched, read in each version and deleted', async () => {
      const text = (id) =>
        `{"resourceType":"Observation","id":"${id}","status":"preliminary","subject":{"reference":"${base}/Patient/${A}"},"valueQuantity":{"value":1.50}}`;
      const created = await ok('POST', '/Observation', { body: text(`${B}-1`) });
      const { id } = created.body;
      const path = `/Observation/${id}`;
      assert.equal(created.headers.location, `${base}${path}/_history/1`);
      await ok('PUT', path, {
        body: writeResource(observation(id, A), 'xml'),
        headers: { 'Content-Type': 'application/fhir+xml', 'Content-Location': `Observation/${B}-1` },
      });
      await ok('PATCH', path, {
        body: [{ op: 'replace', path: '/status', value: 'amended' }],
        headers: { 'Content-Type': 'application/json-patch+json' },
      });
      const part = [
        { name: 'type', valueCode: 'replace' },
        { name: 'path', valueString: 'Observation.status' },
        { name: 'value', valueCode: 'cancelled' },
      ];
      await ok('PATCH', path, { body: { resourceType: 'Parameters', parameter: [{ name: 'operation', part }] } });
      const { body } = await ok('GET', `${path}/_history`);
      assert.deepEqual(
        body.entry.map(({ resource }) => resource.status),
        ['cancelled', 'amended', 'final', 'preliminary'],
      );
      assert.match((await ok('GET', `${path}/_history/1`)).text, /1\.50/);
      assert.equal((await ok('GET', path, { headers: { 'If-None-Match': 'W/"4"' } })).status, 304);
      await ok('DELETE', path);
      assertRefused(await pep.get(path), 403, 'not_allowed');
    });

    test('batches and transactions work in JSON and XML', async () => {
      const note = (more = {}) => ({
        resourceType: 'Flag',
        status: 'active',
        subject: reference(`Patient/${A}`),
        ...more,
      });
      const patch = {
        resourceType: 'Binary',
        contentType: 'application/json-patch+json',
        data: btoa('[{"op":"replace","path":"/status","value":"completed"}]'),
      };
      const entry = [
        {
          fullUrl: 'urn:uuid:0f0f0f0f-0000-4000-8000-000000000001',
          resource: note(),
          request: { method: 'POST', url: 'Flag' },
        },
        { resource: note({ id: A }), request: { method: 'PUT', url: `Flag/${A}` } },
        // STU3 has no PATCH in a Bundle.
        version === 'R4'
          ? { resource: patch, request: { method: 'PATCH', url: `DeviceUseStatement/${A}` } }
          : { request: { method: 'GET', url: `Patient/${A}` } },
        { request: { method: 'GET', url: `Coverage?patient=${A}&_include=Coverage:payor` } },
        { request: { method: 'GET', url: `Observation/${A}-0` } },
      ];
      const ofB = { request: { method: 'DELETE', url: `Observation/${B}-1` } };
      for (const format of ['json', 'xml'] as const) {
        const options = (type, ...more) => ({
          body: writeResource({ resourceType: 'Bundle', type, entry: [...entry, ...more] }, format),
          headers: { 'Content-Type': `application/fhir+${format}` },
        });
        const kinds = ({ bytes }) =>
          valuesAt(readDocument(bytes, format).root, 'entry.response.status')
            .map((status) => status[0])
            .join('');
        assert.equal(kinds(await ok('POST', '', options('transaction'))), '22222');
        assert.equal(kinds(await ok('POST', '', options('batch', ofB))), '222224');
        assert.equal((await pep.send('POST', '', options('transaction', ofB))).status, 403);
      }
    });

    test("B's resources stay untouched and unseen", async () => {
      const own = observation(`${A}-0`, A);
      for (const [method, path, body, headers] of [
        ['GET', `/Observation/${B}-1`],
        ['PUT', `/Observation/${B}-1`, observation(`${B}-1`, A)],
        ['PUT', `/Observation/${A}-0`, { ...own, id: `${B}-1` }, { 'Content-Location': `Observation/${B}-1` }],
        ['PUT', `/Observation/${A}-0`, JSON.stringify(own).replace(/}$/, `,"subject":{"reference":"Patient/${B}"}}`)],
        [
          'PATCH',
          `/Observation/${A}-0`,
          [{ op: 'replace', path: '/subject', value: reference(`Patient/${B}`) }],
          { 'Content-Type': 'application/json-patch+json' },
        ],
        ['POST', '/Observation', own, { 'If-None-Exist': `Observation?patient=${B}&_id=${B}-1` }],
      ]) {
        const { status, text } = await pep.send(method, path, { body, headers });
        assert.ok((status === 400 || status === 403) && !text.includes(SECRET), `${method} ${path}`);
      }
      const { entry } = await (await direct(`Observation?patient=${B}`)).json();
      assert.deepEqual(
        entry.map(({ resource }) => [resource.id, resource.meta.versionId]),
        [[`${B}-1`, '1']],
      );
    });
  });
}
