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
	"context": {"data_holder_organization_id": "00000666", "patient_bsn": "999911120", "mitz_consent": false},
}

consented(action, url) := object.union(request(action, url), {"context": {"mitz_consent": true}})

granted(action, type, scope) := object.union(request(action, type), {"resource": {
	"id": "1",
	"consents": [{"scope": scope}],
}})

notification(changes) := object.union(request("create", "Task"), {"resource": {"properties": {"new": task}}}) if {
	valid := {
		"code.coding.code": ["pull-notification"],
		"requester.onBehalfOf.identifier.value": ["00000123"],
		"owner.identifier.value": ["00000666"],
	}
	task := object.union(valid, changes)
}

without(claim, example) := json.remove(example, [["subject", "properties", claim]])

_action(action) := {"interaction_type": action} if action == lower(action)

_action(action) := {"interaction_type": "operation", "operation": action} if action != lower(action)

_params(url) := {name: values |
	pairs := regex.find_all_string_submatch_n(`[?&]([^=]+)=([^&]*)`, strings.replace_n(systems, url), -1)
	some [_, name, _] in pairs
	values := [pair[2] | some pair in pairs; pair[1] == name]
}
