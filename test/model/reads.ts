// Reads by every route, each with what a faithful server and a faultless proxy would answer.

import { BSN } from '../support/records.js';
import { type Caller, needsGrant } from './model.js';
import { isAboutNoPatient, ownersOf } from './people.js';
import { type Request, request } from './proxy.js';
import type { Random } from './random.js';
import type { Generated } from './records.js';
import { closure, type Json, keyOf, targetsOf, unique } from './resource.js';
import { compartment, documentOf, includes, search } from './search.js';

export type Read = {
  route: string;
  url: string;
  /** The people about whom it may be decided: one, or all for a resource about no patient. */
  people: string[];
  /** The versions in a complete answer, given those that may leave. Absent where the manual leaves that open. */
  expected?: (leaves: (version: Json) => boolean) => Json[];
  /** What may come along, and need not: what is filed under the person's other record, or under an absolute URL. */
  optional?: Read['expected'];
};
export type Question = Request & { reads: Read[] };

const SEARCHES = [
  'Observation',
  'Observation&_include=Observation:encounter&_include=Observation:specimen&_revinclude=Provenance:target',
  'Observation&_include=Observation:has-member&_revinclude=DiagnosticReport:result',
  'Condition&_revinclude=Provenance:target',
  'Encounter&_include=Encounter:diagnosis&_revinclude=Observation:encounter',
  'DiagnosticReport&_include=DiagnosticReport:result',
  'MedicationRequest&_include=MedicationRequest:medication&_include=MedicationRequest:reason-reference',
  'MedicationRequest&_include=MedicationRequest:reason-reference',
  'MedicationDispense&_include=MedicationDispense:prescription',
  'Composition&_include=Composition:entry',
  ...['DocumentReference', 'Procedure', 'Appointment', 'Consent', 'Task', 'EpisodeOfCare'],
];

