package bgz_msz_test

import data.bgz_msz
import data.lib.example

requests := [
	["search-type", "Encounter"],
	["search-type", "CareTeam?status=active"],
	["search-type", "Observation?code=loinc|29463-7"],
	["Observation-lastn", "Observation?category=sct|49581000146104"],
	["search-type", "Procedure?category=sct|258174001"],
	["search-type", "Flag"],
]

near_misses := [
	["search-type", "CareTeam"],
	["search-type", "Appointment?status=booked"],
	["search-type", "ImmunizationRecommendation"],
	["Observation-lastn", "Observation?category=sct|275711006"],
	["read", "Appointment"],
	["update", "Patient"],
]

test_allows_with_consent[action][url] if {
	some [action, url] in requests
	bgz_msz.allow with input as example.consented(action, url)
}

test_needs_consent[action][url] if {
	some [action, url] in requests
	not bgz_msz.allow with input as example.request(action, url)
	bgz_msz.reasons == {"consent_missing"} with input as example.request(action, url)
}

test_out_of_scope[action][url] if {
	some [action, url] in near_misses
	not bgz_msz.allow with input as example.consented(action, url)
	bgz_msz.reasons == {"out_of_scope"} with input as example.consented(action, url)
}

test_practitioner_needs_no_consent if bgz_msz.allow with input as example.request("read", "Practitioner")

test_needs_statement if {
	not bgz_msz.allow with input as example.consented("search-type", "Patient")
		with input.action.fhir_rest.capability_checked as false
}

test_reads_what_a_search_could_match[type][code] if {
	some [type, path, code] in [
		["Procedure", "category.coding", "sct|258174001"],
		["Encounter", "status", "finished"],
	]
	bgz_msz.allow with input as example.read_of(type, path, code)
}

test_reads_nothing_else[type][code] if {
	some [type, path, code] in [
		["CareTeam", "status", "inactive"],
		["Procedure", "category.coding", "sct|1"],
	]
	not bgz_msz.allow with input as example.read_of(type, path, code)
	bgz_msz.reasons == {"resource_out_of_scope"} with input as example.read_of(type, path, code)
}
