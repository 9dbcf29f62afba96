# METADATA
# description: Medication data (Medication Process 9), with the patient's consent in Mitz.
package mp9

import data.lib.fhir
import data.lib.mitz
import data.lib.mp9 as medication

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	mitz.consented_or_no_patient_data
}

reasons contains "out_of_scope" if not in_scope

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

in_scope if {
	fhir.fits_statement
	medication.request
}
