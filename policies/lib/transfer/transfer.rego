# METADATA
# description: What eOverdracht, Notified Pull and a referral share. The sender grants, then the receiver pulls.
package lib.transfer

import data.lib.fhir
import data.lib.task

organization_known if _is_text(input.subject.properties.subject_organization_id)

user_known if _is_text(input.subject.properties.subject_id)

# A system may follow the Task by itself. The record that is handed over is released to a person only.
user_known_or_not_needed if user_known

user_known_or_not_needed if input.resource.type == "Task"

# GET {type}/{id}, perhaps with /_history/{version}: a handover may refer to the version that was handed over.
asks_one_resource if fhir.reads

# GET Composition/{id}/$document
asks_one_resource if {
	fhir.operation == "Composition-document"
	_is_text(input.resource.id)
}

asks_one_resource if task.updated

changes_status_at_most if not task.updated

changes_status_at_most if task.moves_status

# A grant in force gives this very resource to the caller's organisation.
granted(scope) if {
	some consent in input.resource.consents
	consent.scope == scope
}

_is_text(value) if {
	is_string(value)
	value != ""
}
