import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { fixturePolicy } from '../test/support/pep.js';
import { findDirectives } from '../test/support/records.js';
import { load } from './load.js';
import { ISSUER } from './workload.js';

export const JWT_ISSUER = 'https://auth.example';
export const publicUrl = (holder = 0) => `https://fhir.example/${holder ? `holder-${holder}` : 'fhir'}`;

async function start(file, args, execArgv) {
  const child = fork(join(import.meta.dirname, file), args, { execArgv, env: { ...process.env, LOG_LEVEL: 'error' } });
  const [url] = await once(child, 'message');
  return { child, url };
}

export const mocks = await start('mocks.ts', [], process.execArgv);

/** The PZP search. With the scope `allow_all` it needs no Mitz. */
export function search({
  scope = 'pzp_gf',
  user = 0,
  patient = 'p0',
  holder = 0,
  more = '',
  authorization = `Bearer ${scope}.${user}`,
  accept = 'json',
} = {}) {
  const path = new URL(publicUrl(holder)).pathname + findDirectives(patient).replaceAll('|', '%7C') + more;
  return `GET ${path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAccept: application/fhir+${accept}\r\nAuthorization: ${authorization}\r\n\r\n`;
}

/** Starts a fresh process of `kind` (see subject.mjs) with default settings. */
export async function startSubject(
  kind,
  {
    holders = 1,
    policies = [{ use: 'pzp_gf' }, fixturePolicy('allow_all')],
    fhir = {},
    issuer = {},
    restrictions = undefined,
  },
) {
  const folder = mkdtempSync(join(tmpdir(), 'fhir-pep-bench-'));
  mkdirSync(join(folder, 'holders'));
  for (let index = 0; index < holders; index++) {
    const issuers = [
      { issuer: ISSUER, introspection_url: `${mocks.url}/introspect`, ...issuer },
      { issuer: JWT_ISSUER, jwks_url: `${mocks.url}/jwks.json` },
    ];
    const holder = {
      ura: `${10_000_000 + index}`,
      facility_type: 'Z3',
      public_url: publicUrl(index),
      fhir: { url: `${mocks.url}/fhir`, ...fhir },
      issuers,
      mitz: { url: `${mocks.url}/mitz` },
      policies,
      restrictions,
    };
    writeFileSync(join(folder, `holders/${index}.yaml`), stringify(holder));
  }
  writeFileSync(
    join(folder, 'pep.yaml'),
    stringify({ listen: '127.0.0.1:0', audit: { directory: 'audit' }, holders: ['holders'] }),
  );
  const started = performance.now();
  const { child, url } = await start(
    'subject.mjs',
    [kind, join(folder, 'pep.yaml'), mocks.url],
    process.env.BENCH_NODE_FLAGS?.split(' ') ?? [],
  );
  const startMs = performance.now() - started;
  const usage = async () => child.send('usage') && (await once(child, 'message'))[0];
  /** CPU µs per request, with the load's own figures. */
  const measure = async (requestAt, options) => {
    const before = await usage();
    const figures = await load(url, requestAt, options);
    const after = await usage();
    return { ...figures, ...after, micros: (after.cpu - before.cpu) / options.count };
  };
  const stop = async () => {
    child.disconnect();
    await once(child, 'exit');
    rmSync(folder, { recursive: true, force: true });
  };
  return { url, folder, startMs, usage, measure, stop };
}
