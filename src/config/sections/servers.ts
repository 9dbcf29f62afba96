// A holder's FHIR servers: the one that it guards, and those at which the proxy only looks things up.

import * as v from '../values.js';
import { checkOneCredential, headers, oauth2, proxyUrl, timeout, tls } from './connection.js';

/** What a server cannot search, and what the holder gives up by saying so. */
export const LACKS = {
  'patient-link':
    "a record that links to a patient's is not found, unless theirs links back or it has their BSN. Its Consents are then missed",
  'consent-list':
    'a Consent or Task is found only if it names its patient as Patient/id. One that names them by BSN alone is missed',
  'referrer-search':
    "a Binary, Specimen or home without a patient opens only for a request or token that names one, and is theirs if their resources refer to it, even if another's do too. A type for which the server has no search by patient counts as empty",
} as const;

export type Lack = keyof typeof LACKS;

const patientSearch = v
  .choice('post', 'get', 'match')
  .default('post')
  .describe(
    'How to find a patient by BSN: a search as a form, a search with the BSN in its URL, or `Patient/$match`. The last two miss a record that has the BSN only under its OID, or without its leading zero.',
  );

const advertisedUrls = v
  .list(v.baseUrl)
  .default([])
  .describe('Other bases by which the server calls itself in its links. The proxy still calls only `url`.');

export const fhir = v
  .section(
    {
      url: v.baseUrl.describe('Its base URL.'),
      version: v.choice('R4', 'STU3').default('R4').describe('Its FHIR version.'),
      advertised_urls: advertisedUrls,
      headers,
      oauth2,
      patient_search: patientSearch,
      lacks: v
        .list(v.choice(...(Object.keys(LACKS) as Lack[])))
        .default([])
        .describe('The searches that the server does not offer. `check` says what each costs you.'),
      strict_handling: v.flag
        .default(true)
        .describe('Send `Prefer: handling=strict` with searches, so that the server refuses a filter that it lacks.'),
      native_lastn: v.flag
        .default(false)
        .describe(
          'Pass `$lastn` to the server. Otherwise, and wherever restrictions could apply, the proxy answers it from a search.',
        ),
      lookup_cache_seconds: v
        .seconds(0)
        .default(60)
        .describe(
          'How long the proxy remembers which id goes with a BSN, and how often it renews its list of Consents.',
        ),
      proxy_url: proxyUrl,
      timeout_seconds: timeout(30),
      tls,
    },
    checkOneCredential,
  )
  .describe('The FHIR server.');

const second = {
  url: v.baseUrl.describe('Its base URL.'),
  version: v.choice('R4', 'STU3').optional().describe('Its FHIR version. The default is `fhir.version`.'),
  advertised_urls: advertisedUrls,
  headers,
  oauth2,
  proxy_url: proxyUrl,
  timeout_seconds: timeout(30),
  tls,
};

export const consents = v
  .section(second, checkOneCredential)
  .optional()
  .describe('The server that has the Consents for restrictions and grants, in place of `fhir`.');

export const patients = v
  .section({ ...second, patient_search: patientSearch }, checkOneCredential)
  .optional()
  .describe('The server that says which id goes with a BSN and which records are linked, in place of `fhir`.');

export const directory = v
  .section(
    {
      url: v.baseUrl.describe('Its FHIR base URL.'),
      headers,
      oauth2,
      proxy_url: proxyUrl,
      timeout_seconds: timeout(5),
      tls,
    },
    checkOneCredential,
  )
  .optional()
  .describe("The care services directory (mCSD), for a requester's name and type when the token lacks them.");

/** The keys of the holder's file that name a FHIR server. */
export const FHIR_SERVERS = ['fhir', 'consents', 'patients', 'directory'] as const;
