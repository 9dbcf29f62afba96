package pzp_acp_test

import data.lib.example
import data.pzp_acp

requests := [
	["search-type", "Procedure?code=sct|713603004"],
	["search-type", "Encounter?reason-reference:Procedure.code=sct|713603004"],
	["search-type", "Consent?patient=1&scope=consentscope|treatment&category=sct|129125009"],
	["search-type", "Goal?category=sct|713603004"],
	["search-type", "Observation?code=sct|395091006,sct|247751003"],
	["search-type", "DeviceUseStatement?device.type=sct|72506001"],
	["search-type", "CommunicationRequest?category=sct|223449006"],
	["search-type", "Encounter?reason=sct|713603004"],
	["search-type", "Consent?category=sct|11341000146107"],
	["search-type", "Observation?code=sct|153851000146100,395091006"],
	["read", "RelatedPerson"],
]

near_misses := [
	["search-type", "Encounter"],
	["search-type", "Consent?scope=consentscope|adr&category=sct|129125009"],
	["search-type", "Consent?category=sct|129125009"],
	["search-type", "DeviceUseStatement?device.type=sct|72506001,sct|1"],
	["search-type", "QuestionnaireResponse?questionnaire=urn:other"],
	["read", "Condition"],
]

test_allows_with_consent[action][url] if {
	some [action, url] in requests
	pzp_acp.allow with input as example.consented(action, url)
}

test_needs_consent[action][url] if {
	some [action, url] in requests
	not pzp_acp.allow with input as example.request(action, url)
	pzp_acp.reasons == {"consent_missing"} with input as example.request(action, url)
}

test_out_of_scope[action][url] if {
	some [action, url] in near_misses
	not pzp_acp.allow with input as example.consented(action, url)
	pzp_acp.reasons == {"out_of_scope"} with input as example.consented(action, url)
}

test_practitioner_needs_no_consent if pzp_acp.allow with input as example.request("read", "Practitioner")

test_needs_statement if {
	not pzp_acp.allow with input as example.consented("search-type", "Patient")
		with input.action.fhir_rest.capability_checked as false
}

test_reads_what_a_search_could_match[type][code] if {
	some [type, path, code] in [
		["Goal", "category.coding", "sct|713603004"],
		["Device", "type.coding", "sct|72506001"],
	]
	pzp_acp.allow with input as example.read_of(type, path, code)
}

test_reads_nothing_else[type][code] if {
	some [type, path, code] in [
		["Consent", "category.coding", "sct|129125009"],
		["Device", "type.coding", "sct|1"],
		["Encounter", "status", "finished"],
	]
	not pzp_acp.allow with input as example.read_of(type, path, code)
	pzp_acp.reasons == {"resource_out_of_scope"} with input as example.read_of(type, path, code)
}
