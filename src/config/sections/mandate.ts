import { resolve } from 'node:path';
import { decodeJwt, type JWTPayload } from 'jose';
import { uraOf } from '../../policy/caller.js';
import { decodeText } from '../encoding.js';
import * as v from '../values.js';

/** The file of a mandate that a holder gave its service provider. We only publish it, so clients check the signature. */
export const mandate = v.scalar('path', (value) => {
  const { folder, files } = v.origin();
  const file = resolve(folder, value);
  const text = decodeText(files.read(file)).trim();
  const { sub = '', nbf = 0, exp } = claimsOf(text);
  if (typeof exp !== 'number') v.refuse(`${file} holds no SD-JWT with an exp`, 'Save the mandate as it was issued.');
  return { text, ura: uraOf(String(sub)), nbf, exp: exp as number };
});

function claimsOf(text: string): JWTPayload {
  try {
    return /^\S+~$/.test(text) ? decodeJwt(text.slice(0, text.indexOf('~'))) : {};
  } catch {
    return {};
  }
}
