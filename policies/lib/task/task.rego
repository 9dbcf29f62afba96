# METADATA
# description: The writes of a Task that a transfer of care needs. These are a notification, and a change of status.
package lib.task

import data.lib.fhir

# POST Task
created if {
	fhir.interaction == "create"
	input.resource.type == "Task"
}

# PUT Task/{id}
updated if {
	fhir.interaction == "update"
	input.resource.type == "Task"
}

# The receiver moves the Task forward, and leaves the rest of it as it is.
moves_status if {
	updated
	every name in _changed {
		_is_about_status(name)
	}
	[from] = fhir.stored.status
	[to] = _new.status
	to in (_next[from] | {from})
}

# A client that got no answer sends the same update again, also when it closed the Task.
moves_status if {
	updated
	fhir.stored.status
	_changed == []
}

# The new Task is Twiin's notification, from the caller's organisation to this data holder.
notifies if {
	created
	_is_own_notification(_new)
	every name in _changed {
		name in _notification_elements
	}
	every path, length in _new_lengths {
		not _holds_content(path, length)
	}
}

# The sender withdraws its own notification. It may leave elements out, but it cannot give them another value.
cancels_notification if {
	updated
	_is_own_notification(fhir.stored)
	[from] = fhir.stored.status
	from in (object.keys(_next) | {"cancelled"})
	_new.status == ["cancelled"]
	every name in _changed {
		_is_about_status_or_left_out(name)
	}
}

stored_is_notification if _is_notification(fhir.stored)

_new := input.resource.properties.new_codes

_new_lengths := input.resource.properties.new_lengths

_changed := input.resource.properties.changed

# From each open status, where a receiver may go. Receivers skip steps, and `on-hold` is how they ask for a change.
_next := {
	"requested": (_closing | {"received", "accepted", "rejected", "ready", "in-progress", "on-hold"}),
	"received": (_closing | {"accepted", "rejected", "ready", "in-progress", "on-hold"}),
	"accepted": (_closing | {"rejected", "ready", "in-progress", "on-hold"}),
	"ready": (_closing | {"in-progress", "on-hold"}),
	"in-progress": (_closing | {"on-hold"}),
	"on-hold": (_closing | {"accepted", "rejected", "ready", "in-progress"}),
}

_closing := {"cancelled", "completed", "failed"}

# An extension can hold anything, a reference or an attachment too.
_is_about_status(name) if {
	name in {"lastModified", "status", "statusReason"}
	every path in _paths_in(name) {
		not contains(path, "xtension")
	}
}

_is_about_status_or_left_out(name) if _is_about_status(name)

# Security labels are in `meta`, and are not the sender's to drop.
_is_about_status_or_left_out(name) if {
	name != "meta"
	count(_paths_in(name)) == 0
}

_paths_in(name) := {path | some path, element in _element_of; element == name}

# A rule is evaluated once. Splitting each path anew for each name would let a small Task take long.
_element_of[path] := split(path, ".")[0] if some path, _ in _new_lengths

_is_notification(codes) if {
	[code] = codes["code.coding"]
	endswith(code, "|pull-notification")
}

# STU3 names the sending organisation in requester.onBehalfOf, and R4 in requester itself.
_is_own_notification(codes) if {
	_is_notification(codes)
	senders := _identifiers(codes, {"requester.identifier", "requester.onBehalfOf.identifier"})
	senders == {input.subject.properties.subject_organization_id}
	_identifiers(codes, {"owner.identifier"}) == {input.context.data_holder_organization_id}
}

_identifiers(codes, paths) := {substring(token, indexof(token, "|") + 1, -1) |
	some path in paths
	some token in codes[path]
}

# Who notifies whom, about which patient, and what there is to pull. No narrative, note, reason, output or resource.
_notification_elements := {
	"authoredOn", "basedOn", "code", "context", "definitionReference", "definitionUri", "description", "encounter",
	"executionPeriod", "extension", "focus", "for", "groupIdentifier", "identifier", "input", "instantiatesCanonical",
	"instantiatesUri", "intent", "language", "lastModified", "location", "meta", "owner", "partOf", "performerType",
	"priority", "requester", "restriction", "status",
}

# An input or extension may point to something. Only an input may be a string, which is a query or a token.
_holds_content(path, _) if {
	path != "input.valueString"
	some step in split(path, ".")
	startswith(step, "value")
	not step in {"value", "valueBoolean", "valueIdentifier", "valueReference", "valueUri", "valueUrl"}
}

_holds_content(path, length) if {
	path != "input.valueString"
	length > 256
}

_holds_content("input.valueString", length) if length > 4096
