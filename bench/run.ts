// `npm run bench [section…]` prints the tables of docs/performance.md.

import { createHash, randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT } from 'jose';
import { loadPolicies } from '../src/config/policies.js';
import { parseRequest } from '../src/fhir/parse.js';
import { guideInput } from '../src/policy/input.js';
import { DOCTOR } from '../src/sandbox/issuer.js';
import { findDirectives } from '../test/support/records.js';
import { load, percentile } from './load.js';
import { JWT_ISSUER, mocks, publicUrl, search, withSubject } from './rig.js';
import { consents } from './workload.js';

const COUNT = Number(process.env.BENCH_REQUESTS ?? 10_000);
const ROUNDS = 3;
const SHIPPED = readdirSync(new URL('../policies', import.meta.url))
  .filter((name) => name !== 'lib')
  .map((use) => ({ use }));

const row = (...cells) =>
  console.log(
    `| ${cells.map((cell) => (typeof cell === 'number' ? cell.toFixed(cell < 10 ? 1 : 0) : cell)).join(' | ')} |`,
  );
const table = (...names) => console.log(`\n| ${names.join(' | ')} |\n|${'---|'.repeat(names.length)}`);
const always = (request) => () => request;
const median = (results, key) =>
  percentile(
    results.map((result) => result[key]),
    0.5,
  );

/** The median of three rounds, after one to warm up. */
const steady = (kind, requestAt, settings = {}, warmUp = COUNT) =>
  withSubject(kind, settings, async ({ measure }) => {
    let sent = 0;
    const run = (count) => measure(() => requestAt(sent++), { count });
    await run(warmUp);
    const results = [];
    for (let round = 0; round < ROUNDS; round++) results.push(await run(COUNT));
    return { micros: median(results, 'micros'), perSecond: median(results, 'perSecond'), peak: results.at(-1).peak };
  });

async function rungs(list) {
  table('', 'CPU µs a request', '× relay', 'Requests a second', 'Peak MiB');
  let relay;
  for (const [name, ...setting] of [['Bare `node:http` relay', 'relay', always(search())], ...list]) {
    const { micros, perSecond, peak } = await steady(...setting);
    relay ??= micros;
    row(name, micros, micros / relay, perSecond, peak);
  }
}

