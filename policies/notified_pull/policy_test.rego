package notified_pull_test

import data.lib.example
import data.notified_pull

patient_says(answer, request) := object.union(request, {"context": {"local_consent": {"notified-pull": answer}}})

problems := example.request("search-type", "Condition")

test_allows_a_notification_task if notified_pull.allow with input as example.notification({})

test_refuses_another_task if not notified_pull.allow with input as example.notification({"code.coding": ["|order"]})

test_read_needs_a_grant_on_the_resource if {
	notified_pull.allow with input as example.granted("read", "Flag", "notified-pull")
	not notified_pull.allow with input as patient_says("permit", example.granted("read", "Flag", "eoverdracht"))
}

test_search_needs_a_grant_on_the_patient if {
	notified_pull.allow with input as patient_says("permit", problems)
	not notified_pull.allow with input as problems
	notified_pull.reasons == {"grant_missing"} with input as problems
}

test_search_stays_within_the_summary if {
	request := patient_says("permit", example.request("search-type", "Observation"))
	not notified_pull.allow with input as request
	notified_pull.reasons == {"out_of_scope"} with input as request
}

test_objection_overrides_a_grant if {
	request := patient_says("deny", example.granted("read", "Flag", "notified-pull"))
	not notified_pull.allow with input as request
	notified_pull.reasons == {"patient_objects"} with input as request
}

test_needs_a_user if {
	request := example.without("subject_id", patient_says("permit", problems))
	not notified_pull.allow with input as request
	notified_pull.reasons == {"claim_missing:subject_id"} with input as request
}

test_a_cancellation_needs_no_grant if notified_pull.allow with input as example.cancellation
