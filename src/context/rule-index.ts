// The Consents and Tasks that a search by patient does not find. Servers differ too much to ask them for just those:
// `patient:missing` misses a BSN on some, and on R4 `data` and `action` see only a Consent's root provision.

import type { Addresses } from '../fhir/addresses.js';
import { ACTOR_TYPES, actorsIn } from '../fhir/consent/actors.js';
import { dataNamedIn, mayGovernAccess } from '../fhir/consent/provisions.js';
import type { Element } from '../fhir/document/document.js';
import { valuesAt } from '../fhir/document/document.js';
import { allBsnsIn } from '../fhir/identifiers.js';
import type { PatientKey } from '../fhir/ownership/patient.js';
import type { Reference } from '../fhir/references.js';
import { isLocal, referencesOf } from '../fhir/references.js';
import type { ServerAccess } from '../upstream/call.js';
import type { FhirServer } from '../upstream/fhir-server.js';
import type { Search } from '../upstream/lookup.js';
import { PAGE_SIZE } from '../upstream/lookup.js';
import { SearchIndex } from '../upstream/search-index.js';

export const OPEN_TASK_STATUSES: readonly string[] = [
  'requested',
  'received',
  'accepted',
  'ready',
  'in-progress',
  'on-hold',
];

/** What is listed under each term. */
export const TERMS = {
  /** Those that name a patient by BSN, or by another reference than a plain `Patient/id`. */
  person: ({ ids = [], bsn, bsns = [] }: PatientKey): string[] => [
    ...ids.map((id) => `Patient/${id}`),
    ...[bsn ?? [], ...bsns].flat(),
  ],
  noPatient: 'no patient',
  /** The Consents that name this resource, in any provision. */
  data: (key: string): string => `data ${key}`,
  /** The Consents that name a Composition. */
  handover: 'handover',
  /** The Consents that refer to this actor, and those with an actor that leads to others, such as a Group. */
  actor: (key: string): string => `actor ${key}`,
  throughActor: 'through an actor',
};

/** Gives the keys of the active access Consents, or of the open Tasks, that are listed under any of the terms. */
export type RuleIndex = (type: 'Consent' | 'Task', ...query: Parameters<SearchIndex['find']>) => Promise<string[]>;

/** It finds nothing at a server that cannot list them. */
export function createRuleIndex(consents: ServerAccess, tasks: ServerAccess, cacheSeconds: number): RuleIndex {
  const indexOf = (
    access: ServerAccess,
    type: 'Consent' | 'Task',
    termsOf: (resource: Element, addresses: Addresses) => string[],
  ): SearchIndex | undefined =>
    access.server.lacks('consent-list')
      ? undefined
      : new SearchIndex(
          access,
          inForceAt(access.server, type),
          (one) => termsOf(one, access.server.addresses),
          cacheSeconds * 1000,
        );
  const indexes = {
    Consent: indexOf(consents, 'Consent', (consent, addresses) =>
      mayGovernAccess(consent, consents.server.version) ? consentTerms(consent, addresses) : [],
    ),
    Task: indexOf(tasks, 'Task', (task, addresses) => patientTerms(task, 'for', addresses)),
  };
  return async (type, ...query) => (await indexes[type]?.find(...query)) ?? [];
}

/** The search for those in force. A server that lacks more than a search by patient gives all, and the caller tests each. */
export function inForceAt(server: FhirServer, type: 'Consent' | 'Task'): Search {
  const status = type === 'Consent' ? 'active' : OPEN_TASK_STATUSES.join(',');
  return { type, params: server.lacks('consent-list') ? {} : { status }, size: PAGE_SIZE };
}

function consentTerms(consent: Element, addresses: Addresses): string[] {
  const data = dataNamedIn(consent, addresses);
  return [
    ...patientTerms(consent, 'patient', addresses),
    ...data.map(({ key }) => TERMS.data(key)),
    ...actorsIn(consent, addresses).flatMap(({ key, type }) => [
      TERMS.actor(key),
      ...(ACTOR_TYPES.get(type)?.path ? [TERMS.throughActor] : []),
    ]),
    ...(data.some(({ type }) => type === 'Composition') ? [TERMS.handover] : []),
  ];
}

function patientTerms(resource: Element, name: string, addresses: Addresses): string[] {
  const { references, bsns } = patientsNamedIn(resource, name, addresses);
  const isPlain = (key: string): boolean => valuesAt(resource, `${name}.reference`).join() === key;
  const unusual = references.flatMap(({ key }) => (isPlain(key) ? [] : key));
  return [...unusual, ...bsns, ...(bsns.length === 0 && !references.some(isLocal) ? [TERMS.noPatient] : [])];
}

/** Each patient whom the element might mean, also when it cannot be read in one way. */
export function patientsNamedIn(
  resource: Element,
  name: string,
  addresses: Addresses,
): { references: Reference[]; bsns: string[] } {
  const elements = resource.children(name);
  const references = elements.flatMap((element) => referencesOf(element, addresses));
  const contained = resource
    .children('contained')
    .filter((one) => references.some(({ key }) => valuesAt(one, 'id').some((id) => key === `#${id}`)));
  return {
    references: references.filter(({ type }) => type === 'Patient'),
    bsns: [...elements, ...contained].flatMap(allBsnsIn),
  };
}
