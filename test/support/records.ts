export const BSN = 'http://fhir.nl/fhir/NamingSystem/bsn';
export const URA = 'http://fhir.nl/fhir/NamingSystem/ura';

/** A has consented in Mitz. */
export const A = { id: 'A', bsn: '999990019' };
/** B has not. Each of B's resources carries SECRET. */
export const B = { id: 'B', bsn: '999990020' };
export const SECRET = 'secret-of-b';

const SCOPE = { system: 'http://terminology.hl7.org/CodeSystem/consentscope', code: 'treatment' };
const CATEGORY = { system: 'http://snomed.info/sct', code: '129125009' };

/** The guide's two requests. */
export const findPatient = (bsn) => `/Patient?identifier=${BSN}|${bsn}`;
export const findDirectives = (id) =>
  `/Consent?patient=Patient/${id}&scope=${SCOPE.system}|${SCOPE.code}&category=${CATEGORY.system}|${CATEGORY.code}`;

const mark = (owner) => (owner === B.id ? { language: SECRET } : {});

export const patient = (id, ...bsns) => ({
  resourceType: 'Patient',
  id,
  ...mark(id),
  ...(bsns.length > 0 && { identifier: bsns.map((value) => ({ system: BSN, value })) }),
});

export const observation = (id, owner, more = {}) => ({
  resourceType: 'Observation',
  id,
  ...mark(owner),
  status: 'final',
  code: { coding: [{ system: 'http://loinc.org', code: '29463-7' }] },
  subject: { reference: `Patient/${owner}` },
  ...more,
});

export const directive = (id, owner) => ({
  resourceType: 'Consent',
  id,
  ...mark(owner),
  status: 'active',
  scope: { coding: [SCOPE] },
  category: [{ coding: [CATEGORY] }],
  patient: { reference: `Patient/${owner}` },
});

export const searchset = (matches, includes = [], more = {}) => ({
  resourceType: 'Bundle',
  type: 'searchset',
  total: matches.length,
  ...more,
  entry: [
    ...matches.map((resource) => ({ resource, search: { mode: 'match' } })),
    ...includes.map((resource) => ({ resource, search: { mode: 'include' } })),
  ],
});

export const RECORDS = [
  patient(A.id, A.bsn),
  patient(B.id, B.bsn),
  directive('consent-a', A.id),
  directive('consent-b', B.id),
  observation('obs-a', A.id),
  observation('obs-b', B.id),
  { resourceType: 'Practitioner', id: 'doctor' },
];
