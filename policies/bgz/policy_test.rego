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
	["read", "Observation"],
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
