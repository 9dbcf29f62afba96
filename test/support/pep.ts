import assert from 'node:assert/strict';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import supertest from 'supertest';
import { stringify } from 'yaml';
import { CAPABILITY, shippedPolicies } from '../../src/config/shipped.js';
import { log } from '../../src/log.js';
import { createIssuer, DOCTOR } from '../../src/sandbox/issuer.js';
import { createMitz } from '../../src/sandbox/mitz.js';
import { startService } from '../../src/service.js';
import { startFhirServer } from './fhir-server.js';
import { B, RECORDS } from './records.js';
import { listen } from './servers.js';

log.level = process.env.LOG_LEVEL ?? 'silent';

export const PUBLIC_URL = 'https://fhir.de-linde.example/fhir';
export const ISSUER = 'https://auth.example';
export const HOLDER_URA = '00000666';

/** A holder's entry for a compiled policy in test/fixtures/policies. */
export const fixturePolicy = (name, more = {}) => ({
  path: fileURLToPath(new URL(`../fixtures/policies/${name}/bundle.tar.gz`, import.meta.url)),
  name,
  ...more,
});

export const LAB2ZORG = fileURLToPath(new URL('../../config/examples/lab2zorg.json', import.meta.url));

/** A holder's entries for all shipped policies. */
export const allShipped = () =>
  shippedPolicies().map((use) => (use === CAPABILITY ? { use, capability_statements: [LAB2ZORG] } : { use }));

/** `allow if input.context.mitz_consent`, with includes permitted. */
export const LOOSEST = fixturePolicy('loosest', { permit_params: ['_include', '_revinclude'] });

/**
 * Writes a configuration around a recording FHIR server, issuer and Mitz, without starting the proxy.
 * `holder` and `process` replace top-level keys of the two YAML files (`holder.fhir` and `holder.mitz` are merged); as
 * functions they get `{ fhir, issuer, mitz }`. `files` are written beside them. `records` fill the FHIR server.
 * Mitz permits everyone but B until `mitz.decide` is replaced; `issuer.respond` and `mitz.respond` take over a server.
 */
export async function preparePep({ holder = {}, process: processKeys = {}, files = {}, records = RECORDS } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'fhir-pep-'));
  const fhir = await startFhirServer(records);
  const standIn = await createIssuer(ISSUER);
  const issuerServer = await listen((request, response) => {
    issuer.requests.push(request.url);
    (issuer.respond ?? standIn.listener)(request, response);
  });
  const issuer = { ...issuerServer, ...standIn, requests: [], respond: undefined };
  const mitzListener = createMitz((question) => {
    mitz.questions.push(question);
    return mitz.decide(question);
  });
  const mitzServer = await listen((request, response) => (mitz.respond ?? mitzListener)(request, response));
  const mitz = {
    ...mitzServer,
    questions: [],
    respond: undefined,
    decide: ({ bsn }) => (bsn === B.bsn ? 'Deny' : 'Permit'),
  };

  const resolve = (keys) => (typeof keys === 'function' ? keys({ fhir, issuer, mitz }) : keys);
  const holderFile = (keys) => ({
    ura: HOLDER_URA,
    facility_type: 'Z3',
    public_url: PUBLIC_URL,
    issuers: [{ issuer: ISSUER, audience: PUBLIC_URL, jwks_url: `${issuer.url}/jwks.json` }],
    policies: [{ use: 'pzp_gf' }],
    ...keys,
    fhir: { url: fhir.url, ...keys.fhir },
    mitz: { url: `${mitz.url}/mitz`, ...keys.mitz },
  });
  const write = (name, content) => {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(
      join(folder, name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : stringify(content),
    );
  };
  const writeHolder = (keys, name = 'holder') => write(`holders/${name}.yaml`, holderFile(resolve(keys)));
  writeHolder(holder);
  write('pep.yaml', {
    listen: '127.0.0.1:0',
    admin: { listen: '127.0.0.1:0' },
    audit: { directory: 'audit' },
    holders: ['holders'],
    ...resolve(processKeys),
  });
  for (const [name, content] of Object.entries(files)) write(name, content);

  const claims = (changes = {}) => ({ ...DOCTOR, aud: PUBLIC_URL, scope: 'pzp_gf loosest allow_all', ...changes });
  return {
    folder,
    config: join(folder, 'pep.yaml'),
    fhir,
    issuer,
    mitz,
    write,
    writeHolder,
    claims,
    /** A JWT for a doctor. A claim given as undefined is left out. */
    token: (changes = {}) => issuer.sign(claims(changes)),
    /** The audit log's records of requests. */
    records: (event = 'request') =>
      readdirSync(join(folder, 'audit'))
        .filter((name) => name.endsWith('.jsonl'))
        .flatMap((name) =>
          readFileSync(join(folder, 'audit', name), 'utf8')
            .split('\n')
            .filter(Boolean),
        )
        .map((line) => JSON.parse(line))
        .filter((record) => record.event === event),
    /** Forgets what the servers saw, and undoes `respond`. */
    reset: () => {
      for (const seen of [fhir.requests, issuer.requests, mitz.questions]) seen.length = 0;
      for (const server of [fhir, issuer, mitz]) server.respond = undefined;
    },
    stop: async () => {
      for (const server of [fhir, issuer, mitz]) server.stop();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

/** `preparePep`, and the real proxy in this process. */
export async function startPep(options = {}) {
  const prepared = await preparePep(options);
  const service = await startService(prepared.config).catch(async (error) => {
    await prepared.stop();
    throw error;
  });
  const doctor = await prepared.token();

  /**
   * `path` is below the base, or a public URL. `token: null` sends none. An object or list as `body` goes as FHIR JSON.
   * The response has `bytes`, `text` and, for JSON, `body`.
   */
  const send = async (method, path, { token = doctor, headers = {}, body = undefined, ca = undefined } = {}) => {
    const target = path.startsWith('http') ? path.replace(/^https?:\/\/[^/]+/, '') : `/fhir${path}`;
    const request = supertest(service.url)
      [method.toLowerCase()](target)
      .responseType('blob')
      .serialize((raw) => raw);
    if (ca) request.ca(ca);
    if (token) request.set('Authorization', `Bearer ${token}`);
    if (body !== undefined) request.set('Content-Type', 'application/fhir+json');
    request.set(headers);
    const response = await request.send(
      typeof body === 'object' && !Buffer.isBuffer(body) ? JSON.stringify(body) : body,
    );
    const bytes = Buffer.isBuffer(response.body) ? response.body : Buffer.alloc(0);
    const text = bytes.toString();
    const isJson = text && /fhir\+json/.test(response.headers['content-type']);
    return {
      status: response.status,
      headers: response.headers,
      bytes,
      text,
      body: isJson ? JSON.parse(text) : undefined,
    };
  };
  return {
    ...prepared,
    service,
    url: service.url,
    adminUrl: service.adminUrl,
    send,
    get: (path, options = {}) => send('GET', path, options),
    recordOf: (response) => prepared.records().find((record) => record.request_id === response.headers['x-request-id']),
    stop: async () => {
      await service.stop();
      await prepared.stop();
    },
  };
}

/** Asserts the status and the stable code of a JSON refusal. */
export function assertRefused(response, status, code) {
  assert.deepEqual(
    [response.status, response.body?.issue?.[0]?.details?.coding?.[0]?.code],
    [status, code],
    response.text,
  );
}

/** `Type/id` of each resource in a JSON Bundle. */
export const entriesOf = (bundle) =>
  (bundle.entry ?? []).map(({ resource }) => [resource.resourceType, resource.id].filter(Boolean).join('/'));
