# METADATA
# description: The receiver of a nursing handover accepts a notification from any identified organisation.
package eoverdracht_receiver

import data.lib.fhir
import data.lib.purpose
import data.lib.task
import data.lib.transfer

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	transfer.organization_known
	purpose.treatment_or_emergency
	only_notifies
}

reasons contains "out_of_scope" if not in_scope

reasons contains "claim_missing:subject_organization_id" if not transfer.organization_known

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "notification_invalid" if {
	in_scope
	not only_notifies
}

# POST {task id}, without a body
in_scope if fhir.interaction == "notification"

in_scope if task.created

in_scope if task.updated

only_notifies if fhir.interaction == "notification"

only_notifies if task.notifies

only_notifies if task.cancels_notification
