import type { FhirVersion } from '../request/request.js';
import { R4 } from './r4.js';
import { STU3 } from './stu3.js';

export interface OwnerRule {
  /**
   * - `patient`: it is the patient.
   * - `subject`: the owner element names the patient.
   * - `optional`: likewise, and without that element it is nobody's.
   * - `among`: the element lists parties, of whom the patients count.
   * - `indirect`: the element names any resource, whose owner it shares.
   * - `container`: it is owned through the resources in it.
   * - `shared`: it is nobody's.
   * - `untold`: it may hold patient data, and names no owner.
   */
  readonly kind: 'patient' | 'subject' | 'optional' | 'among' | 'indirect' | 'container' | 'shared' | 'untold';
  /** Dotted paths to the owner's Reference. */
  readonly paths?: readonly string[];
  /** The search parameters on that element, the best one first. */
  readonly params?: readonly string[];
  /** Whether `_summary=true` keeps that element. */
  readonly summary?: true;
}

export type OwnerTable = Readonly<Record<string, OwnerRule>>;

/** The resource types of one FHIR version, and how each tells whose it is. */
export type Types = ReadonlyMap<string, OwnerRule>;

export const TYPES: Readonly<Record<FhirVersion, Types>> = {
  R4: new Map(Object.entries(R4)),
  STU3: new Map(Object.entries(STU3)),
};

/** How the resources that name no patient are found from those that do: type -> [referring type, search parameter]. */
export const REFERRERS: Readonly<Record<string, readonly (readonly [string, string])[]>> = {
  Binary: [['DocumentReference', 'location']],
  Specimen: [
    ['Observation', 'specimen'],
    ['DiagnosticReport', 'specimen'],
  ],
  Location: [
    ['Encounter', 'location'],
    ['Procedure', 'location'],
    ['Appointment', 'location'],
    ['MedicationDispense', 'destination'],
  ],
};

/** Whether a resource of this type, when it names no patient, is that of the resources which refer to it. */
export function isOwnedThroughReferrers(type: string | undefined): boolean {
  return type !== undefined && Object.hasOwn(REFERRERS, type);
}

/** An element's name or path, and the misspellings that HAPI or other servers may read as it. */
export function spellingsOf(path: string): string[] {
  return [path, `${path}Reference`, `${path}Resource`];
}

/** Whether resources of this type are about no patient, as a Practitioner is. An unknown type is not. */
export function isSharedType(types: Types, type: string | undefined): boolean {
  return types.get(type ?? '')?.kind === 'shared';
}

/** False for what has no date, author or encounter of its own. */
export function isClinical(types: Types, type: string | undefined): boolean {
  const kind = types.get(type ?? '')?.kind;
  return kind !== 'patient' && kind !== 'shared' && kind !== 'indirect' && kind !== 'container';
}

/** Whether it is clinical, and FHIR has a search for those of one patient. */
export function isSearchableData(types: Types, type: string): boolean {
  return isClinical(types, type) && !!types.get(type)?.params?.length;
}
