// The sandbox's fictional patients. Their BSNs pass the eleven-test and start with 9999, the range kept for tests.

export const BSN_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/bsn';
const SCOPE_SYSTEM = 'http://terminology.hl7.org/CodeSystem/consentscope';
const SNOMED = 'http://snomed.info/sct';
const TREATMENT_DIRECTIVE = '129125009';

export interface FictionalPatient {
  readonly id: string;
  readonly bsn: string;
  readonly given: string;
  readonly family: string;
  readonly birthDate: string;
  /** What the Mitz stand-in answers. */
  readonly consents: boolean;
  /** Whether the patient wants resuscitation. */
  readonly resuscitation: 'permit' | 'deny';
}

export const CONSENTING: FictionalPatient = {
  id: 'sandbox-anna',
  bsn: '999970008',
  given: 'Anna',
  family: 'Proefstra',
  birthDate: '1941-03-17',
  consents: true,
  resuscitation: 'deny',
};

export const OBJECTING: FictionalPatient = {
  id: 'sandbox-bram',
  bsn: '999970021',
  given: 'Bram',
  family: 'Testema',
  birthDate: '1955-11-02',
  consents: false,
  resuscitation: 'deny',
};

export const PATIENTS: readonly FictionalPatient[] = [
  CONSENTING,
  OBJECTING,
  {
    id: 'sandbox-chloe',
    bsn: '999970033',
    given: 'Chloë',
    family: "van 't Voorbeeld",
    birthDate: '1968-07-29',
    consents: true,
    resuscitation: 'permit',
  },
];

export interface FictionalRecord {
  readonly resource: { readonly resourceType: string; readonly id: string; readonly [element: string]: unknown };
  /** Search parameter -> the values that find this resource. */
  readonly index: Readonly<Record<string, readonly string[]>>;
}

/** As FHIR R4, each patient before their treatment directive. */
export const RECORDS: readonly FictionalRecord[] = PATIENTS.flatMap((one) => [patient(one), directive(one)]);

/** The guide's two requests, relative to a FHIR base. */
export function guideRequests({ id, bsn }: FictionalPatient): { patient: string; directives: string } {
  return {
    patient: `/Patient?identifier=${BSN_SYSTEM}%7C${bsn}`,
    directives: `/Consent?patient=Patient/${id}&scope=${SCOPE_SYSTEM}%7Ctreatment&category=${SNOMED}%7C${TREATMENT_DIRECTIVE}`,
  };
}

function patient({ id, bsn, given, family, birthDate }: FictionalPatient): FictionalRecord {
  return {
    resource: {
      resourceType: 'Patient',
      id,
      identifier: [{ system: BSN_SYSTEM, value: bsn }],
      name: [{ family, given: [given] }],
      birthDate,
    },
    index: { _id: [id], identifier: [`${BSN_SYSTEM}|${bsn}`, bsn] },
  };
}

function directive({ id, bsn, resuscitation }: FictionalPatient): FictionalRecord {
  return {
    resource: {
      resourceType: 'Consent',
      id: `${id}-directive`,
      status: 'active',
      scope: { coding: [{ system: SCOPE_SYSTEM, code: 'treatment' }] },
      category: [{ coding: [{ system: SNOMED, code: TREATMENT_DIRECTIVE }] }],
      patient: { reference: `Patient/${id}` },
      dateTime: '2025-01-15',
      policyRule: { text: 'Behandelaanwijzing' },
      provision: {
        type: resuscitation,
        code: [{ coding: [{ system: SNOMED, code: '89666000' }], text: 'Reanimatie' }],
      },
    },
    index: {
      _id: [`${id}-directive`],
      patient: [`Patient/${id}`, id],
      'patient.identifier': [`${BSN_SYSTEM}|${bsn}`, bsn],
      status: ['active'],
      scope: [`${SCOPE_SYSTEM}|treatment`, 'treatment'],
      category: [`${SNOMED}|${TREATMENT_DIRECTIVE}`, TREATMENT_DIRECTIVE],
    },
  };
}
