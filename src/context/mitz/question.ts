// Mitz's closed authorization question: XACML 3.0 in SOAP 1.2, with HL7v3 identifiers and codes as values.
import { escapeXml } from '../../fhir/document/serialize.js';
import type { SubjectProperties } from '../../policy/caller.js';

export const QUESTION_PATH = '/geslotenautorisatievraag/xacml3';
export const QUESTION_ACTION = 'XACMLAuthorizationDecisionQueryRequest';

export const SOAP = 'http://www.w3.org/2003/05/soap-envelope';
export const WSA = 'http://www.w3.org/2005/08/addressing';
export const XACML = 'urn:oasis:names:tc:xacml:3.0:core:schema:wd-17';
export const HL7 = 'urn:hl7-org:v3';
const QUERY = 'urn:oasis:names:tc:xacml:3.0:profile:saml2.0:v2:schema:protocol:wd-14';

/** All that one question says. Values are bare: no `URA|` and no `system|`. */
export interface MitzQuestion {
  readonly bsn: string;
  readonly holderUra: string;
  readonly holderType: string;
  readonly category: string;
  /** The responsible practitioner's role and UZI number. */
  readonly role: string;
  readonly practitioner: string;
  /** The user, when acting under that practitioner's mandate. */
  readonly mandated?: string | undefined;
  readonly requesterUra: string;
  readonly requesterType: string;
  readonly purpose: string;
}

export type Field = keyof MitzQuestion;
export type Requester = Pick<MitzQuestion, 'role' | 'practitioner' | 'mandated' | 'requesterUra' | 'requesterType'>;

const URA = '2.16.528.1.1007.3.3';
const UZI = '2.16.528.1.1007.3.1';
const FACILITY = '2.16.840.1.113883.2.4.15.1060';

/** Field -> [AttributeId, HL7 type, OID of its system]. */
export const ATTRIBUTES: Readonly<Record<Field, readonly [string, 'II' | 'CV', string]>> = {
  bsn: ['urn:oasis:names:tc:xacml:2.0:resource:resource-id', 'II', '2.16.840.1.113883.2.4.6.3'],
  holderType: ['urn:ihe:iti:appc:2016:document-entry:healthcare-facility-type-code', 'CV', FACILITY],
  holderUra: ['urn:ihe:iti:appc:2016:author-institution:id', 'II', URA],
  category: ['urn:ihe:iti:appc:2016:document-entry:event-code', 'CV', '2.16.840.1.113883.2.4.3.111.5.10.1'],
  role: ['urn:oasis:names:tc:xacml:2.0:subject:role', 'CV', '2.16.840.1.113883.2.4.15.111'],
  practitioner: ['urn:ihe:iti:xua:2017:subject:provider-identifier', 'II', UZI],
  mandated: ['urn:nl:otv:names:tc:1.0:subject:mandated', 'II', UZI],
  requesterUra: ['urn:nl:otv:names:tc:1.0:subject:provider-institution', 'II', URA],
  requesterType: ['urn:nl:otv:names:tc:1.0:subject:consulting-healthcare-facility-type-code', 'CV', FACILITY],
  purpose: ['urn:oasis:names:tc:xspa:1.0:subject:purposeofuse', 'CV', '2.16.840.1.113883.1.11.20448'],
};

const ECHOED: ReadonlySet<Field> = new Set(['bsn', 'holderType', 'holderUra', 'category', 'role', 'practitioner']);

/** [xml:id, Category, fields], in the order in which they are sent. */
const BLOCKS: readonly (readonly [string, string, readonly Field[]])[] = [
  ['resource', 'urn:oasis:names:tc:xacml:3.0:attribute-category:resource', ['bsn', 'holderType', 'holderUra']],
  ['action0', 'urn:oasis:names:tc:xacml:3.0:attribute-category:action', ['category']],
  [
    'subject',
    'urn:oasis:names:tc:xacml:1.0:subject-category:access-subject',
    ['role', 'practitioner', 'mandated', 'requesterUra', 'requesterType'],
  ],
  ['environment', 'urn:oasis:names:tc:xacml:3.0:attribute-category:environment', ['purpose']],
];

