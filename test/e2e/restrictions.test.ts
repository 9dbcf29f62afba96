import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { test } from 'node:test';
import { startPep } from '../support/pep.js';
import { assertRestrictionsHold, RESTRICTED_HOLDER } from '../support/restriction-property.js';
import { startHapi } from './harness/hapi.js';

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
