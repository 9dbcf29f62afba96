package lib.task_test

import data.lib.example
import data.lib.task

update(from, to) := example.with_content(example.request("update", "Task"), example.move(from, to))

test_moves_forward[from][to] if {
	some [from, to] in [
		["requested", "received"], ["requested", "completed"], ["received", "rejected"], ["accepted", "accepted"],
		["accepted", "cancelled"], ["on-hold", "in-progress"], ["in-progress", "completed"],
	]
	task.moves_status with input as update(from, to)
}

test_never_moves_back[from][to] if {
	some [from, to] in [
		["cancelled", "requested"], ["completed", "in-progress"], ["rejected", "accepted"], ["failed", "completed"],
		["in-progress", "requested"], ["draft", "accepted"], ["requested", "entered-in-error"], ["requested", "done"],
	]
	not task.moves_status with input as update(from, to)
}

test_moves_nothing_else if {
	request := update("requested", "accepted")
	task.moves_status with input as request with input.resource.properties.changed as ["lastModified", "status"]
	not task.moves_status with input as request with input.resource.properties.changed as ["focus", "status"]
	not task.moves_status with input as example.with_content(request, {"new_lengths": {"status.extension.url": 5}})
}

test_repeats_an_update if {
	task.moves_status with input as update("completed", "completed") with input.resource.properties.changed as []
	not task.moves_status with input as example.with_content(example.request("update", "Task"), {"changed": []})
}

test_notification_holds_no_other_element[name] if {
	some name in ["contained", "modifierExtension", "note", "output", "reasonCode", "text"]
	not task.notifies with input as example.notification({}) with input.resource.properties.changed as [name]
}

test_notification_holds_no_content[path] if {
	some path, length in {
		"input.valueAttachment.data": 4,
		"input.valueString": 5000,
		"owner.extension.valueString": 4,
		"description": 300,
	}
	not task.notifies with input as example.with_content(example.notification({}), {"new_lengths": {path: length}})
}

test_cancellation_may_leave_elements_out if {
	task.cancels_notification with input as example.cancellation
		with input.resource.properties.changed as ["input", "status"]
}

test_cancels_nothing_else[name] if {
	some name, content in {
		"another status": {"new_codes": {"status": ["completed"]}},
		"another sender": {"stored_codes": {"requester.onBehalfOf.identifier": ["urn:ura|00000999"]}},
		"another Task": {"stored_codes": {"code.coding": ["urn:codes|order"]}},
		"a closed Task": {"stored_codes": {"status": ["completed"]}},
		"another element": {"changed": ["focus", "status"]},
		"its labels": {"changed": ["meta", "status"]},
	}
	not task.cancels_notification with input as example.with_content(example.cancellation, content)
}
