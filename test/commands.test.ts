import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, beforeEach, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { runCli, serveCli } from './support/cli.js';
import { consent, data, deny, labelled, permit } from './support/consents.js';
import { fixturePolicy, PUBLIC_URL, preparePep, startPep } from './support/pep.js';
import { A, B, findDirectives, findPatient, observation } from './support/records.js';

const pep = await startPep();
pep.write('claims.json', JSON.stringify(pep.claims()));
after(pep.stop);
beforeEach(pep.reset);

const explain = (...args) => runCli('explain', '--config', pep.config, ...args);
const claims = ['--claims', join(pep.folder, 'claims.json')];

test('explain shows the input or the verdict, and neither asks Mitz nor forwards', async () => {
  const allowed = await explain(...claims, '--json', 'GET', PUBLIC_URL + findDirectives(B.id));
  const { patient_bsn, mitz_consent } = JSON.parse(allowed.stdout).context;
  assert.deepEqual([allowed.status, patient_bsn, mitz_consent], [0, B.bsn, true]);
  const denied = await explain(...claims, '--mitz', 'deny', 'GET', findDirectives(B.id).slice(1));
  assert.equal(denied.status, 1);
  assert.match(
    denied.stdout,
    /^Refused \(403 not_allowed\): Mitz has no consent .*GGC002.*Policy pzp_gf .*: consent_missing.*--json/s,
  );
  const widened = await explain(...claims, 'GET', `${findPatient(A.bsn)}&_revinclude=*`);
  assert.deepEqual([widened.status, /permit_params.* name=value/.test(widened.stdout)], [1, true]);
  assert.deepEqual([pep.mitz.questions, pep.fhir.forwarded()], [[], []]);
});

test('explain works without the FHIR server, and says so; its errors exit with 2', async () => {
  pep.fhir.respond = () => ({ status: 500 });
  const { status, stderr } = await explain(...claims, 'GET', findPatient(A.bsn));
  assert.deepEqual([status, /could not be looked up/.test(stderr)], [0, true]);
  assert.equal((await explain('--claims', 'absent.json', 'GET', '/Patient')).status, 2);
  assert.equal((await explain('--mitz', 'maybe')).status, 2);
});

