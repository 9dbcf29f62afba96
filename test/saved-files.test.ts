import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { sourcesIn } from '../src/config/policy-folder.js';
import { runCli } from './support/cli.js';
import { fixturePolicy, preparePep, startPep } from './support/pep.js';
import { A } from './support/records.js';

// The files that operators save, in each way that they save them.

const NAME = 'Zoë’s praktijk';
const utf16 = (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le');
const windows1252 = (text: string) => Buffer.from(text.replaceAll('’', '\x92'), 'latin1');
const WAYS: Record<string, (text: string) => Buffer> = {
  'UTF-8': (text) => Buffer.from(`\uFEFF${text}\r\n`),
  'UTF-16': utf16,
  'UTF-16BE': (text) => utf16(text).subarray(2).swap16(),
  'windows-1252': windows1252,
};

const prepared = await preparePep({ holder: { policies: [fixturePolicy('allow_all')] } });
after(prepared.stop);

for (const [encoding, save] of Object.entries(WAYS)) {
  const declaration = `<?xml version="1.0" encoding="${encoding}"?>`;

  test(`explain reads claims and a body in ${encoding}`, async () => {
    const xml = `<Observation xmlns="http://hl7.org/fhir"><subject><reference value="Patient/${A.id}"/><display value="${NAME}"/></subject></Observation>`;
    prepared.write('claims', save(JSON.stringify(prepared.claims({ subject_organization: NAME }))));
    prepared.write('body', save(declaration + xml));
    const files = ['--claims', join(prepared.folder, 'claims'), '--body', join(prepared.folder, 'body')];
    const { status, stdout, stderr } = await runCli(
      'explain',
      '--config',
      prepared.config,
      '--json',
      ...files,
      'POST',
      '/Observation',
    );
    assert.equal(status, 0, stderr);
    const { subject, action } = JSON.parse(stdout);
    assert.equal(subject.properties.subject_organization, NAME);
    assert.equal(Buffer.from(action.request.body, 'base64').toString().trim(), xml);
    assert.equal(/read as Windows-1252/.test(stderr), encoding === 'windows-1252');
  });

  test(`a CapabilityStatement in ${encoding} selects its policy, as JSON and as XML`, async (t) => {
    const rest = [{ mode: 'server', resource: [{ type: 'Patient', interaction: [{ code: 'read' }] }] }];
    const json = JSON.stringify({ resourceType: 'CapabilityStatement', url: 'urn:json', publisher: NAME, rest });
    const xml = `${declaration}<CapabilityStatement xmlns="http://hl7.org/fhir"><url value="urn:xml"/><publisher value="${NAME}"/>
      <rest><mode value="server"/><resource><type value="Patient"/><interaction><code value="read"/></interaction></resource></rest>
      </CapabilityStatement>`;
    const pep = await startPep({
      holder: { policies: [fixturePolicy('allow_all', { capability_statements: ['../a.json', '../a.xml'] })] },
      files: { 'a.json': save(json), 'a.xml': save(xml) },
    });
    t.after(pep.stop);
    for (const [scope, status] of Object.entries({ 'urn:json': 200, 'urn:xml': 200, 'urn:other': 403 })) {
      assert.equal((await pep.get(`/Patient/${A.id}`, { token: await pep.token({ scope }) })).status, status, scope);
    }
  });
}

test('in Rego and its data, a code page is refused outside a comment', () => {
  const load = (name: string, bytes: Buffer) => {
    prepared.write(`${name}/${name}`, bytes);
    return sourcesIn(join(prepared.folder, name)).get(name);
  };
  const blocked = `{\n"blocked": ["nr. #1, ${NAME}"]}`;
  assert.equal(load('data.json', utf16(blocked)), blocked);
  assert.throws(() => load('data.json', windows1252(blocked)), /line 2 of .*data\.json holds bytes that are not UTF-8/);
  assert.throws(() => load('data.yaml', windows1252(`# ${NAME}\n\nblocked: ${NAME}`)), /line 3 of/);
  assert.match(load('a.rego', windows1252(`package a # ${NAME}\nallow := true`)) ?? '', /allow := true/);
});