/** `messageId` is a fresh `urn:uuid:`, and `to` the URL that the question is posted to. */
export function writeQuestion(question: MitzQuestion, messageId: string, to: string): string {
  return (
    `<?xml version="1.0" encoding="UTF-8"?><soap:Envelope xmlns:soap="${SOAP}" xmlns:wsa="${WSA}"><soap:Header>` +
    `<wsa:Action soap:mustUnderstand="1">${QUESTION_ACTION}</wsa:Action>` +
    `<wsa:MessageID>${escapeXml(messageId)}</wsa:MessageID><wsa:To>${escapeXml(to)}</wsa:To>` +
    `<wsa:ReplyTo><wsa:Address>${WSA}/anonymous</wsa:Address></wsa:ReplyTo></soap:Header><soap:Body>` +
    `<q:XACMLAuthzDecisionQuery xmlns:q="${QUERY}" xmlns:x="${XACML}" xmlns:hl7="${HL7}">` +
    `<x:Request ReturnPolicyIdList="false" CombinedDecision="false">${writeAttributes(question)}</x:Request>` +
    '</q:XACMLAuthzDecisionQuery></soap:Body></soap:Envelope>'
  );
}

/** The `x:Attributes` blocks of the fields that have a value. */
export function writeAttributes(values: Partial<MitzQuestion>): string {
  let xml = '';
  for (const [id, category, fields] of BLOCKS) {
    let attributes = '';
    for (const field of fields) attributes += writeAttribute(field, values[field]);
    if (attributes) xml += `<x:Attributes Category="${category}" xml:id="${id}">${attributes}</x:Attributes>`;
  }
  return xml;
}

function writeAttribute(field: Field, value: string | undefined): string {
  if (value === undefined) return '';
  const [id, type, system] = ATTRIBUTES[field];
  const element =
    type === 'II'
      ? `<hl7:InstanceIdentifier root="${system}" extension="${escapeXml(value)}"/>`
      : `<hl7:CodedValue code="${escapeXml(value)}" codeSystem="${system}"/>`;
  return (
    `<x:Attribute AttributeId="${id}" IncludeInResult="${ECHOED.has(field)}">` +
    `<x:AttributeValue DataType="${HL7}#${type}">${element}</x:AttributeValue></x:Attribute>`
  );
}

/** Mitz's rule for a person's number. */
const PERSON = /^[A-Za-z0-9]{1,60}$/;
/** Printable ASCII without spaces, which XML carries unchanged. */
const CODE = /^[!-~]{1,60}$/;

/**
 * Who asks, and the claims that are absent or unfit; with any of those there is no question to send.
 * A question holds one role. Of several it is the token's first: trying each would be shopping for a permit.
 */
export function requesterOf(subject: SubjectProperties): { requester: Requester; missing: string[] } {
  const missing: string[] = [];
  const claim = (name: string, value: unknown, form: RegExp): string => {
    if (typeof value === 'string' && form.test(value)) return value;
    missing.push(name);
    return '';
  };
  const { delegation_registered_by: delegator, delegation_role_code: delegatorRole } = subject;
  const delegated = delegator !== undefined || delegatorRole !== undefined;
  const user = claim('subject_id (user_id)', subject.subject_id, PERSON);
  const requester = {
    practitioner: delegated ? claim('delegation_registered_by', delegator, PERSON) : user,
    mandated: delegated ? user : undefined,
    role: delegated
      ? claim('delegation_role_code', delegatorRole, CODE)
      : claim('subject_role (user_role)', subject.subject_role?.[0], CODE),
    requesterUra: claim('subject_organization_id (organization_ura)', subject.subject_organization_id, CODE),
    requesterType: claim('subject_facility_type (organization_facility_type)', subject.subject_facility_type, CODE),
  };
  return { requester, missing };
}
