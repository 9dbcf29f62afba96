# METADATA
# description: The care services directory. It needs no consent, so nothing about a patient may leave through it.
package lib.directory

import data.lib.fhir

has_type if {
	input.resource.type in {
		"Endpoint", "HealthcareService", "Location", "Organization",
		"OrganizationAffiliation", "Practitioner", "PractitionerRole",
	}
}

may_give_home if fhir.stored_is_home

# The proxy leaves a home out of a result, unless the request or its token is about the patient who lives there.
may_give_home if {
	fhir.interaction != "read"
	_lists_locations
	input.context.patient_id
}

_lists_locations if input.resource.type == "Location"

_lists_locations if {
	some kind in ["include", "revinclude"]
	some include in input.action.fhir_rest[kind]
	regex.match(`(?i)location|\*`, include)
}
