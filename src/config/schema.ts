import { z } from 'zod';

const text = z.string().min(1);
const url = text;
/** A file name in YAML; the file's text once loaded. */
const pem = text;
/** A path relative to the YAML file; absolute once loaded. */
const path = text;
const address = z.strictObject({ host: text, port: z.number() });
const number = (fallback: number) => z.number().nonnegative().default(fallback);
const MIB = 1024 * 1024;

const clientTls = z.strictObject({
  ca: pem.optional(),
  cert: pem.optional(),
  key: pem.optional(),
  passphrase: text.optional(),
});

const server = (timeout: number) => ({ timeout_seconds: number(timeout), tls: clientTls.optional() });
/** Names are lower case once loaded. */
const headers = z.record(text, text).optional();

export const processSchema = z.strictObject({
  listen: address,
  tls: z.strictObject({ cert: pem, key: pem, passphrase: text.optional() }).optional(),
  client_certificates: z
    .strictObject({
      ca: pem,
      crls: z.array(pem).default([]),
      required: z.boolean().default(false),
      front_proxy: z.strictObject({ addresses: z.array(text), header: text }).optional(),
    })
    .optional(),
  admin: z.strictObject({ listen: address, secret: text.optional() }).optional(),
  audit: z.strictObject({ directory: path, rotate_bytes: number(128 * MIB) }),
  holders: z.array(path),
  redis: z.strictObject({ url: text, ...server(1) }).optional(),
  page_links: z.strictObject({ keys: z.array(text).default([]), lifetime_seconds: number(1800) }).prefault({}),
  limits: z
    .strictObject({
      url_bytes: number(8192),
      header_bytes: number(32 * 1024),
      parameters: number(200),
      body_bytes: number(64 * MIB),
      entries: number(10_000),
      answer_bytes: number(128 * MIB),
      buffered_bytes: number(512 * MIB),
      requests_in_flight: number(1024),
      request_seconds: number(60),
    })
    .prefault({}),
});

const issuer = z.strictObject({
  issuer: text,
  audience: text.optional(),
  jwks_url: url.optional(),
  introspection_url: url.optional(),
  client_id: text.optional(),
  client_secret: text.optional(),
  headers,
  cache_seconds: number(10),
  require_binding: z.boolean().default(false),
  /** Name in `subject.properties` (or `patient_bsn`, `delegation_*`) -> the claim to read it from. */
  claims: z.record(text, text).default({}),
  ...server(5),
});

const policy = z.strictObject({
  use: text.optional(),
  path: path.optional(),
  name: text.optional(),
  input: z.enum(['gf', 'gf-scalar', 'knooppunt']).default('gf'),
  mode: z.enum(['allow', 'require', 'shadow']).default('allow'),
  permit_params: z.array(text).default([]),
  capability_statements: z.array(path).optional(),
  mitz: z.strictObject({ category: text.optional(), purpose: z.enum(['TREAT', 'COC']).optional() }).optional(),
});

export const holderSchema = z.strictObject({
  ura: text,
  facility_type: text,
  public_url: url,
  fhir: z.strictObject({
    url,
    version: z.enum(['R4', 'STU3']).default('R4'),
    headers,
    native_lastn: z.boolean().default(false),
    lookup_cache_seconds: number(60),
    ...server(30),
  }),
  issuers: z.array(issuer),
  mitz: z.strictObject({ url, cache_seconds: number(0), ...server(5) }).optional(),
  directory: z.strictObject({ url, headers, ...server(5) }).optional(),
  policies: z.array(policy),
  cors: z.strictObject({ origins: z.array(text) }).optional(),
  rate_limit: z.strictObject({ requests_per_minute: z.number() }).optional(),
});

export type ProcessConfig = z.output<typeof processSchema>;
export type Limits = ProcessConfig['limits'];
export type HolderConfig = z.output<typeof holderSchema>;
export type IssuerConfig = HolderConfig['issuers'][number];
export type PolicyConfig = HolderConfig['policies'][number];
