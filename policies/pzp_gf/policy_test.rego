package pzp_gf_test

import data.lib.example
import data.pzp_gf

patient := "Patient?identifier=bsn|999911120"

directives := "Consent?patient=Patient/1&scope=consentscope|treatment&category=sct|129125009"

test_allows[url] if {
	some url in {patient, directives, concat("", [directives, "&status=active"])}
	pzp_gf.allow with input as example.consented("search-type", url)
}

test_needs_consent[url] if {
	some url in {patient, directives}
	not pzp_gf.allow with input as example.request("search-type", url)
	pzp_gf.reasons == {"consent_missing"} with input as example.request("search-type", url)
}

test_out_of_scope[url] if {
	some url in {
		"Patient?identifier=urn:other|1",
		"Patient?identifier=bsn|999911120&identifier=bsn|999911120",
		"Observation?patient=Patient/1",
		"Consent?patient=Patient/1&scope=consentscope|treatment",
		replace(directives, "Patient/1", "1"),
		replace(directives, "treatment", "research"),
		concat("", [directives, ",sct|1"]),
	}
	not pzp_gf.allow with input as example.consented("search-type", url)
	pzp_gf.reasons == {"out_of_scope"} with input as example.consented("search-type", url)
}

test_only_searches if not pzp_gf.allow with input as example.consented("delete", patient)
