// The one reading of an identifier, such as a BSN or a URA.

import { type Element, select, Unreadable, valuesAt } from './document/document.js';
import type { Match } from './match.js';
import { intervalOf } from './period.js';

export const BSN_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/bsn';
export const URA_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/ura';
export const UZI_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/uzi-nr-pers';
export const ROLE_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/uzi-rolcode';
export const FACILITY_SYSTEM = 'http://nictiz.nl/fhir/NamingSystem/organization-type';

const BSN_OID = 'urn:oid:2.16.840.1.113883.2.4.6.3';
export const BSN_SYSTEMS: readonly string[] = [BSN_SYSTEM, BSN_OID];

const SYSTEM_OF_OID: ReadonlyMap<string, string> = new Map([
  [BSN_OID, BSN_SYSTEM],
  ['urn:oid:2.16.528.1.1007.3.3', URA_SYSTEM],
  ['urn:oid:2.16.528.1.1007.3.1', UZI_SYSTEM],
  ['urn:oid:2.16.840.1.113883.2.4.15.111', ROLE_SYSTEM],
  ['urn:oid:2.16.840.1.113883.2.4.15.1060', FACILITY_SYSTEM],
]);

export interface Identifier {
  readonly system: string;
  readonly value: string;
  readonly element: Element;
}

/** Those of a resource or a Reference. */
export function identifiersOf(parent: Element): Identifier[] {
  const found: Identifier[] = [];
  for (const element of parent.children('identifier')) found.push(...readIdentifier(element));
  for (const element of parent.children('masterIdentifier')) found.push(...readIdentifier(element));
  return found;
}

/**
 * An empty value is none. With a repeated part, each combination counts, since servers differ in which they keep.
 * With `code` as the `part`, it reads a Coding in the same way.
 */
export function readIdentifier(element: Element, part: 'value' | 'code' = 'value'): Identifier[] {
  const [systems, values] = [textsAt(element, 'system'), textsAt(element, part)];
  return (systems.length > 0 ? systems : ['']).flatMap((written) => {
    const system = SYSTEM_OF_OID.get(written) ?? written;
    // Some systems store a BSN as a number, which drops its leading zero.
    return values.map((value) => ({
      system,
      value: system === BSN_SYSTEM && /^\d{8}$/.test(value) ? `0${value}` : value,
      element,
    }));
  });
}

/** Far more than any server keeps. Without a bound, a written identifier could have millions of combinations. */
const MAX_REPEATS = 8;

function textsAt(element: Element, name: string): string[] {
  // Java's trim takes control characters too.
  const texts = valuesAt(element, name).map((text) => text.replace(/\p{Cc}/gu, '').trim());
  if (texts.length > MAX_REPEATS) throw new Unreadable(`${element.name}.${name} occurs more than once`);
  return texts.filter(Boolean);
}

export function tokenOf({ system, value }: Identifier): string {
  return `${system}|${value}`;
}

/** The eleven-test is left out: the guide's own example fails it. */
export function isBsn(text: string): boolean {
  return /^\d{9}$/.test(text);
}

/** The BSNs of a Patient or a Reference, the old ones too. */
export function allBsnsIn(element: Element): string[] {
  return valuesIn(element, BSN_SYSTEM);
}

/** Those that are not old. A Reference's `period` does not count: it named that person when it was written. */
export function bsnsIn(element: Element): string[] {
  const hasEnded = (period: Element): boolean => intervalOf(period).end < Date.now();
  const isOld = ({ element: identifier }: Identifier): boolean =>
    valuesAt(identifier, 'use').join() === 'old' ||
    (element.resourceType !== undefined && select(identifier, 'period').some(hasEnded));
  return identifiersOf(element).flatMap((one) => (one.system === BSN_SYSTEM && !isOld(one) ? one.value : []));
}

/** The URAs of an Organization or a Reference. */
export function urasIn(element: Element): string[] {
  return valuesIn(element, URA_SYSTEM);
}

function valuesIn(element: Element, wanted: string): string[] {
  return identifiersOf(element).flatMap(({ system, value }) => (system === wanted ? value : []));
}

/** The value of an identifier search that finds this BSN in each way that it may be stored. */
export function bsnSearchValue(bsn: string): string {
  const spellings = bsn.startsWith('0') ? [bsn, bsn.slice(1)] : [bsn];
  return BSN_SYSTEMS.flatMap((system) => spellings.map((spelling) => `${system}|${spelling}`)).join(',');
}

/** Whether the record has this BSN in the spelling that any search for it finds. */
export function hasUsualBsn(record: Element, bsn: string): boolean {
  const isUsual = (one: Element): boolean =>
    valuesAt(one, 'system').join() === BSN_SYSTEM && valuesAt(one, 'value').join() === bsn;
  return record.children('identifier').some(isUsual);
}

/** Whether a number is among these. It cannot be told when they differ only in leading zeros, which some systems drop. */
export function isAmong(number: string, numbers: readonly string[]): Match {
  const bare = (text: string): string => text.replace(/^0+/, '');
  return numbers.includes(number) || (numbers.some((one) => bare(one) === bare(number)) && undefined);
}