test('explain finds a request in the log by its id', async () => {
  const { headers } = await pep.get(findDirectives(B.id));
  const { status, stdout } = await explain('--request-id', headers['x-request-id']);
  assert.equal(status, 1);
  assert.match(stdout, /Recorded at .*Mitz \(GGC002, TREAT\): deny.*Today's configuration decides the same/s);
  assert.equal(stdout.match(/Refused|not_allowed/g).length, 2, 'the verdict is said once');
  const input = await explain('--json', headers['x-request-id']);
  assert.deepEqual([input.status, JSON.parse(input.stdout).context.patient_id], [1, B.id]);
  const otherwise = await explain('--mitz', 'permit', headers['x-request-id']);
  assert.match(otherwise.stdout, /decides otherwise\. Allowed by the policy pzp_gf\./);
});

test('explain starts with the outcome and its cause, and takes the start of an id in either case', async () => {
  for (const [path, claims, sentence] of [
    [findPatient(A.bsn), {}, /^Allowed by the policy pzp_gf\.$/],
    [findPatient(B.bsn), {}, /^Refused \(403 not_allowed\): Mitz has no consent .* treatment data \(GGC002\)\.$/],
    [findPatient(A.bsn), { purpose_of_use: 'HRESCH' }, /^Refused .* pzp_gf, the purpose of use .* HRESCH/],
    [findPatient(A.bsn), { subject_role: undefined }, /^Refused .* the token lacks subject_role /],
    [findPatient(A.bsn), { exp: 1 }, /^Refused \(401 token_invalid\): /],
    ['/Patient?_count=many', {}, /^Refused \(400 malformed_request\): .*whole number/],
  ]) {
    const { headers } = await pep.get(path, { token: await pep.token(claims) });
    const { stdout } = await explain(headers['x-request-id'].slice(0, 8).toUpperCase());
    const [first, ...rest] = stdout.split('\n');
    assert.match(first, sentence);
    assert.match(rest.join('\n'), /decides? the same|not tried again/);
  }
});

test("a caller's text in a record does not steer the terminal", async () => {
  const token = await pep.token({ subject_name: '\u001b[2J\u009b2J\u202e' });
  const { headers } = await pep.get(findPatient(A.bsn), { token });
  const { stdout } = await explain('--json', headers['x-request-id']);
  assert.ok(stdout.includes('"subject_name": "\\u001b[2J\\u009b2J\\u202e"'));
  const refused = await pep.get(findPatient(A.bsn), { token: await pep.token({ purpose_of_use: 'X\u009b2J\u202e' }) });
  assert.doesNotMatch((await explain(refused.headers['x-request-id'])).stdout, /[\u009b\u202e]/);
});

test('explain names what is withheld and by what, shows no content, and forwards no write', async (t) => {
  const restrictions = { consents: true, labels: ['V'], emergency_roles: ['01.015'] };
  const own = await startPep({ holder: { policies: [fixturePolicy('allow_all')], restrictions } });
  t.after(own.stop);
  own.fhir.put(observation('labelled', A.id, labelled('V')));
  own.fhir.put(observation('open', A.id, { valueString: 'clinical-content' }));
  own.fhir.put(consent('no', A.id, permit({}, deny(data('instance', 'Observation/obs-a')))));
  const run = (...args) => runCli('explain', '--config', own.config, ...args);
  const supposed = (changes, ...request) => {
    own.write('claims.json', JSON.stringify(own.claims(changes)));
    return run('--claims', join(own.folder, 'claims.json'), ...request);
  };
  for (const [purpose_of_use, start, first] of [
    ['TREAT', 'Withheld', /^Allowed .*2 resources are withheld because of Consent\/no and label V\.\n/],
    ['ETREAT', 'Lifted in an emergency', /^Allowed .*2 resources are released only because of the emergency\.\n/],
  ]) {
    const { headers } = await own.get('/Observation?patient=A', { token: await own.token({ purpose_of_use }) });
    const recorded = await run(headers['x-request-id']);
    for (const { status, stdout } of [recorded, await supposed({ purpose_of_use }, 'GET', '/Observation?patient=A')]) {
      assert.equal(status, 0);
      assert.match(stdout, first);
      assert.match(stdout, new RegExp(`^${start}: Observation/obs-a, .*by Consent/no$`, 'm'));
      assert.match(stdout, new RegExp(`^${start}: Observation/labelled, .*by label V$`, 'm'));
      assert.doesNotMatch(stdout, /clinical-content/);
    }
  }
  const read = await supposed({}, 'GET', '/Observation/obs-a');
  assert.equal(read.status, 1);
  assert.match(read.stdout, /^Refused .*: Observation\/obs-a is withheld because of Consent\/no/);
  own.reset();
  assert.equal((await supposed({}, 'DELETE', '/Observation/open')).status, 0);
  assert.ok(own.fhir.requests.every(({ method, url }) => method === 'GET' || url.includes('/_search')));
});

test('check --connect tries each dependency, asks about no patient, and says what to mend', async (t) => {
  const good = await runCli('check', '--connect', '--config', pep.config);
  assert.deepEqual([good.status, good.stdout.match(/^ok /gm).length], [0, 6]);
  assert.deepEqual(
    [[...new Set(pep.fhir.requests.map(({ url }) => url))].sort(), pep.mitz.questions],
    [['/Patient/_search', '/Patient/fhir-pep-check', '/Patient?_id=fhir-pep-check', '/metadata'], []],
  );
  const wrong = await preparePep({ holder: { fhir: { version: 'STU3' } } });
  t.after(wrong.stop);
  wrong.mitz.stop();
  assert.equal((await runCli('check', '--config', wrong.config)).status, 0);
  const { status, stdout } = await runCli('check', '--connect', '--config', wrong.config);
  assert.equal(status, 1);
  assert.match(stdout, /FAILED.*fhir\.version is STU3.*FAILED.*mitz/is);
});

test('SIGHUP reloads whole or not at all and drops no request; SIGTERM drains', async (t) => {
  const own = await preparePep();
  const server = await serveCli(own.config);
  t.after(() => server.stop('SIGKILL').then(own.stop));
  const headers = { authorization: `Bearer ${await own.token()}` };
  const statusOf = (path) =>
    fetch(`${server.url}/fhir${path}`, { headers }).then((response) =>
      response.arrayBuffer().then(() => response.status),
    );
  const reload = (message) => {
    const done = server.logged(message);
    server.child.kill('SIGHUP');
    return done;
  };

  let loading = true;
  const statuses = new Set();
  const clients = Array.from({ length: 8 }, async () => {
    while (loading) statuses.add(await statusOf(findDirectives(A.id)));
  });
  for (let round = 0; round < 5; round++) await reload('reloaded');
  own.writeHolder({ policies: [fixturePolicy('allow_all')], mitzz: 1 });
  assert.match((await reload('not reloaded')).cause, /holder\.yaml.*mitzz/);
  assert.equal(await statusOf('/Patient/B'), 403);
  own.writeHolder({ policies: [fixturePolicy('allow_all')] });
  await reload('reloaded');
  assert.equal(await statusOf('/Patient/B'), 200);
  loading = false;
  await Promise.all(clients);
  assert.deepEqual([...statuses], [200]);
  assert.deepEqual([own.records('reload').length, own.records('reload_failed').length], [6, 1]);

  let stopped;
  own.fhir.respond = async () => {
    stopped ??= server.stop();
    await sleep(200);
  };
  assert.equal(await statusOf('/Patient/A'), 200);
  assert.equal(await stopped, 0);
  assert.equal((await runCli('audit', 'verify', '--config', own.config)).status, 0);
  for (const line of server.lines)
    assert.doesNotMatch(JSON.stringify(JSON.parse(line)), new RegExp(`${A.bsn}|${headers.authorization.slice(-20)}`));
});
