package mcsd_query_test

import data.lib.example
import data.mcsd_query

request := example.request("search-type", "Organization")

test_allows_what_the_statement_lists if mcsd_query.allow with input as request

test_refuses_the_rest if {
	not mcsd_query.allow with input as request with input.action.fhir_rest.capability_checked as false
	mcsd_query.reasons == {"out_of_scope"} with input as request with input.action.fhir_rest.capability_checked as false
}

test_a_wider_statement_opens_no_patient_data_and_no_write if {
	not mcsd_query.allow with input as example.request("search-type", "Patient")
	not mcsd_query.allow with input as example.request("create", "Organization")
}

test_gives_no_home if {
	mcsd_query.allow with input as example.read_of("Location", "type.coding", "urn:roles|HOSP")
	not mcsd_query.allow with input as example.read_of("Location", "type.coding", "urn:roles|PTRES")
	not mcsd_query.allow with input as example.request("search-type", "Location") with input.context.patient_id as "1"
}
