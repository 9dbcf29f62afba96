// Whom a provision is for. An actor counts by its identifier, as IHE PCF has it: a literal reference could only be
// resolved to a resource that someone might have changed.

import { type Element, select, valueAt, valuesAt } from '../document/document.js';
import { URA_SYSTEMS } from '../ownership/patient.js';
import { allOf, anyOf, type Match } from './match.js';

/** Who asks, of whom and why. */
export interface Requester {
  readonly holderUra: string;
  readonly subject: {
    readonly ura: string | undefined;
    readonly facilityTypes: readonly string[];
    /** UZI numbers: the user's, and that of the practitioner under whose mandate they act. */
    readonly users: readonly string[];
    readonly roles: readonly string[];
  };
  /** Each purpose code that the request counts as. */
  readonly purposes: readonly string[];
  readonly now: number;
}

export interface Recipient {
  readonly match: Match;
  /** How closely it names the caller: one of the ranks below. */
  readonly rank: number;
}

export const RANK = { anyone: 0, category: 1, organization: 2, person: 3 } as const;
export const ANY_RECIPIENT: Recipient = { match: true, rank: RANK.anyone };

type Kind = readonly [
  systems: readonly string[],
  rank: number,
  held: (subject: Requester['subject']) => readonly string[],
];

const KINDS: readonly Kind[] = [
  [URA_SYSTEMS, RANK.organization, ({ ura }) => (ura ? [ura] : [])],
  [['http://fhir.nl/fhir/NamingSystem/uzi-nr-pers', 'urn:oid:2.16.528.1.1007.3.1'], RANK.person, ({ users }) => users],
  [
    ['http://fhir.nl/fhir/NamingSystem/uzi-rolcode', 'urn:oid:2.16.840.1.113883.2.4.15.111'],
    RANK.category,
    ({ roles }) => roles,
  ],
  [
    ['http://nictiz.nl/fhir/NamingSystem/organization-type', 'urn:oid:2.16.840.1.113883.2.4.15.1060'],
    RANK.category,
    ({ facilityTypes }) => facilityTypes,
  ],
];

const RECIPIENT_ROLES = ['IRCP', 'PRCP'];

export function isCustodian(actor: Element): boolean {
  return valuesAt(actor, 'role.coding.code').includes('CST');
}

/** Several actors are alternatives. Undefined when the provision names none but the custodian. */
export function recipientOf(provision: Element, { subject }: Requester): Recipient | undefined {
  const named = provision
    .children('actor')
    .filter((actor) => !isCustodian(actor))
    .map((actor) => matchActor(actor, subject));
  if (named.length === 0) return undefined;
  const ranks = named.flatMap(({ match, rank }) => (match === false ? [] : rank));
  const matching = named.flatMap(({ match, rank }) => (match ? rank : []));
  return {
    match: anyOf(named.map(({ match }) => match)),
    rank: Math.max(0, ...(matching.length > 0 ? matching : ranks)),
  };
}

function matchActor(actor: Element, subject: Requester['subject']): Recipient {
  const test = (coded: Element, name: string): Recipient | undefined => {
    const [, rank, held] = KINDS.find(([systems]) => systems.includes(valueAt(coded, 'system') ?? '')) ?? [];
    const value = valueAt(coded, name)?.trim();
    const values = held?.(subject) ?? [];
    return rank === undefined
      ? undefined
      : { match: value && values.length > 0 ? values.includes(value) : undefined, rank };
  };
  const roles = select(actor, 'role.coding');
  const categories = roles.flatMap((coding) => test(coding, 'code') ?? []);
  const identifiers = select(actor, 'reference.identifier');
  const isNamed = identifiers.length > 0 || select(actor, 'reference.reference').length > 0 || categories.length === 0;
  // An actor that we cannot place may be this very user.
  const named = identifiers.flatMap((identifier) => test(identifier, 'value') ?? [])[0] ?? {
    match: undefined,
    rank: RANK.person,
  };
  const conditions = isNamed ? [named, ...categories] : categories;
  // An author or a grantor is no recipient, so whom such a provision is for stays unknown.
  const receives =
    roles.length === 0 ||
    categories.length > 0 ||
    roles.some((coding) => RECIPIENT_ROLES.includes(valueAt(coding, 'code') ?? ''));
  return {
    match: receives ? allOf(conditions.map(({ match }) => match)) : undefined,
    rank: Math.max(...conditions.map(({ rank }) => rank)),
  };
}
