package referral_test

import data.lib.example
import data.referral

granted(action, type) := example.without("subject_id", example.granted(action, type, "referral"))

test_needs_a_grant_and_no_user[action] if {
	some [action, type] in [["read", "Task"], ["vread", "Flag"], ["Composition-document", "Composition"]]
	referral.allow with input as granted(action, type)
	not referral.allow with input as example.granted(action, type, "eoverdracht")
}

test_is_not_for_emergencies if {
	not referral.allow with input as granted("read", "Flag") with input.context.purpose_of_use as "ETREAT"
}

test_moves_the_status_only if {
	referral.allow with input as example.with_content(granted("update", "Task"), example.move("requested", "accepted"))
	referral.reasons == {"task_change_invalid"} with input as granted("update", "Task")
	referral.reasons == {"out_of_scope"} with input as granted("update", "Composition")
}
