import assert from 'node:assert/strict';
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import http, { type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { json, text } from 'node:stream/consumers';
import type { TestContext } from 'node:test';
import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT } from 'jose';
import { Authenticator } from '../../src/auth/authenticate.js';
import { listenerTls } from '../../src/auth/listener-tls.js';
import type { HolderConfig, IssuerConfig, ProcessConfig } from '../../src/config/schema.js';
import type { Caller } from '../../src/policy/caller.js';
import { MemoryStore } from '../../src/store/memory.js';
import { stop } from './servers.js';

const ORIGIN = 'https://fhir.example';
export const BASE = `${ORIGIN}/fhir`;
export const ISSUER = 'https://auth.example';

export const now = () => Math.floor(Date.now() / 1000);
export const bearer = (token: string) => ({ authorization: `Bearer ${token}` });
export const hash = (token: string) => createHash('sha256').update(token).digest('base64url');

/** Stops the clock, and gives a function that moves it on by some seconds. */
export function stopClock(t: TestContext) {
  t.mock.timers.enable({ apis: ['Date'], now: now() * 1000 });
  return (seconds: number) => t.mock.timers.tick(seconds * 1000);
}

/** A key that signs access tokens as an issuer, and DPoP proofs as a client. */
export async function newKey(alg = 'ES256') {
  const { publicKey, privateKey } = await generateKeyPair(alg, { extractable: true });
  const jwk = { ...(await exportJWK(publicKey)), alg, kid: randomUUID() };
  const sign = (claims: object, header: object) =>
    new SignJWT({ ...claims }).setProtectedHeader({ alg, ...header }).sign(privateKey);
  return {
    jwk,
    privateJwk: await exportJWK(privateKey),
    jkt: await calculateJwkThumbprint(jwk),
    token: (claims = {}, header = {}) =>
      sign({ iss: ISSUER, aud: BASE, exp: now() + 3600, jti: randomUUID(), ...claims }, { kid: jwk.kid, ...header }),
    proof: (token: string, claims = {}, header = {}) =>
      sign(
        { htm: 'GET', htu: `${BASE}/Patient`, ath: hash(token), iat: now(), jti: randomUUID(), ...claims },
        { typ: 'dpop+jwt', jwk, ...header },
      ),
  };
}

/** An issuer's endpoint that records its calls. What `answer` returns is sent as JSON; undefined sends nothing. */
export async function startEndpoint(t: TestContext, answer: (response: ServerResponse, body: string) => unknown) {
  const calls: { headers: IncomingMessage['headers']; body: string }[] = [];
  const server = http.createServer(async (request, response) => {
    const body = await text(request);
    calls.push({ headers: request.headers, body });
    const value = answer(response, body);
    if (value !== undefined) response.end(JSON.stringify(value));
  });
  return { url: `http://127.0.0.1:${await listen(t, server)}/endpoint`, calls };
}

export interface Outcome {
  status: number;
  challenge?: string;
  caller?: Caller;
  code?: string;
  reason?: string;
}

/** The authentication stage alone behind a listener, so that a test sees the caller or the private reason. */
export async function startGate(t: TestContext, issuers: Partial<IssuerConfig>[], config: Partial<ProcessConfig> = {}) {
  const defaults = { issuer: ISSUER, cache_seconds: 10, timeout_seconds: 5, require_binding: false, claims: {} };
  const holder = { public_url: BASE, issuers: issuers.map((issuer) => ({ ...defaults, ...issuer })) } as HolderConfig;
  const store = new MemoryStore();
  let authenticator = new Authenticator(holder, config.client_certificates, store);
  const tls = listenerTls(config as ProcessConfig);
  const server = tls ? https.createServer(tls) : http.createServer();
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    authenticator.authenticate(request, ORIGIN + request.url?.split('?')[0]).then(
      (caller) => response.end(JSON.stringify({ caller })),
      ({ status = 500, code, notes }) =>
        response.writeHead(status, notes?.headers).end(JSON.stringify({ code, reason: notes?.reason })),
    );
  });
  const port = await listen(t, server);
  return {
    store,
    probe: () => Promise.all(authenticator.probes().map((probe) => probe.run())),
    reload(next: Partial<ProcessConfig>) {
      authenticator = new Authenticator(holder, next.client_certificates, store);
      if (server instanceof https.Server) server.setSecureContext(listenerTls(next as ProcessConfig) ?? {});
    },
    async ask(headers: Record<string, string | string[]>, options: https.RequestOptions = {}): Promise<Outcome> {
      const target = { host: '127.0.0.1', port, path: '/fhir/Patient?active=true', headers, ...options };
      const [response] = await once((tls ? https : http).request(target).end(), 'response');
      const body = (await json(response)) as object;
      return { status: response.statusCode, challenge: response.headers['www-authenticate'], ...body };
    },
  };
}

/** A gate that trusts the JWTs of `key`. */
export async function startJwtGate(t: TestContext, issuer: Partial<IssuerConfig> = {}, config = {}) {
  const key = await newKey();
  const keys: object[] = [key.jwk];
  const jwks = await startEndpoint(t, () => ({ keys }));
  return { ...(await startGate(t, [{ jwks_url: jwks.url, ...issuer }], config)), key, keys, jwks };
}

export function assertAccepted(outcome: Outcome) {
  assert.equal(outcome.status, 200, outcome.reason);
}

export function assertRefused(outcome: Outcome, code: string, reason: RegExp) {
  assert.equal(outcome.code, code, `${reason}: ${outcome.reason}`);
  assert.match(outcome.reason ?? '', reason);
  assert.equal(outcome.challenge !== undefined, outcome.status === 401);
}

async function listen(t: TestContext, server: Server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => stop(server));
  return (server.address() as AddressInfo).port;
}
