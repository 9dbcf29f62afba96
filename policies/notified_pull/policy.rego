# METADATA
# description: Twiin's Notified Pull. A receiver accepts the notification, and a sender serves what it granted.
package notified_pull

import data.lib.bgz
import data.lib.fhir
import data.lib.purpose
import data.lib.task
import data.lib.transfer

default allow := false

# METADATA
# entrypoint: true
allow if {
	only_notifies
	transfer.organization_known
	purpose.treatment_or_emergency
}

allow if {
	granted
	transfer.organization_known
	transfer.user_known_or_not_needed
	purpose.treatment_or_emergency
	transfer.changes_status_at_most
	not patient_objects
}

reasons contains "out_of_scope" if {
	not task.created
	not pulls
}

reasons contains "claim_missing:subject_organization_id" if not transfer.organization_known

reasons contains "claim_missing:subject_id" if {
	pulls
	not transfer.user_known_or_not_needed
}

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "notification_invalid" if {
	may_be_notification
	not only_notifies
}

reasons contains "task_change_invalid" if {
	not may_be_notification
	not transfer.changes_status_at_most
}

reasons contains "grant_missing" if {
	pulls
	not may_be_notification
	not granted
}

reasons contains "patient_objects" if {
	pulls
	patient_objects
}

only_notifies if task.notifies

only_notifies if task.cancels_notification

may_be_notification if task.created

may_be_notification if {
	task.updated
	task.stored_is_notification
}

# A cancellation needs no grant, and only the stored Task tells it from a receiver's update.
may_be_notification if {
	task.updated
	not fhir.stored
}

pulls if transfer.asks_one_resource

pulls if asks_summary

granted if {
	transfer.asks_one_resource
	transfer.granted("notified-pull")
}

# A grant that names no resource opens the patient summary, and not the whole record.
granted if {
	asks_summary
	input.context.local_consent["notified-pull"] == "permit"
}

patient_objects if input.context.local_consent["notified-pull"] == "deny"

asks_summary if {
	fhir.fits_statement
	bgz.query_2017
}

asks_summary if {
	fhir.fits_statement
	bgz.query_msz
}

asks_summary if {
	fhir.fits_statement
	fhir.read_type == "Patient"
}
