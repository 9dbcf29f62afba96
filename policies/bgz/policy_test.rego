package bgz_test

import data.bgz
import data.lib.example

requests := [
	["search-type", "Condition?clinical-status=active"],
	["search-type", "Observation?code=sct|365980008,sct|228366006"],
	["Observation-lastn", "Observation?code=loinc|29463-7"],
	["Observation-lastn", "Observation?category=sct|275711006"],
	["search-type", "Appointment?status=pending,booked"],
	["search-type", "Consent?category=sct|11291000146105"],
	["read", "Patient"],
]

near_misses := [
	["search-type", "Observation"],
	["search-type", "Observation?code=loinc|29463-7"],
	["search-type", "Observation?code=sct|365980008,sct|1"],
	["search-type", "Observation?code=sct|365980008&code=sct|1"],
	["search-type", "Observation?code=365980008"],
	["search-type", "Procedure?category:not=sct|387713003"],
	["search-type", "Procedure?category=sct|387713003&category:missing=true"],
	["search-type", "Encounter"],
	["search-type", "CareTeam?status=active"],
	["read", "Goal"],
	["search-type", "Specimen"],
	["Observation-lastn", "Observation?code=loinc|29463-7&max=999"],
	["Observation-lastn", "Observation?code=loinc|29463-7&date=lt2024"],
	["create", "Condition"],
]

test_allows_with_consent[action][url] if {
	some [action, url] in requests
	bgz.allow with input as example.consented(action, url)
}

test_needs_consent[action][url] if {
	some [action, url] in requests
	not bgz.allow with input as example.request(action, url)
	bgz.reasons == {"consent_missing"} with input as example.request(action, url)
}

test_out_of_scope[action][url] if {
	some [action, url] in near_misses
	not bgz.allow with input as example.consented(action, url)
	bgz.reasons == {"out_of_scope"} with input as example.consented(action, url)
}

test_practitioner_needs_no_consent if bgz.allow with input as example.request("read", "Practitioner")

test_needs_statement if {
	not bgz.allow with input as example.consented("search-type", "Patient")
		with input.action.fhir_rest.capability_checked as false
}

test_reads_what_a_search_could_match[type][code] if {
	some [type, path, code] in [
		["Observation", "code.coding", "loinc|29463-7"],
		["Observation", "category.coding", "sct|275711006"],
		["Immunization", "status", "completed"],
		["Device", "patient.reference", "Patient/1"],
	]
	bgz.allow with input as example.read_of(type, path, code)
}

test_reads_nothing_else[type][code] if {
	some [type, path, code] in [
		["Observation", "code.coding", "sct|29463-7"],
		["Observation", "method.coding", "loinc|29463-7"],
		["Encounter", "class", "http://hl7.org/fhir/v3/ActCode|AMB"],
	]
	not bgz.allow with input as example.read_of(type, path, code)
	bgz.reasons == {"resource_out_of_scope"} with input as example.read_of(type, path, code)
}

test_a_home_and_an_own_device_need_consent[type] if {
	some [type, path, code] in [["Location", "type.coding", "urn:roles|PTRES"], ["Device", "patient.reference", "a"]]
	not bgz.allow with input as example.read_of(type, path, code) with input.context.mitz_consent as false
	bgz.allow with input as example.read_of(type, "status", "active") with input.context.mitz_consent as false
}

test_is_for_treatment if {
	request := example.consented("search-type", "Flag")
	bgz.allow with input as request with input.context.purpose_of_use as "ETREAT"
	not bgz.allow with input as request with input.context.purpose_of_use as "HRESCH"
	bgz.reasons == {"purpose_not_accepted"} with input as request with input.context.purpose_of_use as "HRESCH"
}
