import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readCapability } from '../src/fhir/capability-check.js';
import { parseRequest } from '../src/fhir/request/parse.js';

const file = (name, content) => ({
  name,
  bytes: Buffer.from(typeof content === 'string' ? content : JSON.stringify(content)),
});
const statement = (fields) => ({ resourceType: 'CapabilityStatement', fhirVersion: '4.0.1', ...fields });
const interactions = (...codes) => codes.map((code) => ({ code }));
const server = (...resource) => statement({ rest: [{ mode: 'server', resource }] });
const read = (content) => readCapability([file('statement', content)]);

function request(line) {
  const [method, url] = line.includes(' ') ? line.split(' ') : ['GET', line];
  const message = { protocol: 'HTTP/1.1', method, target: `/${url}`, headers: {} };
  return parseRequest(message, 'R4', { url_bytes: 8192, parameters: 100 });
}

function assertAllows(capability, expected) {
  const actual = Object.keys(expected).map((line) => [line, capability.allows(request(line))]);
  assert.deepEqual(Object.fromEntries(actual), expected);
}

const pharmacy = read(
  statement({
    rest: [
      {
        mode: 'server',
        interaction: interactions('history-system'),
        searchParam: [{ name: '_lastUpdated', type: 'date' }],
        resource: [
          {
            type: 'MedicationRequest',
            interaction: interactions('search-type', 'read'),
            searchInclude: ['MedicationRequest:patient', 'MedicationRequest.requester', '*'],
            searchRevInclude: ['Provenance:target'],
            searchParam: [
              { name: 'category', type: 'token' },
              { name: 'status:not', type: 'token' },
              { name: 'medication', type: 'reference' },
              { name: 'requester', type: 'reference' },
              { name: 'encounter.class', type: 'token' },
            ],
          },
          { type: 'Medication', searchParam: [{ name: 'code', type: 'token' }] },
          { type: 'PractitionerRole', searchInclude: ['PractitionerRole:organization:Organization'] },
          { type: 'Patient', interaction: interactions('search-type'), operation: [{ name: '$everything' }] },
          { type: 'Observation', operation: [{ name: 'lastn' }], searchParam: [{ name: 'code', type: 'token' }] },
        ],
      },
    ],
  }),
);

test('an interaction is allowed on the type that lists it', () => {
  assertAllows(pharmacy, {
    'MedicationRequest/1': true,
    'MedicationRequest/1/_history/2': false,
    'DELETE MedicationRequest/1': false,
    'Patient/1': false,
    'Medication?code=1': false,
    Condition: false,
    '_history?_since=2024': true,
    'MedicationRequest/_history': false,
    '?patient=1': false,
  });
});

test('each parameter is listed, unless it names the patient or shapes the result', () => {
  assertAllows(pharmacy, {
    'MedicationRequest?category=a&_lastUpdated=gt2024': true,
    'MedicationRequest?subject:Patient=1&patient.identifier=a|1&_count=5&_sort=-date&_format=xml': true,
    'Patient?identifier=a|1&_id=1': true,
    'Patient?name=Jansen': false,
    'MedicationRequest?identifier=a|1': false,
    'MedicationRequest?category=a&code=1': false,
    'MedicationRequest?_sort=patient.name': false,
  });
});

test('a modifier or chain is listed by its whole name', () => {
  assertAllows(pharmacy, {
    'MedicationRequest?status:not=draft': true,
    'MedicationRequest?status=draft': false,
    'MedicationRequest?category:not=a': false,
    'MedicationRequest?category:Patient=a': false,
    'MedicationRequest?requester:Practitioner=1': true,
    'MedicationRequest?requester:missing=true': false,
    'MedicationRequest?requester.name=a': false,
    'MedicationRequest?encounter.class=IMP': true,
    'MedicationRequest?medication.code=1': true,
    'MedicationRequest?medication:Medication.code=1': true,
    'MedicationRequest?medication.form=1': false,
  });
});

test('an include is listed, or narrower than one that is', () => {
  assertAllows(pharmacy, {
    'MedicationRequest?_include=MedicationRequest:subject': true,
    'MedicationRequest?_include=MedicationRequest:requester:Practitioner': true,
    'MedicationRequest?_include=MedicationRequest:encounter': false,
    'MedicationRequest?_include=MedicationRequest:requester,MedicationRequest:encounter': false,
    'MedicationRequest?_include=MedicationRequest:*': false,
    'MedicationRequest?_include:iterate=PractitionerRole:organization:Organization': true,
    'MedicationRequest?_include:iterate=PractitionerRole:organization': false,
    'MedicationRequest?_include=PractitionerRole:organization:Organization': false,
    'MedicationRequest?_include:other=MedicationRequest:patient': false,
    'MedicationRequest?_revinclude=Provenance:target': true,
    'MedicationRequest?_revinclude=*': false,
    'Patient?_revinclude=Provenance:target': false,
    'Patient?_revinclude:iterate=MedicationRequest:patient': false,
  });
});

