# METADATA
# description: Words for the shape of a FHIR request.
package lib.fhir

# The policy's CapabilityStatement lists the interaction, and every include and chain of the request.
fits_statement if input.action.fhir_rest.capability_checked == true

interaction := input.action.fhir_rest.interaction_type

searched_type := input.resource.type if interaction == "search-type"

reads if interaction in {"read", "vread"}

read_type := input.resource.type if interaction == "read"

operation := input.action.fhir_rest.operation if interaction == "operation"

# The codes of the stored resource. Undefined in the proxy's trial, which comes before the resource is fetched.
stored := input.resource.properties.stored_codes

# What patient data refers to, and is itself about no patient.
shared_types := {"Location", "Medication", "Organization", "Practitioner", "PractitionerRole"}

reads_no_patient_data if {
	reads
	_is_about_no_patient
}

stored_is_home if {
	input.resource.type == "Location"
	some code in stored["type.coding"]
	endswith(code, "|PTRES")
}

_is_about_no_patient if {
	input.resource.type in shared_types
	not stored_is_home
}

# A Device that names no patient describes a product.
_is_about_no_patient if {
	input.resource.type == "Device"
	every path, _ in stored {
		not startswith(path, "patient")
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
