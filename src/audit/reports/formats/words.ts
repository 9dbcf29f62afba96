import type { Row } from '../row.js';

export type Language = 'nl' | 'en';
type Pair = readonly [nl: string, en: string];

const TEXTS = {
  title: ['Wie heeft uw gegevens opgevraagd?', 'Who asked for your records?'],
  intro: [
    'Dit overzicht toont de verzoeken om uw gegevens die via de elektronische uitwisseling binnenkwamen. Inzage door ' +
      'medewerkers in het eigen dossiersysteem van uw zorgaanbieder staat er niet in. Een geweigerd verzoek staat er alleen in als bekend was dat het over u ging.',
    'This overview shows the requests for your records that came in through electronic exchange. It does not show ' +
      "staff looking at your records in your care provider's own system. A refused request is shown only if it was known to be about you.",
  ],
  incomplete: [
    'Dit overzicht is mogelijk onvolledig: het logboek is beschadigd.',
    'This overview may be incomplete: the log is damaged.',
  ],
  questions: [
    'Herkent u een verzoek niet? Neem contact op met uw zorgaanbieder en noem het kenmerk.',
    'If you do not recognise a request, contact your care provider and quote its reference.',
  ],
  terms: [
    'Mitz is het landelijke register waarin u uw toestemming vastlegt. Een URA is het nummer van een zorgaanbieder.',
    "Mitz is the national register in which you record your consent. A URA is a care provider's number.",
  ],
  none: ['Er zijn geen verzoeken gevonden.', 'No requests were found.'],
  total: ['Einde van het overzicht. Aantal verzoeken:', 'End of the overview. Number of requests:'],
  bsn: ['BSN', 'Citizen service number (BSN)'],
  period: ['Periode', 'Period'],
  always: ['Alles wat bewaard is', 'Everything on record'],
  from: ['vanaf', 'from'],
  to: ['tot en met', 'up to and including'],
  made: ['Gemaakt op', 'Made on'],
  time: ['Wanneer (Nederlandse tijd)', 'When (Dutch time)'],
  who: ['Wie', 'Who'],
  what: ['Wat', 'What'],
  outcome: ['Uitkomst', 'Outcome'],
  holder: ['Dossier bij (URA)', 'Record held by (URA)'],
  organization: ['Organisatie', 'Organisation'],
  ura: ['Organisatie (URA)', 'Organisation (URA)'],
  stranger: ['Onbekende organisatie', 'Unknown organisation'],
  user: ['Medewerker', 'Staff member'],
  role: ['Rol', 'Role'],
  responsible: ['Namens', 'On behalf of'],
  client: ['Systeem', 'System'],
  action: ['Handeling', 'Action'],
  data: ['Gegevens', 'Data'],
  request: ['Verzoek', 'Request'],
  released: ['Onderdelen', 'Items'],
  code: ['Reden', 'Reason'],
  consent: ['Toestemming in Mitz', 'Consent in Mitz'],
  yes: ['ja', 'yes'],
  no: ['nee', 'no'],
  policy: ['Toegangsregel', 'Access rule'],
  reference: ['Kenmerk', 'Reference'],
  done: ['Toegestaan', 'Allowed'],
  refused: ['Geweigerd', 'Refused'],
  failed: ['Niet gelukt', 'Did not succeed'],
  unknown: ['Toegestaan, afloop onbekend', 'Allowed, result unknown'],
  view: ['Inzien', 'View'],
  create: ['Toevoegen', 'Add'],
  update: ['Wijzigen', 'Change'],
  delete: ['Verwijderen', 'Delete'],
  other: ['Ander verzoek', 'Other request'],
} as const satisfies Record<string, Pair>;

