package eps_summary_test

import data.eps_summary
import data.lib.example

requests := [
	["Patient-summary", "Patient"],
	["Patient-summary", "Patient?identifier=bsn|999911120"],
]

near_misses := [
	["Patient-everything", "Patient"],
	["read", "Patient"],
]

test_allows_with_consent[action][url] if {
	some [action, url] in requests
	eps_summary.allow with input as example.consented(action, url)
}

test_needs_consent[action][url] if {
	some [action, url] in requests
	not eps_summary.allow with input as example.request(action, url)
	eps_summary.reasons == {"consent_missing"} with input as example.request(action, url)
}

test_out_of_scope[action][url] if {
	some [action, url] in near_misses
	not eps_summary.allow with input as example.consented(action, url)
	eps_summary.reasons == {"out_of_scope"} with input as example.consented(action, url)
}
