// Whether ten times the entries, Consents or links costs more than ten times as much.

import { consent, data, deny, grant, ref } from '../test/support/consents.js';
import { startFhirServer } from '../test/support/fhir-server.js';
import { fixturePolicy } from '../test/support/pep.js';
import { observation, patient } from '../test/support/records.js';
import { startSubject } from './rig.js';
import { row, table } from './table.js';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const observations = (count) => times(count, (index) => observation(`o${index}`, 'p0'));
const batchOf = (count) => ({
  resourceType: 'Bundle',
  type: 'batch',
  entry: times(count, () => ({ request: { method: 'GET', url: 'Observation/o0' } })),
});

/** Each gives the smaller size, and for a size the records and the requests. */
const CASES = {
  'Entries of a batch': [200, (size) => ({ records: observations(1), requests: [['', batchOf(size)]] })],
  'Entries of an answer': [
    500,
    (size) => ({ records: observations(size), requests: [[`/Observation?patient=p0&_count=${size}`]] }),
  ],
  'Consents of the patient, on a page of 50': [
    40,
    (size) => ({
      records: [
        ...observations(50),
        ...times(size, (index) => consent(`c${index}`, 'p0', deny(data('instance', `Observation/o${index * 10}`)))),
      ],
      requests: [['/Observation?patient=p0&_count=50']],
    }),
  ],
  'Links of a handover, each read once': [
    50,
    (size) => {
      const keys = times(size, (index) => `Observation/o${index}`);
      const composition = {
        resourceType: 'Composition',
        id: 'c',
        subject: ref('Patient/p0'),
        section: [{ entry: keys.map((key) => ref(key)) }],
      };
      const holder = [{ identifier: { system: 'http://fhir.nl/fhir/NamingSystem/ura', value: '10000000' } }];
      return {
        scope: 'eoverdracht_sender',
        records: [
          ...observations(size),
          composition,
          { ...grant('g', 'p0', 'eoverdracht', ['Composition/c']), organization: holder },
        ],
        requests: keys.map((key) => [`/${key}`]),
      };
    },
  ],
};

async function costOf({ records, requests, scope = 'allow_all' }) {
  const fhir = await startFhirServer([patient('p0', '999000000'), ...records]);
  const policies = [fixturePolicy('allow_all'), { use: 'eoverdracht_sender' }];
  const { url, usage, stop } = await startSubject('whole', {
    policies,
    fhir: { url: fhir.url },
    restrictions: { consents: true },
  });
  const headers = { authorization: `Bearer ${scope}.0`, 'content-type': 'application/fhir+json' };
  const runs = [];
  // The last five runs count. The others warm the process up.
  for (const end = performance.now() + 4000; runs.length < 7 || performance.now() < end; ) {
    const before = (await usage()).cpu;
    fhir.requests.length = 0;
    for (const [path, body] of requests) {
      const response = await fetch(`${url}/fhir${path}`, {
        method: body ? 'POST' : 'GET',
        headers,
        body: JSON.stringify(body),
      });
      const text = await response.text();
      if (response.status !== 200 || text.includes('OperationOutcome')) throw new Error(text.slice(0, 500));
    }
    runs.push(((await usage()).cpu - before) / 1000);
  }
  await stop();
  fhir.stop();
  return { ms: runs.slice(-5).sort((a, b) => a - b)[2], calls: fhir.requests.length };
}

export async function growth() {
  table('With restrictions on', 'Size', 'CPU ms', 'Calls to the FHIR server', 'Ten times: CPU ms', 'Calls', '× CPU');
  for (const [name, [size, make]] of Object.entries(CASES)) {
    const [small, large] = [await costOf(make(size)), await costOf(make(size * 10))];
    row(name, `${size}`, small.ms, `${small.calls}`, large.ms, `${large.calls}`, large.ms / small.ms);
  }
}
