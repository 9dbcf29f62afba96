// Conditional writes, and searches by a BSN that is stored unusually, before real HAPI.

import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { after, describe, test } from 'node:test';
import { writeResource } from '../../src/fhir/document/serialize.js';
import { assertRefused, entriesOf, HOLDER_URA, LOOSEST, startPep } from '../support/pep.js';
import { BSN, observation, patient, URA } from '../support/records.js';
import { startHapi } from './harness/hapi.js';

// Other test files share the server, so each run has patients of its own.
const run = randomInt(10_000, 100_000);
const [A, B, C] = [`ca${run}`, `cb${run}`, `cc${run}`];
const [bsnOfA, bsnOfB, bsnOfC] = [`9996${run}`, `9995${run}`, `0994${run}`];
const OID = 'urn:oid:2.16.840.1.113883.2.4.6.3';
const system = `urn:test:${run}`;
const tagged = (value, owner, more = {}) => observation(undefined, owner, { identifier: [{ system, value }], ...more });
const by = (value) => `identifier=${system}%7C${value}`;

for (const version of ['R4', 'STU3'] as const) {
  const hapi = await startHapi(version);
  const pep = await startPep({
    holder: { fhir: { url: hapi.url, version, timeout_seconds: 120 }, policies: [LOOSEST, { use: 'notified_pull' }] },
  });
  after(() => pep.stop().then(hapi.stop));

  const direct = async (path, method = 'GET', body?) => {
    const headers = {
      'content-type': 'application/fhir+json',
      accept: 'application/fhir+json',
      'cache-control': 'no-cache',
    };
    const response = await fetch(`${hapi.url}/${path}`, { method, headers, body: body && JSON.stringify(body) });
    assert.ok(response.ok, await response.clone().text());
    return response.json();
  };
  const stored = async (type, value) =>
    ((await direct(`${type}?${by(value)}`)).entry ?? []).map(({ resource }) => resource);
  await direct(`Patient/${A}`, 'PUT', patient(A, bsnOfA));
  await direct(`Patient/${B}`, 'PUT', patient(B, bsnOfB));
  await direct(`Patient/${C}`, 'PUT', { ...patient(C), identifier: [{ system: OID, value: bsnOfC.slice(1) }] });

  describe(version, () => {
    test("create, update, patch and delete find the patient's own resource, and leave another's alone", async () => {
      const ofB = await direct('Observation', 'POST', tagged('x', B));
      const create = () =>
        pep.send('POST', '/Observation', { body: tagged('x', A), headers: { 'If-None-Exist': by('x') } });
      const [first, again] = [await create(), await create()];
      assert.deepEqual([first.status, again.status, again.body.id], [201, 200, first.body.id]);

      const body = writeResource(tagged('x', A, { status: 'amended' }), 'xml');
      const updated = await pep.send('PUT', `/Observation?${by('x')}`, {
        body,
        headers: { 'Content-Type': 'application/fhir+xml' },
      });
      assert.deepEqual([updated.status, updated.headers.etag], [200, 'W/"2"']);
      const patch = {
        body: [{ op: 'replace', path: '/status', value: 'cancelled' }],
        headers: { 'Content-Type': 'application/json-patch+json' },
      };
      assert.equal(
        (await pep.send('PATCH', `/Observation?patient=${A}&status=amended`, patch)).body.status,
        'cancelled',
      );

      const remove = () => pep.send('DELETE', `/Observation?patient.identifier=${BSN}|${bsnOfA}&${by('x')}`);
      assert.deepEqual([(await remove()).status, (await remove()).status], [200, 204]);
      assert.deepEqual(
        (await stored('Observation', 'x')).map(({ id, meta }) => [id, meta.versionId]),
        [[ofB.id, '1']],
      );
    });

    test('two matches give 412, and two racing updates lose nothing', async () => {
      for (const value of ['two', 'two', 'race']) await direct('Observation', 'POST', tagged(value, A));
      assertRefused(await pep.send('DELETE', `/Observation?patient=${A}&${by('two')}`), 412, 'multiple_matches');
      const put = (status) => pep.send('PUT', `/Observation?${by('race')}`, { body: tagged('race', A, { status }) });
      const statuses = (await Promise.all([put('amended'), put('cancelled')])).map(({ status }) => status);
      assert.match(statuses.sort().join(), /^200,(?:200|409|412)$/);
      const [{ meta }, ...more] = await stored('Observation', 'race');
      assert.deepEqual([Number(meta.versionId), more], [1 + statuses.filter((status) => status === 200).length, []]);
    });

    test('a transaction can be sent twice, and stores each resource once', async () => {
      const subject = { reference: 'urn:uuid:5f0c4b0e-0000-4000-8000-000000000001' };
      const entry = [
        {
          fullUrl: subject.reference,
          resource: patient(undefined, bsnOfA),
          request: { method: 'POST', url: 'Patient', ifNoneExist: `identifier=${BSN}|${bsnOfA}` },
        },
        { resource: tagged('put', A, { subject }), request: { method: 'PUT', url: `Observation?${by('put')}` } },
        {
          resource: tagged('post', A, { subject }),
          request: { method: 'POST', url: 'Observation', ifNoneExist: by('post') },
        },
      ];
      for (const expected of ['200,201,201', '200,200,200']) {
        const { body, text } = await pep.send('POST', '', {
          body: { resourceType: 'Bundle', type: 'transaction', entry },
        });
        assert.equal(body.entry?.map(({ response }) => response.status.slice(0, 3)).join(), expected, text);
      }
      const both = [...(await stored('Observation', 'put')), ...(await stored('Observation', 'post'))];
      assert.deepEqual(
        both.map((one) => one.subject.reference),
        [`Patient/${A}`, `Patient/${A}`],
      );
    });

    test('only its sender cancels a notification', async () => {
      const party = (value) => ({ identifier: { system: URA, value } });
      const task = (status) => ({
        resourceType: 'Task',
        identifier: [{ system, value: 'task' }],
        status,
        intent: 'proposal',
        code: { coding: [{ system: 'http://fhir.nl/fhir/NamingSystem/TaskCode', code: 'pull-notification' }] },
        requester: version === 'R4' ? party('11111111') : { agent: { display: 'EHR' }, onBehalfOf: party('11111111') },
        owner: party(HOLDER_URA),
      });
      const as = async (ura, method, path, status) =>
        pep.send(method, path, {
          body: task(status),
          token: await pep.token({ scope: 'notified_pull', subject_organization_id: ura }),
        });
      assert.equal((await as('11111111', 'POST', '/Task', 'requested')).status, 201);
      assertRefused(await as('22222222', 'PUT', `/Task?${by('task')}`, 'cancelled'), 403, 'not_allowed');
      assert.equal((await as('11111111', 'PUT', `/Task?${by('task')}`, 'cancelled')).status, 200);
      assert.deepEqual(
        (await stored('Task', 'task')).map(({ status }) => status),
        ['cancelled'],
      );
    });

    test('a BSN that is stored under the OID, without its leading zero, names the patient in every spelling', async () => {
      const { id } = await direct('Observation', 'POST', tagged('c', C));
      for (const name of ['patient:identifier', 'patient.identifier'])
        for (const one of [BSN, OID])
          assert.deepEqual(entriesOf((await pep.get(`/Observation?${name}=${one}|${bsnOfC}&date=`)).body), [
            `Observation/${id}`,
          ]);
      assert.deepEqual(entriesOf((await pep.get(`/Patient?identifier=${BSN}|${bsnOfC}`)).body), [`Patient/${C}`]);
    });

    test('a refused delete does not name what refers to the resource', async () => {
      const { id } = await direct('Observation', 'POST', tagged('referred', A));
      const list = {
        resourceType: 'List',
        status: 'current',
        mode: 'working',
        subject: { reference: `Patient/${B}` },
        entry: [{ item: { reference: `Observation/${id}` } }],
      };
      await direct('List', 'POST', list);
      const { status, text } = await pep.send('DELETE', `/Observation/${id}`);
      assert.deepEqual([status, text.includes('List')], [409, false]);
    });
  });
}
