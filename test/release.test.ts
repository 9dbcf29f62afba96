import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { AuditLog } from '../src/audit/log/audit-log.js';
import { assertRefused, LOOSEST, startPep } from './support/pep.js';
import { A, observation } from './support/records.js';

const create = { resource: observation('x', A.id), request: { method: 'POST', url: 'Observation' } };
const REQUESTS = {
  'a read': ['GET', '/Observation/obs-a'],
  'a write': ['POST', '/Observation', { body: create.resource }],
  'a batch': ['POST', '', { body: { resourceType: 'Bundle', type: 'batch', entry: [create] } }],
  'a transaction': ['POST', '', { body: { resourceType: 'Bundle', type: 'transaction', entry: [create] } }],
};

for (const [name, request] of Object.entries(REQUESTS)) {
  test(`${name} waits for its record: nothing is written or released before`, async (t) => {
    const pep = await startPep({ holder: { policies: [LOOSEST] } });
    t.after(pep.stop);
    const { record } = AuditLog.prototype;
    const order = [];
    t.mock.method(AuditLog.prototype, 'record', async function (event) {
      await sleep(50);
      await record.call(this, event);
      order.push(`recorded ${event.event}`);
    });
    pep.fhir.respond = ({ method }) => void (method === 'POST' && order.push('written'));
    assert.ok((await pep.send(...request)).status < 300);
    assert.deepEqual(order, [...(request[0] === 'POST' ? ['recorded write', 'written'] : []), 'recorded request']);
  });

  test(`${name} gives 503 when its record cannot be written`, async (t) => {
    const pep = await startPep({ holder: { policies: [LOOSEST] } });
    t.after(pep.stop);
    // As late as can be, since the log mends itself every second.
    const { record } = AuditLog.prototype;
    t.mock.method(
      AuditLog.prototype,
      'record',
      function (event) {
        rmSync(join(pep.folder, 'audit'), { recursive: true, force: true });
        return record.call(this, event);
      },
      { times: 1 },
    );
    const response = await pep.send(...request);
    assertRefused(response, 503, 'audit_unavailable');
    assert.deepEqual([response.headers['retry-after'], pep.fhir.writes()], ['5', []]);
  });
}
