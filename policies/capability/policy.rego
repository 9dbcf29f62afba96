# METADATA
# description: |
#   The reads and searches that a published CapabilityStatement lists, with the patient's consent in Mitz. A statement
#   requires no codes, so it opens whole resource types. The writes that it lists stay closed.
package capability

import data.lib.fhir
import data.lib.mitz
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

reasons contains "resource_out_of_scope" if not resource_in_scope

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

in_scope if {
	fhir.fits_statement
	reads_or_searches
}

reads_or_searches if fhir.reads

reads_or_searches if fhir.interaction == "search-type"

# Of the operations only this one is a search. The others give more than one type, or may write.
reads_or_searches if fhir.operation == "Observation-lastn"

resource_in_scope if sections.holds_resource({{}})
