// What a policy reads is held to the input that it gets.

import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import { slipsOf } from '../../src/config/policy-slips.js';
import { INPUT_SCHEMA } from '../../src/policy/input-schema.js';
import { loadAll } from '../../src/runtime.js';
import { runCli, serveCli } from '../support/cli.js';
import { allShipped, preparePep } from '../support/pep.js';
import { A, findPatient, observation } from '../support/records.js';
import { tool } from './harness/tools.js';

process.env.PATH = dirname(tool('opa')) + delimiter + process.env.PATH;

async function prepare(t, body, policy = {}) {
  const pep = await preparePep({
    holder: { policies: [{ use: 'pzp_gf' }, { path: '../own', name: 'own', mode: 'require', ...policy }] },
    files: { 'own/policy.rego': `package own\n\nallow if {\n${body}\n}\n` },
  });
  t.after(pep.stop);
  pep.write('claims.json', JSON.stringify(pep.claims()));
  const explain = (...args) =>
    runCli('explain', '--config', pep.config, '--claims', join(pep.folder, 'claims.json'), ...args);
  return { ...pep, explain };
}

test('check, start-up and explain warn of a path that is never in the input, and no status changes', async (t) => {
  const pep = await prepare(t, 'not input.subject.properties.organization_facility_type == "V6"');
  const warning =
    /own reads input.subject.properties.organization_facility_type, which is never in the input. Did you mean input.subject.properties.subject_facility_type\?/;
  for (const { status, stderr } of [
    await runCli('check', '--config', pep.config),
    await pep.explain('GET', findPatient(A.bsn)),
  ])
    assert.deepEqual([status, warning.test(stderr)], [0, true], stderr);
  const { lines, stop } = await serveCli(pep.config);
  await stop();
  assert.match(lines.join('\n'), warning);
});

test("each slip gets the nearest path, and a holder's own claim gets no warning", async (t) => {
  const cases = [
    [
      'gf',
      {
        'context.mitz_consnet': 'context.mitz_consent',
        patient_bsn: 'context.patient_bsn',
        'context.subject_role': 'subject.properties.subject_role',
        'subject.properties.user_role': 'subject.properties.subject_role',
        'subject.properties.subject_facilty_type': 'subject.properties.subject_facility_type',
        'subject.properties.client_certificate.isuer': 'subject.properties.client_certificate.issuer',
        'subject.properties.subject_roles': 'subject.properties.subject_role',
        'subject.properties.facility_type': 'subject.properties.subject_facility_type',
        'context.purpose': 'context.purpose_of_use',
        'subject.properties.subject_role.code': 'subject.properties.subject_role',
        'action.request.header.accept': 'action.request.header.Accept',
        'action.fhir_rest.search_params._include': 'action.fhir_rest.include',
        'action.fhir_rest.search_params._count': 'nothing',
        'action.request.header.Authorization': 'nothing',
        'context.emergency': 'nothing',
        'context.consent': 'context.mitz_consent',
        'context.no_consent': 'nothing',
        'resource.consent': 'resource.consents',
        'subject.facility_type': 'subject.properties.subject_facility_type',
        'context.organization_id': 'nothing',
        'resource.patient_id': 'nothing',
        'context.purpose_of_use.emergency': 'nothing',
        'subject.organization.ura': 'nothing',
        'context.holder_facility_type': 'context.data_holder_facility_type',
        'subject.facility': 'nothing',
        'action.type': 'action.fhir_rest.interaction_type',
        'subject.role': 'subject.properties.subject_role',
        'subject.properties.patient_id': undefined,
        'subject.patient_id': 'nothing',
        'subject.properties.department': undefined,
        'subject.properties.client_ip': undefined,
        'action.request.header.Accept': undefined,
        'action.fhir_rest.search_params.code': undefined,
        'context.local_consent.research': undefined,
      },
    ],
    [
      'knooppunt',
      {
        'subject.organization.uri': 'subject.organization.ura',
        'subject.properties.subject_id': 'subject.user',
        'subject.subject_role': 'nothing',
        'subject.organization_facility_type': 'nothing',
        'context.purpose': 'nothing',
        'subject.organization.id': 'nothing',
        'action.fhir_rest.name': 'nothing',
        'subject.department': undefined,
        'action.fhir_rest.search_type': undefined,
      },
    ],
  ];
  for (const [input, paths] of cases) {
    const pep = await prepare(
      t,
      Object.keys(paths)
        .map((path) => `input.${path}`)
        .join('\n'),
      { input },
    );
    const meant = (await loadAll(pep.config)).slips.map(
      (slip) => /Did you mean input\.(.*)\?/.exec(slip)?.[1] ?? 'nothing',
    );
    assert.deepEqual(meant.sort(), Object.values(paths).filter(Boolean).sort());
  }
});

