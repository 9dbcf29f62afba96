import { decodeJwt } from 'jose';
import { LRUCache } from 'lru-cache';
import type { HolderConfig } from '../config/schema.js';
import type { Probe } from '../net/probe.js';
import type { Caller } from '../policy/caller.js';
import { callerFromClaims } from './claims.js';
import { CLOCK_SKEW_SECONDS, type Claims, invalidToken, isObject } from './common.js';
import { type Introspector, introspect, introspectorsOf, type Vouched } from './introspection.js';
import { JwtVerifier } from './jwt.js';

/** A verified token. It stands for its caller only together with the proofs that it asks for. */
export interface Token {
  readonly caller: Caller;
  /** Thumbprints of the DPoP key and of the client certificate that the token is bound to. */
  readonly key?: string | undefined;
  readonly certificate?: string | undefined;
  /** Until when it need not be verified again, in epoch milliseconds. */
  readonly until: number;
}

/** A JWT is verified again after this time, so that withdrawing a key takes effect. */
const JWT_CACHE_SECONDS = 120;

/** One cache for the process, so that its bound does not grow with the number of holders. Sizes estimate bytes. */
const verified = new LRUCache<string, Token>({
  maxSize: 16 * 1024 * 1024,
  sizeCalculation: ({ caller }: Token): number => 1000 + 2 * JSON.stringify(caller.properties).length,
});
let instances = 0;

/** The tokens that one holder accepts. */
export class Tokens {
  /** Keeps holders apart in the cache, and a reloaded holder apart from its former self. */
  private readonly prefix = `${instances++} `;
  private readonly verifiers: readonly JwtVerifier[];
  private readonly introspectors: readonly Introspector[];
  private readonly pending = new Map<string, Promise<Token>>();

  constructor({ issuers, public_url: publicUrl }: HolderConfig) {
    this.verifiers = issuers.flatMap((it) => (it.jwks_url ? new JwtVerifier(it, it.jwks_url, publicUrl) : []));
    this.introspectors = introspectorsOf(issuers);
  }

  /** `hash` is the token's SHA-256: the cache holds no tokens. */
  verify(token: string, hash: string): Token | Promise<Token> {
    const known = verified.get(this.prefix + hash);
    if (known && Date.now() < known.until) return known;
    let result = this.pending.get(hash);
    if (!result) {
      result = this.verifyAnew(token, hash).finally(() => this.pending.delete(hash));
      this.pending.set(hash, result);
    }
    return result;
  }

  probes(): Probe[] {
    return [
      ...this.verifiers.map((it) => ({ name: `keys of ${it.issuer.issuer}`, run: () => it.probe() })),
      ...this.introspectors.map((it) => ({ name: `introspection for ${it.issuers[0].issuer}`, run: () => it.probe() })),
    ];
  }

  private async verifyAnew(text: string, hash: string): Promise<Token> {
    const named = unverifiedIssuer(text);
    const verifier = this.verifiers.find(({ issuer }) => issuer.issuer === named);
    const vouched = verifier
      ? { issuer: verifier.issuer, claims: await verifier.verify(text) }
      : await introspect(this.introspectors, text, named);
    const token = tokenOf(vouched, verifier ? JWT_CACHE_SECONDS : vouched.issuer.cache_seconds);
    if (token.until > Date.now()) verified.set(this.prefix + hash, token);
    return token;
  }
}

/** Only chooses whom to ask. Undefined for an opaque token. */
function unverifiedIssuer(token: string): unknown {
  try {
    return token.includes('.') ? decodeJwt(token).iss : undefined;
  } catch {
    return undefined;
  }
}

function tokenOf({ issuer, claims }: Vouched, cacheSeconds: number): Token {
  const now = Date.now() / 1000;
  const { exp = Number.POSITIVE_INFINITY, nbf = 0 } = claims;
  if (typeof exp !== 'number' || typeof nbf !== 'number') throw invalidToken('exp or nbf is not a number');
  if (exp <= now) throw invalidToken('the token has expired');
  if (nbf > now + CLOCK_SKEW_SECONDS) throw invalidToken('the token is not valid yet');
  const { key, certificate } = bindingOf(claims);
  if (issuer.require_binding && !key && !certificate) throw invalidToken('the issuer must bind its tokens');
  return {
    caller: callerFromClaims(claims, issuer),
    key,
    certificate,
    until: Math.min(exp, now + cacheSeconds) * 1000,
  };
}

/** A binding that we cannot check must not turn the token into a bearer token. */
function bindingOf({ cnf, token_type: type }: Claims): Pick<Token, 'key' | 'certificate'> {
  if (cnf === undefined) {
    if (typeof type === 'string' && type.toLowerCase() === 'dpop') throw invalidToken('a DPoP token has no cnf');
    return {};
  }
  const methods = isObject(cnf) ? Object.entries(cnf) : [];
  const checkable = ([name, value]: [string, unknown]): boolean =>
    (name === 'jkt' || name === 'x5t#S256') && typeof value === 'string' && value !== '';
  if (methods.length === 0 || !methods.every(checkable)) throw invalidToken('cnf holds other than jkt and x5t#S256');
  const thumbprints = cnf as Record<string, string>;
  return { key: thumbprints.jkt, certificate: thumbprints['x5t#S256'] };
}
