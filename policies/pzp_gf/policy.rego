# METADATA
# description: |
#   Advance care planning (PZP) as the GF Authorization guide 0.3.0 prints it. The guide's Rego reads a search
#   parameter as a string, where its data model gives a list. Here a list of one value counts as that string.
#   It also refuses any purpose but treatment, which the printed policy does not look at.
package pzp_gf

import data.lib.purpose

default allow := false

# METADATA
# entrypoint: true
allow if {
	patient_consented
	in_scope
	purpose.treatment_or_emergency
}

reasons contains "consent_missing" if not patient_consented

reasons contains "out_of_scope" if not in_scope

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

patient_consented if input.context.mitz_consent == true

# GET Patient?identifier=http://fhir.nl/fhir/NamingSystem/bsn|{bsn}
in_scope if {
	searches("Patient")
	startswith(only("identifier"), "http://fhir.nl/fhir/NamingSystem/bsn|")
}

# GET Consent?patient=Patient/{id}&scope={treatment}&category={treatment directive}
in_scope if {
	searches("Consent")
	startswith(only("patient"), "Patient/")
	only("scope") == "http://terminology.hl7.org/CodeSystem/consentscope|treatment"
	only("category") == "http://snomed.info/sct|129125009"
}

searches(type) if {
	input.resource.type == type
	input.action.fhir_rest.interaction_type == "search-type"
}

# Undefined for a parameter that is absent or repeated.
only(name) := value if [value] = input.action.fhir_rest.search_params[name]
