# METADATA
# description: Medication data (Medication Process 9), with the patient's consent in Mitz.
package mp9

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
	purpose.treatment_or_emergency
	mitz.consented_or_no_patient_data
}

reasons contains "out_of_scope" if not in_scope

reasons contains "resource_out_of_scope" if {
	in_scope
	not resource_in_scope
}

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

resource_in_scope if sections.holds_resource(medication.readable)

in_scope if {
	fhir.fits_statement
	medication.request
}
