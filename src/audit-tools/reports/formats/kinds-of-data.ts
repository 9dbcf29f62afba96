import type { Row } from '../row.js';
import type { Language } from './words.js';

/** The Dutch and English for a kind of data, and its resource types in R4 and STU3. */
const KINDS: readonly (readonly [nl: string, en: string, ...types: string[]])[] = [
  ['persoonsgegevens', 'personal details', 'Patient Person'],
  ['contactpersonen', 'contact persons', 'RelatedPerson'],
  ['zorgverleners', 'care providers', 'Practitioner PractitionerRole Organization Location CareTeam HealthcareService'],
  ['verzekering', 'insurance', 'Coverage CoverageEligibilityRequest CoverageEligibilityResponse'],
  ['declaraties', 'billing', 'Account ChargeItem Claim ClaimResponse ExplanationOfBenefit Invoice'],
  ['behandelwensen en toestemmingen', 'treatment wishes and consents', 'Consent'],
  ['behandeldoelen en zorgplannen', 'goals and care plans', 'Goal CarePlan RequestGroup'],
  ['metingen en uitslagen', 'measurements and results', 'Observation DiagnosticReport Specimen'],
  ['erfelijkheidsonderzoek', 'genetic tests', 'MolecularSequence Sequence'],
  ["foto's en scans", 'images and scans', 'ImagingStudy ImagingManifest Media'],
  ['klachten en diagnoses', 'complaints and diagnoses', 'Condition EpisodeOfCare BodyStructure BodySite'],
  ['beoordelingen door zorgverleners', 'assessments by care providers', 'ClinicalImpression RiskAssessment'],
  ['ziekten in de familie', 'family history', 'FamilyMemberHistory'],
  ['allergieën', 'allergies', 'AllergyIntolerance'],
  ['waarschuwingen', 'alerts', 'Flag DetectedIssue AdverseEvent'],
  [
    'medicatie',
    'medication',
    'Medication MedicationRequest MedicationDispense',
    'MedicationStatement MedicationAdministration',
  ],
  ['vaccinaties', 'vaccinations', 'Immunization ImmunizationRecommendation ImmunizationEvaluation'],
  ['behandelingen', 'procedures', 'Procedure ProcedureRequest'],
  ['verwijzingen en aanvragen', 'referrals and orders', 'ServiceRequest ReferralRequest'],
  ['bezoeken en afspraken', 'visits and appointments', 'Encounter Appointment AppointmentResponse Schedule Slot'],
  [
    'hulpmiddelen',
    'medical devices',
    'Device DeviceUseStatement DeviceRequest',
    'VisionPrescription SupplyRequest SupplyDelivery',
  ],
  ['voeding', 'nutrition', 'NutritionOrder'],
  ['vragenlijsten', 'questionnaires', 'Questionnaire QuestionnaireResponse'],
  ['documenten', 'documents', 'Composition DocumentReference DocumentManifest Binary Bundle'],
  ['overzichten', 'lists', 'List'],
  ['berichten', 'messages', 'Communication CommunicationRequest'],
  ['overdracht van zorg', 'transfer of care', 'Task'],
  ['deelname aan onderzoek', 'participation in research', 'ResearchSubject ResearchStudy'],
  ['herkomst en gebruik van gegevens', 'origin and use of data', 'Provenance AuditEvent'],
];
const OTHER = { nl: 'overige gegevens', en: 'other data' };
const BY_TYPE = new Map(
  KINDS.flatMap(([nl, en, ...lists], place) =>
    lists.flatMap((list) => list.split(' ')).map((type) => [type, { nl, en, place }]),
  ),
);

/** What was asked for and what left, in plain words. */
export function dataOf({ request, released = [] }: Pick<Row, 'request' | 'released'>, language: Language): string {
  const types = new Set([request.type ?? '']);
  for (const reference of released) types.add(reference.slice(0, reference.indexOf('/')));
  types.delete('');
  return [...new Set([...types].map((type) => kindOf(type, language)))].join(', ');
}

/** These resource types in plain words, always in the same order, so that two lists are easy to compare. */
export function kindsOf(types: readonly string[], language: Language): string {
  const placeOf = (type: string): number => BY_TYPE.get(type)?.place ?? KINDS.length;
  const sorted = [...new Set(types)].sort((a, b) => placeOf(a) - placeOf(b));
  return [...new Set(sorted.map((type) => kindOf(type, language)))].join(', ');
}

/** `Condition` for `Condition/1`. */
export function typeOf(reference: string): string {
  return reference.split('/', 1)[0] ?? '';
}

function kindOf(type: string, language: Language): string {
  return BY_TYPE.get(type)?.[language] ?? `${OTHER[language]} (${type})`;
}

/** The types of what left. A count of the matches tells of that type as well. */
export function typesSeen({
  request,
  released = [],
  counted,
}: Pick<Row, 'released' | 'counted'> & Partial<Pick<Row, 'request'>>): string[] {
  return counted && released.length === 0 && request?.type ? [request.type] : released.map(typeOf);
}
