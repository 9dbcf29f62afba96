// Each kind of look-up that a holder's configuration will need, with values that match no one.

import { consentsCount, needs } from '../../authorize/context.js';
import type { Limits } from '../../config/schema.js';
import type { Lack } from '../../config/sections/servers.js';
import { withBsn } from '../../context/patients.js';
import { inForceAt } from '../../context/rule-index.js';
import { RELATIONS } from '../../fhir/consent/relations.js';
import { URA_SYSTEM } from '../../fhir/identifiers.js';
import { isSearchableData, REFERRERS } from '../../fhir/ownership/rules.js';
import { typesHolding } from '../../fhir/structure/definitions.js';
import type { Holder } from '../../holder/holder.js';
import type { Probe } from '../../net/probe.js';
import { causeOf } from '../../refusal.js';
import type { ServerAccess } from '../../upstream/call.js';
import { FhirServer, type ServerSettings } from '../../upstream/fhir-server.js';
import { PAGE_SIZE, unlessRefused } from '../../upstream/lookup.js';
import { NO_ID } from '../../upstream/offered-types.js';
import { Reader } from '../../upstream/reader.js';
import { checkConsents } from './consents.js';
import { credentialsAdvice } from './servers.js';

const NO_BSN = '000000000';
/** The shipped policies that are about no patient, and those that open nothing which could lack a subject. */
const WITHOUT_PATIENTS = ['mcsd_query', 'mcsd_update'];
const WITHOUT_SUBJECTLESS = [...WITHOUT_PATIENTS, 'pzp_gf', 'eoverdracht_receiver', 'localization'];

