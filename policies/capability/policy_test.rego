package capability_test

import data.capability
import data.lib.example

test_allows_what_is_listed_with_consent[action] if {
	some action in ["read", "vread", "search-type", "Observation-lastn"]
	capability.allow with input as example.consented(action, "Observation")
	not capability.allow with input as example.request(action, "Observation")
	not capability.allow with input as example.consented(action, "Observation")
		with input.action.fhir_rest.capability_checked as false
}

test_refuses_the_rest_although_it_is_listed[action] if {
	some action in ["create", "update", "patch", "delete", "history-instance", "Patient-everything"]
	not capability.allow with input as example.consented(action, "Patient")
	capability.reasons == {"out_of_scope"} with input as example.consented(action, "Patient")
}
