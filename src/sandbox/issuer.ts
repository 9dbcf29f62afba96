import { randomUUID } from 'node:crypto';
import type { RequestListener } from 'node:http';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { LRUCache } from 'lru-cache';
import { json, listenerOf, text } from './listener.js';

type Claims = Readonly<Record<string, unknown>>;

export interface Issuer {
  /** Serves paths that end in `/jwks.json`, `/introspect` and `/token`. */
  readonly listener: RequestListener;
  /** A JWT. `iss`, `iat` and `exp` are filled in unless given; given as undefined, they are left out. */
  sign(claims: Claims): Promise<string>;
  /** A token that only introspection can read, filled in likewise. */
  opaque(claims: Claims): string;
}

/** The audience of every token from `/token`, so that a holder with a real audience accepts none. */
export const SANDBOX_AUDIENCE = 'fhir-pep-sandbox';

/** A fictional doctor at a fictional hospital. */
export const DOCTOR = {
  client_id: 'sandbox-client',
  scope: 'pzp_gf',
  subject_id: '900000001',
  subject_role: '01.015',
  subject_organization_id: '00000020',
  subject_organization: 'Proefziekenhuis',
  subject_facility_type: 'V6',
};

const CHANGEABLE = [...Object.keys(DOCTOR), 'subject_name', 'purpose_of_use', 'patient_bsn'];
const LIFETIME_SECONDS = 3600;
const now = (): number => Math.floor(Date.now() / 1000);

/** A token issuer that asks for no credentials. Its key lives in memory only, so its tokens die with it. */
export async function createIssuer(issuerUrl: string, scope = DOCTOR.scope): Promise<Issuer> {
  const header = { alg: 'ES256', kid: randomUUID() };
  const { publicKey, privateKey } = await generateKeyPair(header.alg);
  const jwks = { keys: [{ ...(await exportJWK(publicKey)), ...header, use: 'sig' }] };
  const issued = new LRUCache<string, Claims>({ max: 10_000 });

  const filled = (claims: Claims): Claims => ({ iss: issuerUrl, iat: now(), exp: now() + LIFETIME_SECONDS, ...claims });
  const sign = (claims: Claims): Promise<string> =>
    new SignJWT(filled(claims)).setProtectedHeader({ ...header, typ: 'at+jwt' }).sign(privateKey);
  const opaque = (claims: Claims): string => {
    const token = randomUUID();
    issued.set(token, filled(claims));
    return token;
  };
  const introspect = (token: string): Claims => {
    const claims = issued.get(token);
    return !claims || Number(claims.exp) <= now() ? { active: false } : { active: true, ...claims };
  };

  const listener = listenerOf(async ({ pathname, searchParams }, body) => {
    const form = new URLSearchParams(body);
    if (pathname.endsWith('/jwks.json')) return json(200, jwks);
    if (pathname.endsWith('/introspect')) return json(200, introspect(form.get('token') ?? ''));
    if (!pathname.endsWith('/token')) return text(404, 'The issuer serves /jwks.json, /introspect and /token.');
    const changes = Object.fromEntries([...searchParams, ...form]);
    if (Object.keys(changes).some((name) => !CHANGEABLE.includes(name))) {
      return text(400, `The claims that can be changed are ${CHANGEABLE.join(', ')}.`);
    }
    // The bare token, so that a shell needs no JSON parser.
    return text(200, await sign({ ...DOCTOR, scope, ...changes, aud: SANDBOX_AUDIENCE }));
  });
  return { listener, sign, opaque };
}