/** The Dutch and English for a kind of data, and its resource types. */
const KINDS: readonly (readonly [...Pair, types: string])[] = [
  ['persoonsgegevens', 'personal details', 'Patient'],
  ['contactpersonen', 'contact persons', 'RelatedPerson'],
  ['zorgverleners', 'care providers', 'Practitioner PractitionerRole Organization Location CareTeam'],
  ['verzekering', 'insurance', 'Coverage'],
  ['behandelwensen en toestemmingen', 'treatment wishes and consents', 'Consent'],
  ['behandeldoelen en zorgplannen', 'goals and care plans', 'Goal CarePlan'],
  ['metingen en uitslagen', 'measurements and results', 'Observation DiagnosticReport Specimen'],
  ['klachten en diagnoses', 'complaints and diagnoses', 'Condition EpisodeOfCare'],
  ['allergieën', 'allergies', 'AllergyIntolerance'],
  ['waarschuwingen', 'alerts', 'Flag'],
  ['medicatie', 'medication', 'Medication MedicationRequest MedicationDispense'],
  ['medicatie', 'medication', 'MedicationStatement MedicationAdministration'],
  ['vaccinaties', 'vaccinations', 'Immunization ImmunizationRecommendation'],
  ['behandelingen', 'procedures', 'Procedure ProcedureRequest ServiceRequest'],
  ['bezoeken en afspraken', 'visits and appointments', 'Encounter Appointment'],
  ['hulpmiddelen', 'medical devices', 'Device DeviceUseStatement DeviceRequest'],
  ['voeding', 'nutrition', 'NutritionOrder'],
  ['vragenlijsten', 'questionnaires', 'QuestionnaireResponse'],
  ['documenten', 'documents', 'Composition DocumentReference Binary'],
  ['berichten', 'messages', 'Communication CommunicationRequest'],
  ['overdracht van zorg', 'transfer of care', 'Task'],
];
const DATA = new Map(KINDS.flatMap(([nl, en, types]) => types.split(' ').map((type) => [type, { nl, en }])));

/** By UZI role code, or by the profession that the code starts with. */
const ROLES = new Map([
  ['01.015', { nl: 'huisarts', en: 'general practitioner' }],
  ['01.', { nl: 'arts', en: 'doctor' }],
  ['02.', { nl: 'tandarts', en: 'dentist' }],
  ['03.', { nl: 'verloskundige', en: 'midwife' }],
  ['04.', { nl: 'fysiotherapeut', en: 'physiotherapist' }],
  ['17.', { nl: 'apotheker', en: 'pharmacist' }],
  ['30.', { nl: 'verpleegkundige', en: 'nurse' }],
]);

export type Texts = Readonly<Record<keyof typeof TEXTS, string>>;

export function textsIn(language: Language): Texts {
  const column = language === 'nl' ? 0 : 1;
  return Object.fromEntries(Object.entries(TEXTS).map(([key, pair]) => [key, pair[column]])) as Texts;
}

export function actionOf({ request: { interaction, method }, event }: Row, texts: Texts): string {
  if (interaction === 'create' || interaction === 'update' || interaction === 'delete') return texts[interaction];
  if (interaction === 'patch') return texts.update;
  const reads = method === 'GET' || method === 'HEAD' || /^(search|operation)/.test(interaction ?? '');
  return reads && event !== 'write' ? texts.view : texts.other;
}

/** What was asked for and what left, in plain words where we have them. */
export function dataOf({ request, released = [] }: Row, language: Language): string {
  const types = new Set([request.type ?? '']);
  for (const reference of released) types.add(reference.slice(0, reference.indexOf('/')));
  types.delete('');
  return [...new Set([...types].map((type) => DATA.get(type)?.[language] ?? type))].join(', ');
}

export function rolesOf({ subject }: Row, language: Language): string {
  const named = subject.subject_role?.map((code) => {
    const role = ROLES.get(code) ?? ROLES.get(code.slice(0, 3));
    return role ? `${role[language]} (${code})` : code;
  });
  return named?.join(', ') ?? '';
}

export function responsibleOf({ subject: { delegation_registered_by: id, delegation_role_code: role } }: Row): string {
  return id ? `${id} (${role})` : '';
}

/** Empty if Mitz was not asked. */
export function consentOf({ mitz = [] }: Row, texts: Texts): string {
  return mitz.map(({ permit, category }) => `${permit ? texts.yes : texts.no} (${category})`).join(', ');
}

/** The policies that allowed the request, or those that refused it. One on trial had no say. */
export function decidersOf({ policies = [], outcome }: Row): NonNullable<Row['policies']> {
  return policies.filter(({ mode, allow }) => mode !== 'shadow' && allow === (outcome !== 'refused'));
}
