# METADATA
# description: Medication data as under mp9, for a patient whom the token shows to be enrolled with the caller.
package medicatieoverdracht_gf

import data.lib.fhir
import data.lib.mitz
import data.lib.mp9 as medication

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	enrolled
	mitz.consented_or_no_patient_data
}

reasons contains "out_of_scope" if not in_scope

reasons contains "claim_missing:patient_enrollment_identifier" if not enrollment

reasons contains "not_enrolled" if not enrolled

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

in_scope if {
	fhir.fits_statement
	medication.request
}

# GET MedicationRequest, also without a category: the published policy asks for none.
in_scope if {
	fhir.fits_statement
	fhir.searched_type == "MedicationRequest"
	not input.action.fhir_rest.search_params.category
}

enrollment := input.subject.properties.patient_enrollment_identifier

enrolled if enrollment == concat("|", ["http://fhir.nl/fhir/NamingSystem/bsn", input.context.patient_bsn])

# There is no patient to compare with.
enrolled if {
	enrollment
	fhir.reads_shared_resource
}
