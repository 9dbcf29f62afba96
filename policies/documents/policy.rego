# METADATA
# description: Letters and reports, by Nictiz's PDF/A 3.0 and IHE MHD, with the patient's consent in Mitz.
package documents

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

reasons contains "resource_out_of_scope" if {
	in_scope
	not resource_in_scope
}

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

resource_in_scope if {
	sections.holds_resource(readable)
	not attachment_withdrawn
	not version_unnamed
}

# An earlier version may have been overwritten because it held the wrong letter.
version_unnamed if {
	fhir.interaction == "vread"
	count(input.resource.properties.referrer_codes) == 0
}

# A Binary is decided as the DocumentReferences that name it. One valid one is enough, as an error is often filed anew.
attachment_withdrawn if {
	referrers := input.resource.properties.referrer_codes
	count(referrers) > 0
	statuses := {status | some referrer in referrers; some status in referrer.status}
	count(statuses & valid) == 0
}

in_scope if {
	fhir.fits_statement
	sections.searched(searched)
}

in_scope if {
	fhir.fits_statement
	sections.read(readable)
}

# GET Binary/{id}/_history/{version}, where that is an attachment's URL
in_scope if {
	fhir.fits_statement
	fhir.interaction == "vread"
	type == "Binary"
}

type := input.resource.type

searched contains {} if type == "Patient"

# A document that was entered in error may well be about someone else.
searched contains {"status": valid} if type in {"DocumentManifest", "DocumentReference"}

readable contains section if some section in searched

readable contains {} if type in {"Binary", "RelatedPerson"}

readable contains {} if type in fhir.shared_types

valid := {
	"current", "http://hl7.org/fhir/document-reference-status|current",
	"superseded", "http://hl7.org/fhir/document-reference-status|superseded",
}
