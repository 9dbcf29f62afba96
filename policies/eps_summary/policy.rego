# METADATA
# description: The European or International Patient Summary, with the patient's consent in Mitz.
package eps_summary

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

# GET or POST Patient/{id}/$summary, or Patient/$summary?identifier={bsn}
in_scope if fhir.operation == "Patient-summary"
