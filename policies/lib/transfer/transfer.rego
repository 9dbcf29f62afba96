# METADATA
# description: What eOverdracht and Notified Pull share. The sender grants and notifies, then the receiver pulls.
package lib.transfer

import data.lib.fhir

organization_known if _is_text(input.subject.properties.subject_organization_id)

user_known if _is_text(input.subject.properties.subject_id)

# A system may follow the Task by itself. The record that is handed over is released to a person only.
user_known_or_not_needed if user_known

user_known_or_not_needed if input.resource.type == "Task"

# GET {type}/{id}
asks_one_resource if fhir.interaction == "read"

# GET Composition/{id}/$document
asks_one_resource if {
	fhir.operation == "Composition-document"
	_is_text(input.resource.id)
}

# PUT Task/{id}
asks_one_resource if {
	fhir.interaction == "update"
	input.resource.type == "Task"
}

# A grant in force gives this very resource to the caller's organisation.
granted(scope) if {
	some consent in input.resource.consents
	consent.scope == scope
}

# POST Task
creates_task if {
	fhir.interaction == "create"
	input.resource.type == "Task"
}

# The new Task is Twiin's notification, from the caller's organisation to this data holder.
task_is_own_notification if {
	task := input.resource.properties.new
	task["code.coding.code"] == ["pull-notification"]
	_senders(task) == {[input.subject.properties.subject_organization_id]}
	task["owner.identifier.value"] == [input.context.data_holder_organization_id]
}

# STU3 names the sending organisation in requester.onBehalfOf, and R4 in requester itself.
_senders(task) := {task[path] | some path in ["requester.onBehalfOf.identifier.value", "requester.identifier.value"]}

_is_text(value) if {
	is_string(value)
	value != ""
}
