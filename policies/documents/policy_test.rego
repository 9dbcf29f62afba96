package documents_test

import data.documents
import data.lib.example

test_needs_consent[action][url] if {
	some [action, url] in [["search-type", "DocumentManifest?status=current,superseded"], ["read", "Binary"]]
	documents.allow with input as example.consented(action, url)
	not documents.allow with input as example.request(action, url)
}

test_out_of_scope[action][url] if {
	some [action, url] in [["search-type", "DocumentReference"], ["read", "Condition"], ["create", "Binary"]]
	documents.reasons == {"out_of_scope"} with input as example.consented(action, url)
}

test_reads_what_a_search_could_match[type][code] if {
	some [type, path, code] in [
		["DocumentReference", "status", "current"],
		["DocumentManifest", "status", "superseded"],
	]
	documents.allow with input as example.read_of(type, path, code)
}

test_reads_nothing_else[type][code] if {
	some [type, path, code] in [
		["DocumentReference", "status", "entered-in-error"],
		["DocumentManifest", "type.coding", "current"],
	]
	not documents.allow with input as example.read_of(type, path, code)
	documents.reasons == {"resource_out_of_scope"} with input as example.read_of(type, path, code)
}

test_a_binary_follows_its_references if {
	request := example.consented("read", "Binary")
	misfiled := {"status": ["entered-in-error"]}
	not documents.allow with input as example.with_content(request, {"referrer_codes": [misfiled]})
	documents.allow with input as example.with_content(request, {"referrer_codes": [misfiled, {"status": ["current"]}]})
}

test_a_version_of_a_binary_must_be_named if {
	request := example.consented("vread", "Binary")
	not documents.allow with input as example.with_content(request, {"referrer_codes": []})
	documents.allow with input as example.with_content(request, {"referrer_codes": [{"status": ["current"]}]})
}
