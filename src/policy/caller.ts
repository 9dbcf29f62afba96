/** The guide's `subject.properties`. Identifiers and codes are bare: no `URA|` and no `system|`. */
export interface SubjectProperties {
  readonly client_id?: string;
  readonly client_qualifications: readonly string[];
  readonly subject_id?: string;
  /** The user's name, for people who read the log. It identifies nobody. */
  readonly subject_name?: string;
  readonly subject_role?: readonly string[];
  readonly subject_organization_id?: string;
  readonly subject_organization?: string;
  readonly subject_facility_type?: string;
  /** Fixes the patient of every request made with the token. */
  readonly patient_bsn?: string;
  /** The responsible practitioner, and their role, when the user acts under a mandate. Both or neither. */
  readonly delegation_registered_by?: string;
  readonly delegation_role_code?: string;
  /** Other claims pass as they are. `client_certificate` comes from a verified certificate, never from a claim. */
  readonly [claim: string]: unknown;
}

/** Who asks, as far as a verified token and certificate say. */
export interface Caller {
  readonly issuer: string;
  /** Equal for a refreshed token, and different for another issuer, client, organisation, user, patient or purpose. */
  readonly identity: string;
  /** The purpose of use as a bare code, such as `TREAT` or `ETREAT`. */
  readonly purpose: string;
  readonly properties: SubjectProperties;
}

/** The purpose of a token that states none. */
export const TREATMENT = 'TREAT';

/** A code, bare or after its system. UDAP writes `#` where FHIR writes `|`. */
const PURPOSE = /^(?:[^|#\s]*[|#])?([A-Za-z\d][\w.-]{0,63})$/;

/** The bare code of a purpose of use: `TREAT` for `treatment` and for none. Undefined when the text is not one code. */
export function purposeCode(text: string | undefined): string | undefined {
  const code = text ? PURPOSE.exec(text)?.[1] : TREATMENT;
  return code === 'treatment' ? TREATMENT : code;
}
