package eoverdracht_sender_test

import data.eoverdracht_sender
import data.lib.example

granted(action, type) := example.granted(action, type, "eoverdracht")

test_needs_a_grant[action][type] if {
	some [action, type] in [["read", "Flag"], ["Composition-document", "Composition"]]
	eoverdracht_sender.allow with input as granted(action, type)
	not eoverdracht_sender.allow with input as example.granted(action, type, "notified-pull")
	eoverdracht_sender.reasons == {"grant_missing"} with input as example.granted(action, type, "notified-pull")
}

test_out_of_scope[action][type] if {
	some [action, type] in [["update", "Composition"], ["delete", "Task"], ["patch", "Task"], ["search-type", "Task"]]
	not eoverdracht_sender.allow with input as granted(action, type)
	eoverdracht_sender.reasons == {"out_of_scope"} with input as granted(action, type)
}

test_only_the_task_needs_no_user if {
	eoverdracht_sender.allow with input as example.without("subject_id", granted("read", "Task"))
	request := example.without("subject_id", granted("read", "Composition"))
	not eoverdracht_sender.allow with input as request
	eoverdracht_sender.reasons == {"claim_missing:subject_id"} with input as request
}

test_moves_the_status_only if {
	update := granted("update", "Task")
	eoverdracht_sender.allow with input as example.with_content(update, example.move("requested", "accepted"))
	revival := example.with_content(update, example.move("cancelled", "accepted"))
	not eoverdracht_sender.allow with input as revival
	eoverdracht_sender.reasons == {"task_change_invalid"} with input as revival
}
