// Nictiz's CapabilityStatements, as published, against the requests of Nictiz's own test scripts.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { readCapability } from '../../src/fhir/capability-check.js';
import { parseRequest } from '../../src/fhir/request/parse.js';
import { sharedData } from './harness/tools.js';

const NICTIZ = 'http://nictiz.nl/fhir/CapabilityStatement/';
const MP9 = 'nictiz-mp9-r4-conformance/CapabilityStatement-mp-MedicationData.RetrieveServe';

const published = (...names) => readCapability(names.map((name) => ({ name, bytes: readFileSync(sharedData(name)) })));

function allows(capability, version, url, method = 'GET') {
  const message = { protocol: 'HTTP/1.1', method, target: `/${url}`, headers: {} };
  return capability.allows(parseRequest(message, version, { url_bytes: 8192, parameters: 100 }));
}

function scripted(set) {
  const lines = readFileSync(sharedData('requests.tsv'), 'utf8').split('\n');
  return lines.map((line) => line.split('\t')).flatMap(([name, , url]) => (name === set ? [url] : []));
}

for (const side of ['server', 'client']) {
  test(`the BgZ ${side} statement allows the 28 queries, with and without a patient`, () => {
    const bgz = published(`nictiz-bgz-capabilities/capabilitystatement-${side}-bgz2017.xml`);
    assert.deepEqual(bgz.urls, [`${NICTIZ}bgz2017-${side}capabilities`]);
    const urls = scripted('bgz-2017');
    assert.equal(urls.length, 28);
    for (const url of urls) {
      assert.ok(allows(bgz, 'STU3', url), url);
      assert.ok(allows(bgz, 'STU3', `${url}${url.includes('?') ? '&' : '?'}patient=1`), url);
    }
    const unlisted = ['CareTeam', 'Condition/1', 'Condition?code=1', 'Coverage?_include=Coverage:payor', 'Flag/$lastn'];
    for (const url of unlisted) assert.ok(!allows(bgz, 'STU3', url), url);
  });
}

for (const [set, name] of [
  ['mp9', ''],
  ['mp9-medmij', '.MedMij'],
]) {
  test(`the ${set} statement with its import allows each scripted request, but for the type that it lacks`, () => {
    const mp9 = published(`${MP9}${name}.xml`, `${MP9}.Base.xml`);
    assert.deepEqual(mp9.urls, [`${NICTIZ}mp-MedicationData.RetrieveServe${name}`]);
    const urls = scripted(set).filter((url) => !url.startsWith('?'));
    assert.ok(urls.length >= 40);
    for (const url of urls) assert.equal(allows(mp9, 'R4', url), !url.startsWith('MedicationAdministration'), url);
    assert.ok(allows(mp9, 'R4', 'Practitioner/1'));
    assert.ok(!allows(mp9, 'R4', 'MedicationRequest?_include=MedicationRequest:encounter'));
  });
}

test('the MP9 statement without its import is an error that names both', () => {
  assert.throws(() => published(`${MP9}.xml`), /RetrieveServe\.xml imports \S+RetrieveServe\.Base,/);
});

test('the eOverdracht statement lists reads and the Task search, and not $document', () => {
  const eoverdracht = published('nictiz-eoverdracht-capabilities/capabilitystatement-server-eoverdracht.xml');
  for (const url of ['Task/1', 'Task?code=a', 'Composition/1']) assert.ok(allows(eoverdracht, 'STU3', url), url);
  assert.ok(!allows(eoverdracht, 'STU3', 'Composition/1/$document'));
  assert.ok(!allows(eoverdracht, 'STU3', 'Task/1', 'DELETE'));
});