test('an operation is allowed on its type, with its own parameters', () => {
  assertAllows(pharmacy, {
    'Patient/1/$everything?start=2024': true,
    'Patient/1/$everything?_content=x': false,
    'Encounter/1/$everything': false,
    'Observation/$lastn?code=a&max=2': true,
    'Observation/$lastn?category=a': false,
  });
  assert.equal(pharmacy.lists(request('Patient/$everything'), { name: '$everything', value: '' }), true);
  assert.equal(pharmacy.lists(request('Patient/$match'), { name: '$match', value: '' }), false);
});

test('a parameter named * covers filters, and nothing that widens', () => {
  const loose = read(server({ type: 'Flag', interaction: interactions('search-type'), searchParam: [{ name: '*' }] }));
  assertAllows(loose, {
    'Flag?date=ge2024&status:not=inactive&_tag=a': true,
    'Flag?encounter.class=IMP': false,
    'Flag?_include=Flag:encounter': false,
    'Flag?_filter=a': false,
  });
  assert.equal(loose.lists(request('Flag'), { name: '_has:Observation:patient:code', value: 'a' }), false);
});

test('STU3 in XML: an operation of the whole system gets its name and type from its definition', () => {
  const capability = read(`\uFEFF<?xml version="1.0"?>
    <CapabilityStatement xmlns="http://hl7.org/fhir"><fhirVersion value="3.0.2"/><rest><mode value="server"/>
      <resource><type value="Patient"/></resource>
      <operation><name value="The newest ones"/>
        <definition><reference value="http://hl7.org/fhir/OperationDefinition/Observation-lastn"/></definition>
      </operation>
      <operation><name value="summary"/></operation>
    </rest></CapabilityStatement>`);
  assertAllows(capability, {
    'Observation/$lastn': true,
    'Patient/$lastn': false,
    'Patient/1/$summary': true,
    'Flag/1/$summary': false,
  });
});

test("the client's side adds only reads of types that the server's side names bare", () => {
  const client = {
    mode: 'client',
    resource: ['Location', 'Flag', 'Task'].map((type) => ({ type, interaction: interactions('read', 'delete') })),
  };
  const resource = [{ type: 'Location' }, { type: 'Flag', interaction: interactions('search-type') }];
  assertAllows(read(statement({ rest: [client, { mode: 'server', resource }] })), {
    'Location/1': true,
    'DELETE Location/1': false,
    'Flag/1': false,
    'Task/1': false,
  });
  assertAllows(read(statement({ rest: [client] })), { 'Task/1': true });
});

test('what a statement rules out is not listed', () => {
  const url = 'http://hl7.org/fhir/StructureDefinition/capabilitystatement-expectation';
  const expect = (code, valueCode) => ({ code, extension: [{ url, valueCode }] });
  const capability = read(
    server({ type: 'Flag', interaction: [expect('read', 'MAY'), expect('delete', 'SHOULD-NOT')] }),
  );
  const interaction = `<interaction><extension url="${url}"><valueCode value="SHOULD-NOT"/></extension><code value="delete"/></interaction>`;
  const inXml = read(
    `<CapabilityStatement xmlns="http://hl7.org/fhir"><rest><mode value="server"/><resource><type value="Flag"/><interaction><code value="read"/></interaction>${interaction}</resource></rest></CapabilityStatement>`,
  );
  for (const one of [capability, inXml]) assertAllows(one, { 'Flag/1': true, 'DELETE Flag/1': false });
});

test('imports are merged, and only the importing statement is a qualification', () => {
  const base = file('base.json', { ...server({ type: 'Flag', interaction: interactions('read') }), url: 'urn:base' });
  const top = file('top.json', statement({ url: 'urn:top', imports: ['urn:base|1.0'] }));
  const capability = readCapability([top, base]);
  assert.deepEqual(capability.urls, ['urn:top']);
  assertAllows(capability, { 'Flag/1': true });
  assert.throws(() => readCapability([top]), /top\.json imports urn:base, which is not among/);
});

test('a file that cannot be used is named, with the cause', () => {
  for (const [content, cause] of [
    ['{"resourceType":', /JSON|end/i],
    ['<CapabilityStatement xmlns="http://hl7.org/fhir">', /XML|unclosed/i],
    [{ resourceType: 'Patient' }, /resourceType is Patient/],
    [{}, /resourceType is missing/],
    [statement({}), /lists no REST interaction/],
    [statement({ rest: [{}] }), /"rest" has no "mode"/],
    [server({ interaction: interactions('read') }), /"resource" has no "type"/],
  ]) {
    assert.throws(
      () => readCapability([file('ours.json', content)]),
      ({ message }) => message.startsWith('ours.json ') && cause.test(message),
      `${cause}`,
    );
  }
});
