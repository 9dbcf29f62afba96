// Verifies a bundle from `opa build --signing-key`: one JWT that lists a digest for each of the other files.

import { createHash, createPublicKey } from 'node:crypto';
import { posix } from 'node:path';
import { compactVerify } from 'jose';
import { z } from 'zod';
import { messageOf } from '../refusal.js';
import { type BundleFiles, bareName } from './bundle.js';
import { Invalid } from './problems.js';

const SIGNATURES = '.signatures.json';
const SIGN = 'Build it with: opa build -t wasm -e PACKAGE/allow -b FOLDER --signing-key PRIVATE_KEY';
/** OPA signs the value of these files, and the bytes of any other. */
const JSON_FILES = new Set(['data.json', '.manifest']);
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

const signaturesSchema = z.object({ signatures: z.tuple([z.string()]) });
const claimsSchema = z.object({
  files: z.array(z.object({ name: z.string(), hash: z.string(), algorithm: z.literal('SHA-256') })),
});

/** Gives the files in the very form that was signed, so that nothing is used that the signature does not cover. */
export async function verifiedFiles(files: BundleFiles, publicKey: string, bundle: string): Promise<BundleFiles> {
  const digests = await signedDigests(files.get(SIGNATURES), publicKey, bundle);
  const changed = (name: string, how: string): Invalid =>
    new Invalid(`${bundle}: ${name} was ${how} after the bundle was signed`, 'Get the bundle again from its author.');
  for (const name of digests.keys()) if (!files.has(name)) throw changed(name, 'removed');
  const verified = new Map<string, Buffer>();
  for (const [name, bytes] of files) {
    if (name === SIGNATURES) continue;
    if (!digests.has(name)) throw changed(name, 'added');
    const signed = JSON_FILES.has(posix.basename(name)) ? canonicalJson(bytes) : bytes;
    if (!signed || createHash('sha256').update(signed).digest('hex') !== digests.get(name))
      throw changed(name, 'altered');
    verified.set(name, signed);
  }
  return verified;
}

async function signedDigests(
  file: Buffer | undefined,
  publicKey: string,
  bundle: string,
): Promise<Map<string, string>> {
  if (!file) throw new Invalid(`${bundle} is not signed`, SIGN);
  const [jwt] = parsed(signaturesSchema, file)?.signatures ?? [];
  if (!jwt) throw new Invalid(`${bundle}: ${SIGNATURES} does not hold exactly one signature`, SIGN);
  // With a public key jose takes no HMAC, so the key's own text cannot serve as a secret.
  const { payload } = await compactVerify(jwt, createPublicKey(publicKey)).catch((error: unknown) => {
    throw new Invalid(`${bundle} is not signed by the key in signed_by: ${messageOf(error)}`);
  });
  const claims = parsed(claimsSchema, Buffer.from(payload));
  if (!claims) throw new Invalid(`${bundle}: its signature lists no SHA-256 digests of files`, SIGN);
  return new Map(claims.files.map(({ name, hash }) => [bareName(name), hash]));
}

function parsed<T>(schema: z.ZodType<T>, json: Buffer): T | undefined {
  try {
    return schema.parse(JSON.parse(json.toString()));
  } catch {
    return undefined;
  }
}

/**
 * JSON as OPA hashes it: keys in byte order, no white space, and numbers as written. To keep `1.50` through
 * `JSON.parse`, each number travels as a string, and a first letter tells it from a real one.
 */
function canonicalJson(json: Buffer): Buffer | undefined {
  const tag = (token: string): string => (token.startsWith('"') ? `"s${token.slice(1)}` : `"n${token}"`);
  try {
    return Buffer.from(print(JSON.parse(json.toString().replace(STRING_OR_NUMBER, tag))));
  } catch {
    return undefined;
  }
}

function print(tagged: unknown): string {
  if (typeof tagged === 'string') {
    if (tagged.startsWith('n')) return tagged.slice(1);
    return JSON.stringify(tagged.slice(1)).replaceAll('\u2028', '\\u2028').replaceAll('\u2029', '\\u2029');
  }
  if (Array.isArray(tagged)) return `[${tagged.map(print)}]`;
  if (typeof tagged !== 'object' || tagged === null) return String(tagged);
  const members = Object.entries(tagged).sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
  return `{${members.map(([key, value]) => `${print(key)}:${print(value)}`)}}`;
}
