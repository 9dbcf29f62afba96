# METADATA
# description: Tells the national index whether it may reveal that this data holder has a record of the patient.
package localization

import data.lib.fhir
import data.lib.mitz
import data.lib.purpose

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	purpose.treatment_or_emergency
	mitz.consented
}

reasons contains "out_of_scope" if not in_scope

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "consent_missing" if not mitz.consented

# HEAD Patient/{id}: the status is the whole answer.
in_scope if {
	fhir.read_type == "Patient"
	input.action.request.method == "HEAD"
}