export function lookupProbes(holder: Holder, limits: Limits): Probe[] {
  const { config, fhirServer, consentServer, patientServer, directory } = holder;
  const uses = (others: readonly string[]): boolean => config.policies.some(({ use = '' }) => !others.includes(use));
  const accessTo = (server: FhirServer): ServerAccess => ({ server, limits, tracing: {} });
  const probes: Probe[] = [];
  const add = (
    server: FhirServer,
    name: string,
    lookUp: (reader: Reader) => Promise<unknown>,
    advice: Advice,
  ): void => {
    const run = async (): Promise<void> => {
      await lookUp(new Reader(accessTo(server))).catch(async (error: unknown) => {
        const reason = causeOf(error).replace(/^\w+: [^:]+: /, '');
        const remedy = typeof advice === 'string' ? advice : await advice();
        const credentials = /status 40[13]/.test(reason) ? ` ${credentialsAdvice(server)}` : '';
        throw new Error(`${reason}.${credentials}${reason.includes('status 401') ? '' : ` ${remedy}`}`);
      });
    };
    probes.push({ name: `${server.name} ${name}`, run });
  };
  /** A search that the server may lack. One that it ignores still gives the right answer, at a cost. */
  const addSearch = (server: FhirServer, lack: Lack, type: string, param: string, key: string, post = false): void => {
    const lookUp = async (reader: Reader): Promise<void> => {
      const search = { type, params: {}, size: PAGE_SIZE, maxPages: 2, post };
      const found = await reader
        .searchReferring(search, param, [key])
        .catch((error: unknown) =>
          lack === 'referrer-search' ? orNoSuchType(reader, type, error) : Promise.reject(error),
        );
      if (found.length > 0)
        console.error(
          `warning: ${config.ura} ${server.name} ignores ${type}?${param}, so that look-up lists every ${type}. ${lacking(server, lack)}`,
        );
    };
    const advice = async (): Promise<string> =>
      post && (await works(lookUp, server, { patient_search: 'get' }, limits))
        ? `It takes no search as a form. Under ${server.name}, set patient_search: get`
        : lacking(server, lack);
    if (!server.lacks(lack)) add(server, `${type}?${param}`, lookUp, advice);
  };
  const addByPatient = (server: FhirServer, type: 'Consent' | 'Task', otherwise: string): void => {
    const lookUp = (reader: Reader): Promise<void> =>
      findsNothing(reader.searchByPatient(inForceAt(reader.server, type), [NO_ID]));
    const advice = async (): Promise<string> =>
      (await works(lookUp, server, { lacks: ['consent-list'] }, limits)) ? lacking(server, 'consent-list') : otherwise;
    add(server, `${type}?patient`, lookUp, advice);
  };

  const elsewhere = 'Name a server that can under patients.';
  if (uses(WITHOUT_PATIENTS)) {
    const byBsn = (reader: Reader): Promise<unknown> => withBsn(NO_BSN, reader);
    add(patientServer, 'Patient by BSN', byBsn, async () => {
      for (const way of ['post', 'get', 'match'] as const)
        if (await works(byBsn, patientServer, { patient_search: way }, limits))
          return `Under ${patientServer.name}, set patient_search: ${way}`;
      return elsewhere;
    });
    add(patientServer, 'Patient by id', (reader) => reader.read(`Patient/${NO_ID}`), elsewhere);
  }
  if (!uses(WITHOUT_PATIENTS) || patientServer !== fhirServer) {
    // Where a Patient cannot be searched for by id, a caller's search for one is answered by a read.
    const isNeeded = uses(WITHOUT_PATIENTS) && !fhirServer.searchesPatientsById;
    const read = (reader: Reader): Promise<unknown> =>
      reader.read(`${uses(WITHOUT_PATIENTS) ? 'Patient' : 'Organization'}/${NO_ID}`);
    add(
      fhirServer,
      'a read',
      (reader) =>
        read(reader).catch((error) =>
          isNeeded || /status 403/.test(causeOf(error)) ? Promise.reject(error) : unlessRefused(error),
        ),
      '',
    );
  }
  // A caller's search for a Patient goes to fhir.url as a search by id.
  if (uses(WITHOUT_PATIENTS) && fhirServer.searchesPatientsById) {
    const byId = (reader: Reader): Promise<unknown> => reader.search({ type: 'Patient', params: { _id: NO_ID } });
    add(fhirServer, 'Patient?_id', byId, lacking(fhirServer, 'patient-link'));
  }
  if (consentsCount(holder)) {
    addSearch(patientServer, 'patient-link', 'Patient', 'link', `Patient/${NO_ID}`);
    addByPatient(consentServer, 'Consent', 'Name the server that has the Consents under consents.');
    if (!consentServer.lacks('consent-list'))
      add(
        consentServer,
        'Consent?status',
        (reader) => checkConsents(accessTo(consentServer), config.ura).then(() => reader.read(`Consent/${NO_ID}`)),
        lacking(consentServer, 'consent-list'),
      );
  }
  if (needs(holder.policies, 'grants'))
    addSearch(consentServer, 'consent-list', 'Consent', 'data', `Composition/${NO_ID}`);
  if (needs(holder.policies, 'tasks')) {
    addByPatient(fhirServer, 'Task', 'The policy for referrals needs that search.');
    if (!fhirServer.lacks('consent-list'))
      add(
        fhirServer,
        'Task?status',
        (reader) => reader.search(inForceAt(fhirServer, 'Task')),
        lacking(fhirServer, 'consent-list'),
      );
  }
  for (const [target, searches] of uses(WITHOUT_SUBJECTLESS) ? Object.entries(REFERRERS) : []) {
    for (const [type, param] of searches)
      addSearch(fhirServer, 'referrer-search', type, param, `${target}/${NO_ID}`, true);
  }
  const wholes =
    config.restrictions && uses(WITHOUT_SUBJECTLESS)
      ? [
          ...RELATIONS.listings.map(({ whole }) => whole),
          ...RELATIONS.orders,
          ...RELATIONS.contexts,
          ...[...typesHolding(fhirServer.version, 'Attachment')].filter((type) =>
            isSearchableData(fhirServer.types, type),
          ),
        ]
      : [];
  const types = [...new Set(wholes)].filter((type) => fhirServer.types.has(type));
  const isFacade = fhirServer.lacks('referrer-search');
  const byPatient = async (reader: Reader, wanted: readonly string[]): Promise<void> => {
    const refused: string[] = [];
    for (const type of wanted) if (!(await reader.searchOfPatient(type, [NO_ID]))) refused.push(type);
    if (refused.length > 0) throw new Error(`it refuses to search ${refused.join(', ')} by patient`);
    const unseen = wanted.filter((type) => !fhirServer.typesSearched.has(type));
    if (isFacade && unseen.length > 0)
      console.error(
        `warning: ${config.ura} fhir has no search by patient for ${unseen.join(', ')}. If it holds any, what goes with one that is withheld may leave.`,
      );
  };
  const needed = isFacade ? 'The proxy needs that search.' : lacking(fhirServer, 'referrer-search');
  if (types.length > 0)
    add(fhirServer, 'what goes with a withheld resource', (reader) => byPatient(reader, types), needed);
  const isUsed = (name: string): boolean => config.policies.some(({ use }) => use === name);
  if (isFacade && isUsed('documents'))
    add(fhirServer, 'whose a letter is', (reader) => byPatient(reader, ['DocumentReference']), needed);
  if ((isUsed('bgz') || isUsed('bgz_msz')) && (config.restrictions || !config.fhir.native_lastn)) {
    const params = { patient: `Patient/${NO_ID}`, code: 'http://loinc.org|29463-7' };
    add(
      fhirServer,
      'Observation?patient&code',
      (reader) =>
        findsNothing(
          reader
            .search({ type: 'Observation', params, maxPages: 2 })
            .catch((error: unknown) => orNoSuchType(reader, 'Observation', error)),
        ),
      `The proxy answers $lastn from that search.${config.restrictions ? '' : ' fhir.native_lastn: true leaves it to the server.'}`,
    );
  }
  if (directory) {
    const search = { type: 'Organization', params: { identifier: `${URA_SYSTEM}|00000000` } };
    add(
      directory.endpoint,
      'Organization?identifier',
      (reader) => reader.search(search),
      'The directory needs that search.',
    );
  }
  return probes;
}

type Advice = string | (() => Promise<string>);

function lacking({ name }: FhirServer, lack: Lack): string {
  return name === 'fhir'
    ? `If the server has no such search, add under fhir: lacks: [${lack}]`
    : 'A second server must offer that search.';
}

async function orNoSuchType(reader: Reader, type: string, error: unknown): Promise<unknown[]> {
  return (await reader.unlessOffered(type, error)) ?? Promise.reject(error);
}

async function findsNothing(search: Promise<readonly unknown[]>): Promise<void> {
  if ((await search).length > 0) throw new Error('the server ignores the patient');
}

/** Whether the look-up would pass with these other settings. */
function works(
  lookUp: (reader: Reader) => Promise<unknown>,
  server: FhirServer,
  other: Partial<ServerSettings>,
  limits: Limits,
): Promise<boolean> {
  const changed = new FhirServer(server.name, { ...server.settings, ...other }, server.version, server.addresses);
  changed.token = server.token;
  return lookUp(new Reader({ server: changed, limits, tracing: {} })).then(
    () => true,
    () => false,
  );
}
