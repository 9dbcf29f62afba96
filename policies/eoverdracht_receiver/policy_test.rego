package eoverdracht_receiver_test

import data.eoverdracht_receiver
import data.lib.example

test_allows_an_empty_post if eoverdracht_receiver.allow with input as example.request("notification", "Task")

test_allows_a_notification_task if eoverdracht_receiver.allow with input as example.notification({})

test_needs_an_organisation if {
	request := example.without("subject_organization_id", example.request("notification", "Task"))
	not eoverdracht_receiver.allow with input as request
	eoverdracht_receiver.reasons == {"claim_missing:subject_organization_id"} with input as request
}

test_allows_the_task_as_r4_writes_it if {
	request := example.notification({"requester.identifier": ["urn:ura|00000123"]})
	stu3_sender := ["resource", "properties", "new_codes", "requester.onBehalfOf.identifier"]
	eoverdracht_receiver.allow with input as json.remove(request, [stu3_sender])
}

test_refuses_another_task[path] if {
	some path, values in {
		"code.coding": ["urn:codes|pull-notification", "urn:codes|308292007"],
		"requester.onBehalfOf.identifier": ["urn:ura|00000999"],
		"requester.identifier": ["urn:ura|00000999"],
		"owner.identifier": [],
	}
	not eoverdracht_receiver.allow with input as example.notification({path: values})
	eoverdracht_receiver.reasons == {"notification_invalid"} with input as example.notification({path: values})
}

test_refuses_a_read if eoverdracht_receiver.reasons == {"out_of_scope"} with input as example.request("read", "Task")

test_allows_a_cancellation if eoverdracht_receiver.allow with input as example.cancellation