function readOf(random: Random, { store, way, people }: Generated, caller: Caller, person: Json): Read {
  const { pick, chance, below } = random;
  const everyone = people.map(({ key }) => key);
  const duplicates = person.records.slice(1);
  const namingAbsolutely = store.all('Consent').filter((one) => one.patient?.reference?.startsWith('http'));
  // Mitz cannot be asked about a record without a BSN.
  const unaskable = duplicates.flatMap((record) => (store.last(record).identifier ? [] : compartment(store, record)));
  const id = person.key.split('/')[1];
  const version = pick(
    store.versions.filter((one) => ownersOf(store, one).length === 0 || ownersOf(store, one).includes(person.key)),
  );
  const key = keyOf(version);
  const ofOne = (route: string, url: string, about: Json, versions: Json[]): Read => {
    const isShared = isAboutNoPatient(about.resourceType);
    const needsReferrers = /^(Binary|Specimen)$/.test(about.resourceType) && !about.subject && !about.securityContext;
    const isOpen =
      (way.facade && needsReferrers && (!caller.patientBsn || person.isAmbiguous)) ||
      [keyOf(about), ...targetsOf(about, /^target$/)].some((one) => store.deleted.has(one)) ||
      unaskable.includes(store.last(keyOf(about))) ||
      (person.isAmbiguous &&
        [about, ...targetsOf(about, /^target$/).map((one) => store.last(one))].some(
          (one) => one?.patient?.identifier,
        )) ||
      (isShared && (caller.scope !== 'allow_all' || caller.patientBsn));
    return {
      route,
      url,
      people: isShared ? everyone : ownersOf(store, about).filter((owner) => everyone.includes(owner)),
      expected: isOpen ? undefined : (leaves) => (leaves(about) ? versions.filter(leaves) : []),
    };
  };
  const ofRecord = (route: string, url: string, expected?: Read['expected']): Read => ({
    route,
    url,
    people: [person.key],
    expected: needsGrant(caller) ? () => [] : expected,
    optional: () => [...duplicates.flatMap((record) => compartment(store, record)), ...namingAbsolutely],
  });
  const paged = chance(way.facade ? 0.1 : 0.5) ? `&_count=${1 + below(4)}` : '';

  const read = () => ofOne('read', key, store.last(key), [store.last(key)]);
  const vread = () => ({
    ...ofOne('vread', `${key}/_history/${version.meta.versionId}`, version, [version]),
    ...(needsGrant(caller) && { expected: undefined }),
  });
  const history = () => ({
    ...ofOne('history', `${key}/_history`, store.last(key), store.history(key)),
    ...(needsGrant(caller) && { expected: undefined }),
  });
  const document = (): Read => ({
    route: '$document',
    url: `${person.composition}/$document`,
    people: [person.key],
    // It may be refused for its narrative.
    expected: () => [],
    optional: (leaves) => documentOf(store, store.last(person.composition), leaves),
  });
  const found = () => {
    const [type, ...more] = pick(SEARCHES).split('&');
    const matches = search(store, type, [['patient', person.key]]);
    const extras = [paged, ...more.map((param) => `&${param}`)].join('');
    if (chance(0.1)) return ofRecord('count', `${type}?patient=${id}&_summary=count`, () => []);
    const byBsn = chance(0.2);
    const naming = byBsn ? `patient.identifier=${BSN}|${person.bsn}` : `patient=${pick([id, person.key])}`;
    const isOpen = (byBsn && person.records.length > 1) || (paged && way.refuses?.[0].test('_count'));
    const expected = (leaves) => {
      const shown = matches.filter(leaves);
      return [...shown, ...includes(store, shown, new URLSearchParams(extras)).filter(leaves)];
    };
    return ofRecord(
      more.length > 0 ? 'include' : 'search',
      `${type}?${naming}${extras}`,
      isOpen ? undefined : expected,
    );
  };
  const byId = () => ({
    ...read(),
    route: 'search by _id',
    url: `${version.resourceType}?_id=${version.id}`,
    // It is a search in the record of the token's patient, if there is one.
    ...(caller.patientBsn && { people: people.flatMap((one) => (one.bsn === caller.patientBsn ? one.key : [])) }),
    expected: undefined,
  });
  const byPatientAndId = () =>
    ofRecord('search by patient and _id', `Observation?patient=${id}&code=c0&_id=${pick(store.all('Observation')).id}`);
  const lastn = () =>
    ofRecord('$lastn', `Observation/$lastn?patient=${id}`, (leaves) => {
      const shown = search(store, 'Observation', [['patient', person.key]]).filter(leaves);
      const isNewer = (one, other) =>
        one.code.coding[0].code === other.code.coding[0].code && one.effectiveDateTime > other.effectiveDateTime;
      return shown.filter((other) => !shown.some((one) => isNewer(one, other)));
    });
  const everything = () =>
    ofRecord('$everything', `${person.key}/$everything?_count=${pick([7, 100])}`, (leaves) => {
      const shown = compartment(store, person.key).filter(leaves);
      return unique([
        ...shown,
        ...shown.flatMap((one) => targetsOf(one).flatMap((target) => store.current(target) ?? [])),
      ]).filter(leaves);
    });
  // The patient's own Binary or Specimen is part of the record, also where the scopes leave out what refers to it.
  const wholeRecord = () => {
    const asked = everything();
    const subjectless = [...store.all('Binary'), ...store.all('Specimen')];
    return {
      ...asked,
      optional: (leaves) => [...asked.optional(leaves), ...(caller.rights ? subjectless.filter(leaves) : [])],
    };
  };
  const inHandover = () => {
    const parts = closure([person.composition], (part) =>
      targetsOf(store.last(part)).filter((one) => !one.startsWith('Patient') && store.last(one)),
    );
    const part = store.last(pick([...parts]));
    return ofOne('read', keyOf(part), part, [part]);
  };
  const routes = needsGrant(caller)
    ? [read, read, inHandover, inHandover, inHandover, inHandover, vread, history, document, document, found]
    : [
        read,
        read,
        read,
        vread,
        history,
        found,
        found,
        found,
        found,
        byId,
        byPatientAndId,
        lastn,
        wholeRecord,
        document,
      ];
  return pick(routes)();
}

/** One read by GET or POST, or a few in a bundle. `people` gives the person for each. */
export function question(random: Random, world: Generated, caller: Caller, people: Json[]): Question {
  const next = () => readOf(random, world, caller, random.pick(people));
  if (random.chance(0.2)) {
    const [type, reads] = [random.pick(['batch', 'transaction']), [next(), next(), next()].slice(random.below(3))];
    const entry = reads.map(({ url }) => ({ request: { method: 'GET', url } }));
    return { ...request(random, type, 'POST', '', { resourceType: 'Bundle', type, entry }), reads };
  }
  const read = next();
  const [, type, query] = /^(\w+)\?(.*)/.exec(read.url) ?? [];
  if (type && random.chance(0.3))
    return { ...request(random, `${read.route} by POST`, 'POST', `${type}/_search`, query), reads: [read] };
  return { ...request(random, read.route, 'GET', read.url), reads: [read] };
}
