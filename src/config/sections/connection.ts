// The keys that every connection to an outside server has.

import type { z } from 'zod';
import { certificates, checkKeyPair, privateKey } from '../pem.js';
import * as v from '../values.js';

export const passphrase = v.secret.optional().describe('Opens an encrypted key.');

const clientTls = v.section(
  {
    ca: certificates.optional().describe("The authorities to trust for this server, in place of Node's own list."),
    cert: certificates.optional().describe("The proxy's client certificate, followed by its chain."),
    key: privateKey.optional().describe('The key of that certificate.'),
    passphrase,
  },
  checkKeyPair,
);

export const timeout = (fallback: number): z.ZodDefault<z.ZodType<number>> =>
  v.seconds(0.001).default(fallback).describe('The deadline of one call.');
export const tls = clientTls.optional().describe('TLS toward this server.');
export const headers = v.headers.optional().describe('Fixed headers for every call, such as `Authorization`.');
