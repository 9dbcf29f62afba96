// A real Nuts node on loopback that plays both sides: it requests access tokens and issues them.

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { stringify } from 'yaml';
import { answers, freePort, startServer, temporaryFolder } from './server.js';
import { tool } from './tools.js';

const DEFAULT_CLAIMS = {
  user_id: '000012345',
  user_role: '01.015',
  organization_ura: '00000020',
  organization_name: 'Ziekenhuis Oost',
  organization_facility_type: 'V4',
};

const CREDENTIAL_TYPE = 'RequesterCredential';
const REQUESTER = 'requester';
const TENANTS = ['holder', 'other'] as const;

export type Tenant = (typeof TENANTS)[number];
type Claims = Record<string, string>;

/** Introspection of each token yields `scope` and `claims`, which add to or replace the five default ones. */
export async function startNuts(options: { scope: string; claims?: Claims }) {
  const { scope } = options;
  const claims = { ...DEFAULT_CLAIMS, ...options.claims };
  const { publicUrl, internalUrl, stop } = await startNode({ [scope]: { organization: definition(claims) } });
  const issuerOf = (tenant: Tenant) => `${publicUrl}/oauth2/${tenant}`;
  const dpopKeys = new Map<string, string>();

  for (const subject of [REQUESTER, ...TENANTS]) await post(`${internalUrl}/vdr/v2/subject`, { subject });

  return {
    issuer: issuerOf('holder'),
    introspectionUrl: `${internalUrl}/auth/v2/accesstoken/introspect`,
    stop,

    /** A new access token. One from the tenant `other` is active too, but its `iss` is not `issuer`. */
    async requestToken({ type, tenant = 'holder' }: { type: 'DPoP' | 'Bearer'; tenant?: Tenant }): Promise<string> {
      const answer = await post(`${internalUrl}/auth/v2/${REQUESTER}/request-service-access-token`, {
        authorization_server: issuerOf(tenant),
        scope,
        token_type: type,
        credentials: [selfAttested(claims)],
      });
      if (type === 'DPoP') dpopKeys.set(answer.access_token, answer.dpop_kid);
      return answer.access_token;
    },

    /** The value of the `DPoP` header for one request. */
    async proof(token: string, method: string, url: string): Promise<string> {
      const kid = dpopKeys.get(token);
      assert.ok(kid, 'not a DPoP token of this node');
      const answer = await post(`${internalUrl}/auth/v2/dpop/${encodeURIComponent(kid)}`, {
        htm: method,
        htu: url,
        token,
      });
      return answer.dpop;
    },
  };
}

async function startNode(policy: object) {
  const folder = temporaryFolder('nuts');
  const [publicPort, internalPort, natsPort] = await Promise.all([freePort(), freePort(), freePort()]);
  const publicUrl = `http://localhost:${publicPort}`;
  // The defaults listen on every interface and download a deny list.
  const settings = {
    url: publicUrl,
    strictmode: false,
    internalratelimiter: false,
    datadir: join(folder, 'data'),
    didmethods: ['web'],
    http: { public: { address: `127.0.0.1:${publicPort}` }, internal: { address: `127.0.0.1:${internalPort}` } },
    events: { nats: { hostname: '127.0.0.1', port: natsPort } },
    network: { grpcaddr: '' },
    pki: { denylist: { url: '' } },
    goldenhammer: { enabled: false },
    auth: { contractvalidators: ['dummy'], irma: { autoupdateschemas: false } },
    crypto: { storage: 'fs' },
    policy: { directory: join(folder, 'policy') },
  };
  mkdirSync(settings.policy.directory);
  writeFileSync(join(settings.policy.directory, 'policy.json'), JSON.stringify(policy));

  // Other NUTS_ variables would override the file, so nothing is inherited.
  const env = { NUTS_CONFIGFILE: join(folder, 'nuts.yaml') };
  writeFileSync(env.NUTS_CONFIGFILE, stringify(settings));
  const command = tool('nuts-node');
  const { stdout, stderr } = await promisify(execFile)(command, ['config'], { cwd: folder, env });
  assertSettingsRead(settings, (stdout + stderr).split('\n'));

  const internal = `http://127.0.0.1:${internalPort}`;
  const stop = await startServer({
    command,
    args: ['server'],
    folder,
    env,
    isReady: () => answers(`${internal}/status`),
  });
  return { publicUrl, internalUrl: `${internal}/internal`, stop };
}

/** `nuts-node config` prints one `dotted.key -> value` line per setting. */
function assertSettingsRead(settings: object, lines: string[], prefix = '') {
  for (const [key, value] of Object.entries(settings)) {
    if (typeof value === 'object' && !Array.isArray(value)) {
      assertSettingsRead(value, lines, `${prefix}${key}.`);
    } else {
      const line = `${prefix}${key} -> ${Array.isArray(value) ? `[${value.join(' ')}]` : value}`;
      assert.ok(lines.includes(line), `the Nuts node did not read its configuration: expected "${line}"`);
    }
  }
}

/** A Presentation Definition: each field with an `id` becomes a claim of the token. */
function definition(claims: Claims) {
  const fields = Object.keys(claims).map((id) => ({
    id,
    path: [`$.credentialSubject[0].${id}`, `$.credentialSubject.${id}`],
    filter: { type: 'string' },
  }));
  const isRequester = { path: ['$.type'], filter: { type: 'string', const: CREDENTIAL_TYPE } };
  return {
    id: 'requester',
    format: {
      ldp_vc: { proof_type: ['JsonWebSignature2020'] },
      jwt_vc: { alg: ['ES256'] },
      jwt_vp: { alg: ['ES256'] },
    },
    input_descriptors: [{ id: 'requester', constraints: { fields: [isRequester, ...fields] } }],
  };
}

function selfAttested(claims: Claims) {
  return {
    '@context': ['https://www.w3.org/2018/credentials/v1'],
    type: ['VerifiableCredential', CREDENTIAL_TYPE],
    credentialSubject: claims,
  };
}

async function post(url: string, body: object) {
  const response = await fetch(url, {
    method: 'POST',
    // Without no-cache the node hands out the same token again.
    headers: { 'content-type': 'application/json', 'cache-control': 'no-cache' },
    body: JSON.stringify(body),
  });
  const text = await response.text();
  if (!response.ok) throw new Error(`the Nuts node answered ${response.status} at ${url}: ${text}`);
  return JSON.parse(text);
}
