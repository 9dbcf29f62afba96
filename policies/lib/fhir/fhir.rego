# METADATA
# description: Words for the shape of a FHIR request.
package lib.fhir

# The policy's CapabilityStatement lists the interaction, and every include and chain of the request.
fits_statement if input.action.fhir_rest.capability_checked == true

interaction := input.action.fhir_rest.interaction_type

searched_type := input.resource.type if interaction == "search-type"

read_type := input.resource.type if interaction == "read"

operation := input.action.fhir_rest.operation if interaction == "operation"

# A read of something that patient data refers to, and that is about no patient.
reads_shared_resource if read_type in {"Location", "Medication", "Organization", "Practitioner", "PractitionerRole"}

about_directory if {
	input.resource.type in {
		"Endpoint", "HealthcareService", "Location", "Organization",
		"OrganizationAffiliation", "Practitioner", "PractitionerRole",
	}
}

# The search can match nothing but these codes: it has the parameter, and each value of each comma list is one of them.
# A modifier such as `:not` changes the meaning, so the parameter may not also occur with one.
limited_to(name, codes) if {
	lists := input.action.fhir_rest.search_params[name]
	count(lists) > 0
	every code in split(concat(",", lists), ",") {
		code in codes
	}
	not _modified(name)
}

_modified(name) if {
	some other, _ in input.action.fhir_rest.search_params
	startswith(other, concat("", [name, ":"]))
}