test('advice to read a list or an object says how, since either is always true', async (t) => {
  const pep = await prepare(t, 'input.resource.consent\ninput.context.local_consnet');
  const { slips } = await loadAll(pep.config);
  assert.deepEqual(
    slips.map((slip) => /That is (an? \w+)/.exec(slip)[1]),
    ['an object', 'a list'],
  );
});

test('advice says what the member holds, which may not be what was meant', async (t) => {
  const pep = await prepare(t, 'input.context.consent != "deny"\ninput.subject.organization != "00000020"');
  const { slips } = await loadAll(pep.config);
  assert.match(slips.join(), /true or false.*Whether Mitz permits.*That organisation's name/);
});

test('a slip is found also where the value comes through a rule or a function', async (t) => {
  for (const [body, expected] of [
    ['not props.organization_facility_type\n}\nprops := input.subject.properties\nother if {\ntrue', 1],
    ['not has(input.subject.properties)\n}\nhas(claims) if {\nclaims.organization_facility_type', 1],
    ['not context.mitz_consnet\n}\nwhole := input\ncontext := whole.context\nother if {\ntrue', 1],
    ['not has(input.subject.properties)\n}\nhas(claims) if {\nclaims.subject_facility_type', 0],
  ])
    assert.equal((await loadAll((await prepare(t, body)).config)).slips.length, expected, body);
});

test('no shipped policy has a slip', async (t) => {
  const pep = await preparePep({ holder: { policies: allShipped() } });
  t.after(pep.stop);
  const [policies] = (await loadAll(pep.config)).policies;
  assert.deepEqual(
    policies.flatMap((policy) => slipsOf(policy, { issuers: [] })),
    [],
  );
});

test("opa check takes the schema: it finds a slip, and lets a holder's own claim pass", async (t) => {
  const schema = join(import.meta.dirname, '../../config/input.schema.json');
  for (const [path, expected] of [
    ['context.mitz_consnet', 1],
    ['subject.properties.department', 0],
  ]) {
    const { folder } = await prepare(t, `input.${path}`);
    assert.equal(spawnSync('opa', ['check', '--schema', schema, join(folder, 'own')]).status, expected);
  }
});

test('a real input has no member that the schema lacks, and none of another type', async (t) => {
  const pep = await prepare(t, 'count(input.resource) + count(input.context) > 0');
  pep.write('body.json', JSON.stringify(observation('obs-a', A.id)));
  const holds = (value, { type, properties = {}, additionalProperties }, path) => {
    assert.equal(Array.isArray(value) ? 'array' : typeof value, type, path);
    for (const [name, inner] of type === 'object' ? Object.entries(value) : []) {
      assert.ok(properties[name] || additionalProperties, `${path}.${name}`);
      if (properties[name]) holds(inner, properties[name], `${path}.${name}`);
    }
  };
  pep.writeHolder({ policies: [{ path: '../own', name: 'own', permit_params: ['_include'] }] });
  pep.write('claims.json', JSON.stringify(pep.claims({ scope: 'own patient/*.*', patient: A.id })));
  for (const request of [
    ['GET', '/Observation/$lastn?patient=A&_include=Observation:specimen'],
    ['GET', '/Observation/obs-a/_history/1'],
    ['--body', join(pep.folder, 'body.json'), 'PUT', '/Observation/obs-a'],
  ])
    holds(JSON.parse((await pep.explain('--json', ...request)).stdout), INPUT_SCHEMA, 'input');
});
