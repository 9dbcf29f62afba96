package mp9_test

import data.lib.example
import data.mp9

requests := [
	["search-type", "MedicationRequest?category=sct|395067002,sct|33633005"],
	["search-type", "MedicationDispense?category=sct|373784005&whenhandedover=ge2024"],
	["search-type", "MedicationStatement?category=sct|422979000"],
	["search-type", "MedicationAdministration?category=sct|18629005"],
	["search-type", "MedicationRequest?status=active"],
	["read", "MedicationRequest"],
	["read", "RelatedPerson"],
]

near_misses := [
	["search-type", "MedicationDispense?status=completed"],
	["search-type", "MedicationRequest?category=sct|"],
	["search-type", "MedicationRequest?category=sct|422979000"],
	["search-type", "Condition?category=sct|33633005"],
	["read", "Condition"],
	["create", "MedicationRequest"],
]

test_allows_with_consent[action][url] if {
	some [action, url] in requests
	mp9.allow with input as example.consented(action, url)
}

test_needs_consent[action][url] if {
	some [action, url] in requests
	not mp9.allow with input as example.request(action, url)
	mp9.reasons == {"consent_missing"} with input as example.request(action, url)
}

test_out_of_scope[action][url] if {
	some [action, url] in near_misses
	not mp9.allow with input as example.consented(action, url)
	mp9.reasons == {"out_of_scope"} with input as example.consented(action, url)
}

test_practitioner_needs_no_consent if mp9.allow with input as example.request("read", "Practitioner")

test_needs_statement if {
	not mp9.allow with input as example.consented("search-type", "Patient")
		with input.action.fhir_rest.capability_checked as false
}

test_reads_what_a_search_could_match[type][code] if {
	some [type, path, code] in [
		["MedicationDispense", "category.coding", "sct|373784005"],
		["MedicationAdministration", "category.coding", "sct|18629005"],
	]
	mp9.allow with input as example.read_of(type, path, code)
}

test_reads_nothing_else[type][code] if {
	some [type, path, code] in [
		["MedicationStatement", "category.coding", "sct|373784005"],
		["MedicationDispense", "status", "completed"],
	]
	not mp9.allow with input as example.read_of(type, path, code)
	mp9.reasons == {"resource_out_of_scope"} with input as example.read_of(type, path, code)
}
