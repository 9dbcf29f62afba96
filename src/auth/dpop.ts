import { type CryptoKey, calculateJwkThumbprint, EmbeddedJWK, type JWTHeaderParameters, jwtVerify } from 'jose';
import { LRUCache } from 'lru-cache';
import { Refusal } from '../refusal.js';
import type { Store } from '../store/store.js';
import { ALGORITHMS, CLOCK_SKEW_SECONDS, type Claims, joseReason, sha256 } from './common.js';

const MAX_AGE_SECONDS = 60;
/** A proof is remembered this much longer than it is fresh, for a replica whose clock is behind. */
const REPLICA_SKEW_SECONDS = 10;
const MAX_JTI_LENGTH = 256;
const OPTIONS = { typ: 'dpop+jwt', algorithms: ALGORITHMS, clockTolerance: CLOCK_SKEW_SECONDS };

/** Importing a key costs more than verifying with it, and a client signs many proofs with one key. */
const keys = new LRUCache<string, CryptoKey>({ max: 2000 });

/** What a proof must be about. */
export interface Expected {
  readonly method: string;
  readonly url: string;
  readonly tokenHash: string;
  readonly thumbprint: string;
}

/** Checks a DPoP proof (RFC 9449, 4.3) and uses it up. */
export async function verifyProof(proof: string, expected: Expected, store: Store): Promise<void> {
  const { htm, htu, ath, iat, jti } = await verifySignature(proof, expected.thumbprint);
  if (htm !== expected.method) throw invalidProof('Its htm is not the method of this request.');
  if (!isSameUrl(htu, expected.url)) throw invalidProof('Its htu is not the public URL of this request.');
  if (ath !== expected.tokenHash) throw invalidProof('Its ath is not the hash of this token.');
  const age = typeof iat === 'number' ? Date.now() / 1000 - iat : Number.POSITIVE_INFINITY;
  if (age > MAX_AGE_SECONDS || age < -CLOCK_SKEW_SECONDS) {
    throw invalidProof(`Its iat is not within the last ${MAX_AGE_SECONDS} seconds.`);
  }
  if (typeof jti !== 'string' || jti === '' || jti.length > MAX_JTI_LENGTH) {
    throw invalidProof(`Its jti is not a text of 1 to ${MAX_JTI_LENGTH} characters.`);
  }
  // Last, so that only the key's owner can fill the store; and per key, so that nobody uses up another's jti.
  const id = `dpop:${sha256(`${expected.thumbprint} ${jti}`)}`;
  if (!(await store.claim(id, MAX_AGE_SECONDS - age + REPLICA_SKEW_SECONDS))) throw invalidProof('It was used before.');
}

export function invalidProof(detail: string): Refusal {
  return new Refusal('proof_invalid', { detail, reason: detail });
}

async function verifySignature(proof: string, thumbprint: string): Promise<Claims> {
  try {
    return (await jwtVerify(proof, (header: JWTHeaderParameters) => keyOf(header, thumbprint), OPTIONS)).payload;
  } catch (error) {
    if (error instanceof Refusal) throw error;
    const detail = 'It is not a JWT of type dpop+jwt, signed with the public jwk in its header.';
    throw new Refusal('proof_invalid', { detail, reason: joseReason(error) });
  }
}

async function keyOf(header: JWTHeaderParameters, thumbprint: string): Promise<CryptoKey> {
  const id = sha256(JSON.stringify([thumbprint, header.alg, header.jwk]));
  let key = keys.get(id);
  if (key) return key;
  if ((await calculateJwkThumbprint(header.jwk ?? {})) !== thumbprint) {
    throw invalidProof('Its key is not the one that the token is bound to.');
  }
  key = await EmbeddedJWK(header);
  keys.set(id, key);
  return key;
}

/** The RFC leaves the query out of `htu`, but the Nuts node writes it. */
function isSameUrl(htu: unknown, url: string): boolean {
  if (htu === url) return true;
  return typeof htu === 'string' && URL.canParse(htu) && URL.canParse(url) && normalise(htu) === normalise(url);
}

/** RFC 3986, 6.2.2 and 6.2.3: case, default port, dot segments and needless escapes. */
function normalise(url: string): string {
  const { protocol, host, pathname } = new URL(url);
  const path = pathname.replace(/%[\da-f]{2}/gi, (escaped) => {
    const character = String.fromCharCode(Number.parseInt(escaped.slice(1), 16));
    return /[\w.~-]/.test(character) ? character : escaped.toUpperCase();
  });
  return `${protocol}//${host}${path}`;
}
