# METADATA
# description: Inputs for the policies' tests, written as short URLs such as `Observation?code=sct|228366006`.
package lib.example

systems := {
	"bsn|": "http://fhir.nl/fhir/NamingSystem/bsn|",
	"consentscope|": "http://terminology.hl7.org/CodeSystem/consentscope|",
	"loinc|": "http://loinc.org|",
	"sct|": "http://snomed.info/sct|",
}

# A request that fits the CapabilityStatement, from a known user, for which the patient gave no consent.
# A word that is not a FHIR interaction, such as `Observation-lastn`, is an operation.
request(action, url) := {
	"subject": {"properties": {"subject_id": "900000009", "subject_organization_id": "00000123"}},
	"resource": {"type": split(url, "?")[0]},
	"action": {
		"request": {"method": "GET"},
		"fhir_rest": object.union(_action(action), {"capability_checked": true, "search_params": _params(url)}),
	},
	"context": {
		"data_holder_organization_id": "00000666",
		"patient_bsn": "999911120",
		"mitz_consent": false,
		"purpose_of_use": "treatment",
	},
}

consented(action, url) := object.union(request(action, url), {"context": {"mitz_consent": true}})

granted(action, type, scope) := object.union(request(action, type), {"resource": {
	"id": "1",
	"consents": [{"scope": scope}],
}})

with_content(example, content) := object.union(example, {"resource": {"properties": content}})

# A read with consent, of a resource that has this one code.
read_of(type, path, code) := with_content(consented("read", type), {"stored_codes": {path: [expanded]}}) if {
	expanded := strings.replace_n(systems, code)
}

notification_codes := {
	"status": ["requested"],
	"code.coding": ["urn:codes|pull-notification"],
	"requester.onBehalfOf.identifier": ["urn:ura|00000123"],
	"owner.identifier": ["urn:ura|00000666"],
}

notification(changes) := with_content(request("create", "Task"), {
	"new_codes": object.union(notification_codes, changes),
	"new_lengths": {"status": 9, "input.valueString": 1000},
	"changed": ["code", "input", "owner", "requester", "status"],
})

# The content of an update that changes the status of a Task, and nothing else.
move(from, to) := {
	"stored_codes": {"status": [from]},
	"new_codes": {"status": [to]},
	"new_lengths": {"status": count(to), "focus.reference": 13},
	"changed": ["status"],
}

cancellation := with_content(
	request("update", "Task"),
	object.union(move("requested", "cancelled"), {"stored_codes": notification_codes}),
)

without(claim, example) := json.remove(example, [["subject", "properties", claim]])

_action(action) := {"interaction_type": action} if action == lower(action)

_action(action) := {"interaction_type": "operation", "operation": action} if action != lower(action)

_params(url) := {name: values |
	pairs := regex.find_all_string_submatch_n(`[?&]([^=]+)=([^&]*)`, strings.replace_n(systems, url), -1)
	some [_, name, _] in pairs
	values := [pair[2] | some pair in pairs; pair[1] == name]
}
