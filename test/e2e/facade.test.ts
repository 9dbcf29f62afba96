// A vendor's facade: Nictiz's STU3 records behind only the parameters that the BgZ publishes, and behind OAuth.

import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { after, test } from 'node:test';
import { runCli } from '../support/cli.js';
import { consent, data, deny, permit, ref } from '../support/consents.js';
import { entriesOf, startPep } from '../support/pep.js';
import { BSN, patient } from '../support/records.js';
import { listen } from '../support/servers.js';
import { startTokenServer } from '../support/token-server.js';
import { startHapi } from './harness/hapi.js';
import { store } from './harness/receiver.js';
import { sharedData } from './harness/tools.js';

const [hapi, tokens] = await Promise.all([startHapi('STU3'), startTokenServer()]);
after(() => hapi.stop().then(tokens.stop));

const folder = 'nictiz-bgz-capabilities';
const statement = readFileSync(
  sharedData(
    folder,
    readdirSync(sharedData(folder)).find((name) => /server-bgz2017/.test(name)),
  ),
  'utf8',
);
/** The statement leaves out how the patient is named. Letters come from the same facade. */
const PUBLISHED = new Map([
  ...statement
    .split('<resource>')
    .slice(1)
    .map((part) => [
      /<type value="(\w+)"/.exec(part)[1],
      [...part.matchAll(/<name value="(\w+)"/g)].map(([, name]) => name),
    ]),
  ['Patient', ['identifier']],
  ['DocumentReference', ['status']],
]);
const QUERIES = new Set(
  readFileSync(sharedData('requests.tsv'), 'utf8')
    .split(/\r?\n/)
    .map((line) => line.split('\t'))
    .flatMap(([name, , url]) => (name === 'bgz-2017' && /^[A-Z]/.test(url) && !url.includes('${') ? `/${url}` : [])),
);

/** It only answers GET. It refuses any other parameter, or with `ignores` leaves it out. */
async function startFacade(t, ignores) {
  const facade = await listen(async (incoming, response) => {
    const url = new URL(incoming.url, 'http://facade');
    const [, type, id] = url.pathname.split('/');
    const isSearch = type && type !== 'metadata' && !id;
    const known = ['patient', 'beneficiary', '_include', ...(PUBLISHED.get(type) ?? [])];
    const others = isSearch ? [...url.searchParams.keys()].filter((name) => !known.includes(name)) : [];
    await text(incoming);
    const refuse = (status) => void response.writeHead(status).end();
    if (!tokens.valid.has(incoming.headers.authorization)) return refuse(401);
    if (incoming.method !== 'GET') return refuse(405);
    if (isSearch && (!PUBLISHED.has(type) || (others.length > 0 && !ignores))) return refuse(400);
    for (const name of others) url.searchParams.delete(name);
    const answer = await fetch(hapi.url + (type ? url.pathname : '') + url.search, {
      headers: { accept: incoming.headers.accept, 'cache-control': 'no-cache' },
    });
    response.writeHead(answer.status, { 'content-type': answer.headers.get('content-type') });
    response.end((await answer.text()).replaceAll(hapi.url, facade.url));
  });
  t.after(facade.stop);
  return facade;
}

const policies = [{ use: 'bgz' }, { use: 'documents' }];
const MENDED = { patient_search: 'get', lacks: ['patient-link', 'consent-list', 'referrer-search'] };

/** The proxy's own stand-in for a FHIR server, which is R4, has the Consents. */
async function proxy(t, facade, settings, records = []) {
  const holder = ({ fhir }) => ({
    fhir: { url: facade.url, version: 'STU3', oauth2: tokens.oauth2, timeout_seconds: 120, ...settings },
    ...(settings && { consents: { url: fhir.url, version: 'R4' } }),
    restrictions: { consents: true, labels: ['V'] },
    policies,
  });
  const pep = await startPep({ holder, records });
  t.after(pep.stop);
  return pep;
}

async function summaryOf(pep, isByBsn = false) {
  const token = await pep.token({ scope: 'bgz', patient_bsn: isByBsn ? undefined : '999911120' });
  const found = {};
  for (const query of QUERIES) {
    const named = `${query.startsWith('/Patient') ? '' : 'patient.'}identifier=${BSN}|999911120`;
    found[query] = [];
    for (let url = isByBsn ? `${query}${query.includes('?') ? '&' : '?'}${named}` : query; url; ) {
      const { status, body } = await pep.get(url, { token });
      assert.equal(status, 200, `${query}: ${JSON.stringify(body)}`);
      found[query] = [...new Set([...found[query], ...entriesOf(body)])].sort();
      url = body.link?.find(({ relation }) => relation === 'next')?.url;
    }
  }
  return found;
}

test('check --connect names each setting that a facade needs', async (t) => {
  const pep = await proxy(t, await startFacade(t, false), undefined);
  const { status, stdout } = await runCli('check', '--connect', '--config', pep.config);
  assert.equal(status, 1);
  for (const setting of ['patient_search: get', ...MENDED.lacks.map((lack) => `lacks: [${lack}]`)])
    assert.ok(stdout.includes(setting), `${setting}: ${stdout}`);
});

for (const ignores of [false, true]) {
  test(`the summary, a letter and a restriction work through a facade that ${ignores ? 'ignores' : 'refuses'} the rest`, async (t) => {
    const direct = await startPep({
      holder: { fhir: { url: hapi.url, version: 'STU3', timeout_seconds: 120 }, policies },
    });
    t.after(direct.stop);
    const pep = await proxy(t, await startFacade(t, ignores), MENDED);
    const { status, stdout } = await runCli('check', '--connect', '--config', pep.config);
    assert.equal(status, 0, stdout);
    const expected = await summaryOf(direct);
    assert.ok(QUERIES.size >= 28 && expected['/Condition'].includes('Condition/zib-problem-05'));
    assert.deepEqual([await summaryOf(pep), await summaryOf(pep, true)], [expected, expected]);

    pep.fhir.put(
      consent('wish', 'nl-core-patient-01', permit({}, deny(data('related', 'Encounter/zib-encounter-01')))),
    );
    const left = Object.values(await summaryOf(pep)).flat();
    const gone = Object.values(expected)
      .flat()
      .filter((key) => !left.includes(key));
    assert.deepEqual(gone.sort(), [
      'Condition/zib-problem-05',
      'Encounter/zib-encounter-01',
      'Procedure/zib-procedure-02',
    ]);

    const [id, bsn] = [`facade-${randomInt(1e9)}`, `${randomInt(4e8, 5e8)}`];
    const attachment = { contentType: 'application/pdf', url: `Binary/${id}` };
    await store(hapi, [
      patient(id, bsn),
      { resourceType: 'Binary', id, contentType: 'application/pdf', content: 'JVBERg==' },
      {
        resourceType: 'DocumentReference',
        id,
        status: 'current',
        subject: ref(`Patient/${id}`),
        content: [{ attachment }],
      },
    ]);
    const letter = async (patient_bsn) =>
      (await pep.get(`/Binary/${id}`, { token: await pep.token({ scope: 'documents', patient_bsn }) })).status;
    assert.deepEqual([await letter(bsn), await letter('999911120'), await letter(undefined)], [200, 403, 403]);
    pep.fhir.put(consent('letter', id, deny(data('instance', `DocumentReference/${id}`))));
    assert.equal(await letter(bsn), 403);
  });
}
