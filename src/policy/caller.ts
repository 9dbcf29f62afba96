/** The guide's `subject.properties`. Identifiers and codes are bare: no `URA|` and no `system|`. */
export interface SubjectProperties {
  readonly client_id?: string;
  readonly client_qualifications: readonly string[];
  readonly subject_id?: string;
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
  /** Equal for a refreshed token, and different for another issuer, client, organisation, user or fixed patient. */
  readonly identity: string;
  readonly properties: SubjectProperties;
}
