import { type Element, valuesAt } from '../document/document.js';

export const BSN_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/bsn';
export const BSN_SYSTEMS: readonly string[] = [BSN_SYSTEM, 'urn:oid:2.16.840.1.113883.2.4.6.3'];
export const URA_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/ura';
export const URA_SYSTEMS: readonly string[] = [URA_SYSTEM, 'urn:oid:2.16.528.1.1007.3.3'];

/** A patient, by the server's id, the BSN or both. */
export interface PatientKey {
  readonly id?: string | undefined;
  readonly bsn?: string | undefined;
  /** Once looked up: `id`, and for a patient named by BSN the ids of the duplicates that were merged into it. */
  readonly ids?: readonly string[];
}

/**
 * Whose a resource is.
 * - `nobody`: a Practitioner, a Medication.
 * - `unnamed`: the type has an owner element, and the resource leaves it out.
 * - `untold`: it names an owner that we cannot tell.
 * - `several`: it holds data of more than one patient, or might.
 */
export type Owner =
  ({ readonly kind: 'patient' } & PatientKey) | { readonly kind: 'nobody' | 'unnamed' | 'untold' | 'several' };

export const NOBODY: Owner = { kind: 'nobody' };
export const UNNAMED: Owner = { kind: 'unnamed' };
export const UNTOLD: Owner = { kind: 'untold' };
const SEVERAL: Owner = { kind: 'several' };

/** The eleven-test is left out: the guide's own example fails it. */
export function isBsn(text: string): boolean {
  return /^\d{9}$/.test(text);
}

/** The current BSNs of a Patient or a Reference. Some systems store a BSN as a number, which drops its leading zero. */
export function bsnsIn(element: Element, old?: 'old ones too'): string[] {
  const bsns: string[] = [];
  for (const identifier of element.children('identifier')) {
    if (!valuesAt(identifier, 'system').some((system) => BSN_SYSTEMS.includes(system.trim()))) continue;
    if (!old && valuesAt(identifier, 'use').join() === 'old') continue;
    for (const value of valuesAt(identifier, 'value')) bsns.push(/^\d{8}$/.test(value) ? `0${value}` : value);
  }
  return bsns;
}

/** The URAs of an Organization or a Reference. */
export function urasIn(element: Element): string[] {
  return element
    .children('identifier')
    .filter((identifier) => valuesAt(identifier, 'system').some((system) => URA_SYSTEMS.includes(system.trim())))
    .flatMap((identifier) => valuesAt(identifier, 'value').map((value) => value.trim()));
}

/** The value of an identifier search that finds this BSN in each way that it may be stored. */
export function bsnSearchValue(bsn: string): string {
  const spellings = bsn.startsWith('0') ? [bsn, bsn.slice(1)] : [bsn];
  return BSN_SYSTEMS.flatMap((system) => spellings.map((spelling) => `${system}|${spelling}`)).join(',');
}

export function patientOwner({ id, bsn }: PatientKey): Owner {
  return { kind: 'patient', id, bsn };
}

/** The owner of two things together. An id and a BSN combine here; whether they are one person is checked later. */
export function together(a: Owner, b: Owner): Owner {
  if (a.kind === 'nobody') return b;
  if (b.kind === 'nobody') return a;
  if (a.kind === 'patient' && b.kind === 'patient') {
    const both = { id: a.id ?? b.id, bsn: a.bsn ?? b.bsn };
    return belongsTo(b, both) ? patientOwner(both) : SEVERAL;
  }
  if (a.kind === b.kind) return a;
  return [a, b].some(({ kind }) => kind === 'patient' || kind === 'several') ? SEVERAL : UNTOLD;
}

/** Whether it may leave, or be changed, under a decision about this patient or about none. */
export function belongsTo(owner: Owner, patient: PatientKey | undefined): boolean {
  if (owner.kind !== 'patient') return owner.kind === 'nobody';
  if (!patient || (owner.bsn ?? patient.bsn) !== patient.bsn) return false;
  return owner.id === undefined || owner.id === patient.id || (patient.ids?.includes(owner.id) ?? false);
}