const noMitz = always(search({ scope: 'allow_all' }));
const sections = {
  async headline() {
    await rungs([
      ['Without Mitz', 'whole', noMitz],
      ['With Mitz', 'whole', always(search())],
    ]);
  },

  async ladder() {
    await rungs([
      ['Express with http-proxy, as they come', 'express', noMitz],
      ['Our listener and forwarding', 'forward', noMitz],
      ['+ token', 'token', noMitz],
      ['+ parse and rebuild', 'parse', noMitz],
      ['+ patient and policy', 'decide', noMitz],
      ['+ response check', 'check', noMitz],
      ['+ metrics and synced log: all, without Mitz', 'whole', noMitz],
      ['+ Mitz: all', 'whole', always(search())],
      ['All, with the log switched off', 'unlogged', always(search())],
    ]);
    await load(mocks.url, always(search()), { count: COUNT });
    row('Direct to the mock server', '', '', (await load(mocks.url, always(search()), { count: COUNT })).perSecond, '');
  },

  async variants() {
    const { publicKey, privateKey } = await generateKeyPair('ES256');
    const jwk = await exportJWK(publicKey);
    mocks.child.send({ keys: [jwk] });
    const sign = (claims, header = {}) =>
      new SignJWT(claims)
        .setProtectedHeader({ alg: 'ES256', ...header })
        .setIssuedAt()
        .sign(privateKey);
    const jwt = await sign({ ...DOCTOR, iss: JWT_ISSUER, aud: publicUrl(), exp: Date.now() / 1000 + 3600 });
    const bound = `pzp_gf.0.${await calculateJwkThumbprint(jwk)}`;
    const proof = {
      htm: 'GET',
      htu: `${publicUrl()}/Consent`,
      ath: createHash('sha256').update(bound).digest('base64url'),
    };
    const proofs = await Promise.all(
      Array.from({ length: COUNT * (ROUNDS + 1) }, () =>
        sign({ ...proof, jti: randomUUID() }, { typ: 'dpop+jwt', jwk }),
      ),
    );
    await rungs([
      [
        'DPoP, a new ES256 proof each time',
        'whole',
        (index) => search({ authorization: `DPoP ${bound}\r\nDPoP: ${proofs[index]}` }),
      ],
      ['JWT', 'whole', always(search({ authorization: `Bearer ${jwt}` }))],
      ['XML', 'whole', always(search({ accept: 'xml' }))],
    ]);
  },

  async scale() {
    const many = COUNT * 10;
    // At this rate the default lifetimes would end before a token or patient came round again.
    const lasting = { fhir: { lookup_cache_seconds: 600 }, issuer: { cache_seconds: 600 } };
    await rungs([
      ['One holder, token and patient', 'whole', always(search({ patient: 'p1' })), lasting],
      [
        '1,000 holders',
        'whole',
        (index) => search({ patient: 'p1', holder: index % 1000 }),
        { ...lasting, holders: 1000 },
      ],
      [
        `${many} tokens and patients`,
        'whole',
        (index) => search({ user: index % many, patient: `p${index % many}` }),
        lasting,
        many,
      ],
    ]);
    table('At rest', 'Ready after ms', 'Resident MiB');
    for (const [name, settings] of [
      ['One holder, `pzp_gf`', { policies: [{ use: 'pzp_gf' }] }],
      ['100 holders, all policies', { holders: 100, policies: SHIPPED }],
    ]) {
      await withSubject('whole', settings, async ({ startMs, usage }) => row(name, startMs, (await usage()).rss));
    }
  },

  async latency() {
    const light = { count: COUNT / 5, connections: 1, pauseMs: 2 };
    const figures = ({ latencies }) => [0.5, 0.99].map((share) => percentile(latencies, share));
    table('One request at a time', 'Median ms', 'p99 ms');
    row('Direct', ...figures(await load(mocks.url, always(search()), light)));
    await withSubject('whole', {}, async ({ measure }) => {
      await measure(always(search()), { count: COUNT });
      row("Through the proxy, Mitz's round trip included", ...figures(await measure(always(search()), light)));
    });
  },

  async sizes() {
    table('Answer', 'Bytes', 'CPU ms, all of the proxy', '`JSON.parse` ms', 'Ratio', 'Growth of peak memory, MiB');
    for (const [name, count] of [
      ['100 KB', 125],
      ['1 MB', 1250],
      ['10 MB', 12_500],
      ['50 MB', 62_500],
    ]) {
      const bytes = Buffer.from(JSON.stringify(consents(count, mocks.url)));
      const parses = Array.from({ length: 9 }, () => {
        const started = performance.now();
        JSON.parse(bytes.toString());
        return performance.now() - started;
      });
      const request = always(search({ scope: 'allow_all', more: `&_count=${count}` }));
      await withSubject('whole', {}, async ({ measure }) => {
        const before = await measure(noMitz, { count: COUNT / 10, connections: 1 });
        const { peak } = await measure(request, { count: 1, connections: 1 });
        const { micros } = await measure(request, { count: Math.max(5, Math.floor(50_000 / count)), connections: 1 });
        row(
          name,
          bytes.length,
          micros / 1000,
          percentile(parses, 0.5),
          micros / 1000 / percentile(parses, 0.5),
          peak - before.rss,
        );
      });
    }
  },

  async policies() {
    const entries = SHIPPED.map((entry) => ({ ...entry, mode: 'allow', input: 'gf', permit_params: [] }));
    const [policies] = await loadPolicies([{ file: '', config: { mitz: {}, policies: entries } }]);
    const request = parseRequest(
      { protocol: 'HTTP/1.1', method: 'GET', target: findDirectives('p0'), headers: {} },
      'R4',
      { url_bytes: 8192, parameters: 9 },
    );
    const input = guideInput(request, {
      holder: { ura: '1', facility_type: 'Z3' },
      subject: DOCTOR,
      patient: { id: 'p0', bsn: '999000000' },
    })(true, true);
    table('Policy, on the PZP search', 'Verdict', 'µs an evaluation, reasons included');
    for (const policy of policies) {
      const time = () => {
        const started = performance.now();
        for (let index = 0; index < 2000; index++) void policy.evaluate(input).reasons;
        return (performance.now() - started) / 2;
      };
      row(policy.name, policy.evaluate(input).allow ? 'allow' : 'deny', percentile([time(), time(), time()], 0.5));
    }
  },

  /** Needs a running HAPI with the published examples: see CONTRIBUTING.md. */
  async hapi() {
    const url = process.env.FHIR_PEP_HAPI_R4;
    if (!url) throw new Error('Set FHIR_PEP_HAPI_R4, or run this under test/e2e/harness/with-hapi.ts.');
    const patient = (await (await fetch(`${url}/Patient?identifier=111222333`)).json()).entry[0].resource.id;
    const options = { count: COUNT / 5, connections: 4 };
    table('Before real HAPI, 4 connections', 'Requests a second', 'Median ms', 'Proxy CPU µs a request');
    await withSubject('whole', { fhir: { url } }, async ({ measure }) => {
      await measure(always(search({ patient })), { ...options, count: COUNT });
      const { perSecond, latencies, micros } = await measure(always(search({ patient })), options);
      row('Through the proxy, with Mitz', perSecond, percentile(latencies, 0.5), micros);
    });
    // HAPI sends no Content-Length, so this takes an ordinary client.
    const latencies = [];
    const started = performance.now();
    const client = async () => {
      while (latencies.length < options.count) {
        const sent = performance.now();
        await (await fetch(url + findDirectives(patient).replaceAll('|', '%7C'))).arrayBuffer();
        latencies.push(performance.now() - sent);
      }
    };
    await Promise.all(Array.from({ length: options.connections }, client));
    row('Direct', latencies.length / ((performance.now() - started) / 1000), percentile(latencies, 0.5), '');
  },
};

const asked = process.argv.slice(2);
try {
  for (const name of asked.length > 0 ? asked : ['ladder', 'variants', 'latency', 'sizes', 'policies', 'scale']) {
    if (!Object.hasOwn(sections, name)) throw new Error(`The sections are ${Object.keys(sections).join(', ')}.`);
    await sections[name]();
  }
} finally {
  mocks.child.disconnect();
}
