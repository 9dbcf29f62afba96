# METADATA
# description: The patient summary (BgZ-MSZ 2.0), with the patient's consent in Mitz.
package bgz_msz

import data.lib.bgz as summary
import data.lib.fhir
import data.lib.mitz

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
	summary.request_msz
}

in_scope if {
	fhir.fits_statement
	fhir.reads_shared_resource
}
