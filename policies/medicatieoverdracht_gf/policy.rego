# METADATA
# description: Medication data as under mp9, for a patient whom the token shows to be enrolled with the caller.
package medicatieoverdracht_gf

import data.lib.fhir
import data.lib.mitz
import data.lib.mp9 as medication
import data.lib.purpose
import data.lib.sections

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	resource_in_scope
	enrolled
	purpose.treatment_or_emergency
	mitz.consented_or_no_patient_data
}

reasons contains "out_of_scope" if not in_scope

reasons contains "resource_out_of_scope" if {
	in_scope
	not resource_in_scope
}

reasons contains "claim_missing:patient_enrollment_identifier" if not enrollment

reasons contains "not_enrolled" if not enrolled

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

resource_in_scope if sections.holds_resource(medication.readable)

in_scope if {
	fhir.fits_statement
	medication.request
}

enrollment := input.subject.properties.patient_enrollment_identifier

enrolled if enrollment == concat("|", ["http://fhir.nl/fhir/NamingSystem/bsn", input.context.patient_bsn])

# There is no patient to compare with.
enrolled if {
	enrollment
	fhir.reads_no_patient_data
}
