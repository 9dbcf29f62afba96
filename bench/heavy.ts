// Ordinary requests beside each heavy input that stays within the default limits.

import { readdirSync, statSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { fixturePolicy } from '../test/support/pep.js';
import { findDirectives } from '../test/support/records.js';
import { load, percentile } from './load.js';
import { search, startSubject } from './rig.js';
import { row, table } from './table.js';

const batch = (count, url) =>
  JSON.stringify({
    resourceType: 'Bundle',
    type: 'batch',
    entry: Array(count).fill({ request: { method: 'GET', url } }),
  });
const xmlEntry = '<entry><request><method value="GET"/><url value="Observation"/></request></entry>';
const manyParams = Array.from({ length: 190 }, (_, index) => `a${index}=1`).join('&');

/** Each with the number that are sent at once. */
const INPUTS = {
  'Nothing heavy': [0, () => ({})],
  'A 40 MB XML answer': [
    1,
    () => ({ path: `${findDirectives('p0')}&_count=35000`, format: 'xml', scope: 'allow_all' }),
  ],
  'A gzipped 60 MB XML batch, from a token that is qualified for nothing': [
    1,
    () => ({
      format: 'xml',
      scope: 'other',
      body: `<Bundle xmlns="http://hl7.org/fhir"><type value="batch"/>${xmlEntry.repeat(750_000)}</Bundle>`,
    }),
  ],
  'A batch of 10,000 entries with 190 parameters each, all refused': [
    1,
    () => ({ body: batch(10_000, `Observation?patient=p0&${manyParams}`) }),
  ],
  'A policy that does not end in time': [1, () => ({ path: '/Observation?patient=p0&code=allow', scope: 'slow' })],
  'Thirty small gzipped bodies that each hold three million values': [
    30,
    () => ({
      path: '/Observation',
      scope: 'allow_all',
      body: `{"resourceType":"Observation","subject":{"reference":"Patient/p0"},"a":[${'1,'.repeat(2_999_900)}1]}`,
    }),
  ],
  'A gzipped batch of 4,200 URLs of 8 KB': [
    1,
    () => ({ body: batch(4200, `Observation?patient=p0&code=${'x'.repeat(8000)}`) }),
  ],
  'An 8 KB URL without a token': [1, () => ({ path: `/Observation?code=${'x'.repeat(8000)}`, scope: '' })],
};

/** Gives the status, and keeps nothing of the answer. */
function send(url, { path = '', format = 'json', scope = 'pzp_gf', body = undefined }) {
  const type = `application/fhir+${format}`;
  const headers = {
    accept: type,
    ...(scope && { authorization: `Bearer ${scope}.1` }),
    ...(body && { 'content-type': type, 'content-encoding': 'gzip' }),
  };
  return new Promise((resolve, reject) => {
    const receive = (response) => response.resume().on('end', () => resolve(response.statusCode));
    http
      .request(`${url}/fhir${path}`, { method: body ? 'POST' : 'GET', headers }, receive)
      .on('error', reject)
      .end(body);
  });
}

export async function besideHeavyInput() {
  table('Beside', 'Its status', 'Its seconds', 'Its log, KB each', 'Others: p99 ms', 'Slowest ms', 'Peak MiB');
  for (const [name, [atOnce, make]] of Object.entries(INPUTS)) {
    const policies = [{ use: 'pzp_gf' }, fixturePolicy('allow_all'), fixturePolicy('slow')];
    const { url, folder, measure, usage, stop } = await startSubject('whole', { policies });
    const input = make();
    const request = { ...input, body: input.body && gzipSync(input.body) };
    const logBytes = () =>
      readdirSync(join(folder, 'audit')).reduce((sum, file) => sum + statSync(join(folder, 'audit', file)).size, 0);
    const sendAll = () => Promise.all(Array.from({ length: atOnce }, () => send(url, request)));
    await measure(() => search(), { count: 3000 });

    // Once alone, for its own figures. The mock server then has its answer ready, too.
    const [before, started] = [logBytes(), performance.now()];
    const statuses = new Set(await sendAll());
    const [seconds, kilobytes] = [(performance.now() - started) / 1000, (logBytes() - before) / 1000 / (atOnce || 1)];

    // And then without a break for five seconds or more.
    let isDone = false;
    const others = load(url, () => search(), { count: 1e6, connections: 4, pauseMs: 2, until: () => isDone });
    const end = performance.now() + 5000;
    while (performance.now() < end) await Promise.all([sendAll(), new Promise((resolve) => setTimeout(resolve, 10))]);
    isDone = true;
    const { latencies } = await others;
    row(
      name,
      [...statuses].sort().join(', '),
      seconds,
      kilobytes,
      percentile(latencies, 0.99),
      percentile(latencies, 1),
      (await usage()).peak,
    );
    await stop();
  }
}
