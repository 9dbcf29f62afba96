import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { allShipped, startPep } from '../support/pep.js';
import { findDirectives } from '../support/records.js';
import { assertRestrictionsHold, RESTRICTED_HOLDER } from '../support/restriction-property.js';
import { startHapi } from './harness/hapi.js';
import { sharedData } from './harness/tools.js';

for (const version of ['R4', 'STU3'] as const) {
  test(`before HAPI ${version}, no restricted resource is in any answer, and all others are`, async (t) => {
    const hapi = await startHapi(version);
    const pep = await startPep({
      holder: { ...RESTRICTED_HOLDER, fhir: { url: hapi.url, version, timeout_seconds: 120 } },
    });
    t.after(() => pep.stop().then(hapi.stop));
    const store = async (resources) => {
      const entry = resources.map((resource) => ({
        resource,
        request: { method: 'PUT', url: `${resource.resourceType}/${resource.id}` },
      }));
      const body = JSON.stringify({ resourceType: 'Bundle', type: 'transaction', entry });
      const response = await fetch(hapi.url, {
        method: 'POST',
        headers: { 'content-type': 'application/fhir+json' },
        body,
      });
      assert.ok(response.ok, await response.text());
    };
    await assertRestrictionsHold(pep, store, { version, prefix: randomInt(10_000, 90_000), runs: 6 });
  });
}

/** Those that take their patient from the token, and have nothing to fill in. */
const queriesOf = (set) =>
  readFileSync(sharedData('requests.tsv'), 'utf8')
    .split(/\r?\n/)
    .map((line) => line.split('\t'))
    .flatMap(([name, , url]) => (name === set && /^[A-Z]/.test(url) && !url.includes('${') ? `/${url}` : []));

for (const [scope, version, claims, queries] of [
  ['bgz', 'STU3', { patient_bsn: '999911120' }, queriesOf('bgz-2017')],
  ['mp9', 'R4', { patient_bsn: '999900869' }, queriesOf('mp9-medmij')],
  ['pzp_gf', 'R4', {}, [findDirectives('nl-core-Patient-01')]],
] as const) {
  test(`under ${scope}, a patient without restrictions gets the same with restrictions on as with them off`, async (t) => {
    const hapi = await startHapi(version);
    const holder = { policies: allShipped(), fhir: { url: hapi.url, version, timeout_seconds: 120 } };
    const off = await startPep({ holder });
    const on = await startPep({ holder: { ...holder, restrictions: RESTRICTED_HOLDER.restrictions } });
    t.after(() => Promise.all([off.stop(), on.stop()]).then(hapi.stop));
    const answer = async (pep, query) => {
      const { status, body, text } = await pep.get(query, { token: await pep.token({ scope, ...claims }) });
      assert.equal(status, 200, `${query}: ${text}`);
      return { total: body.total, entry: body.entry?.toSorted((a, b) => a.fullUrl.localeCompare(b.fullUrl)) };
    };
    let found = 0;
    for (const query of new Set(queries)) {
      const expected = await answer(off, query);
      assert.deepEqual(await answer(on, query), expected, query);
      found += expected.entry?.length ?? 0;
    }
    assert.ok(found > 0);
  });
}
