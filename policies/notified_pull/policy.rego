# METADATA
# description: Twiin's Notified Pull. A receiver accepts the notification, and a sender serves what it granted.
package notified_pull

import data.lib.bgz
import data.lib.fhir
import data.lib.transfer

default allow := false

# METADATA
# entrypoint: true
allow if {
	transfer.creates_task
	transfer.organization_known
	transfer.task_is_own_notification
}

allow if {
	granted
	transfer.organization_known
	transfer.user_known_or_not_needed
	not patient_objects
}

reasons contains "out_of_scope" if {
	not transfer.creates_task
	not pulls
}

reasons contains "claim_missing:subject_organization_id" if not transfer.organization_known

reasons contains "claim_missing:subject_id" if {
	pulls
	not transfer.user_known_or_not_needed
}

reasons contains "notification_invalid" if {
	transfer.creates_task
	not transfer.task_is_own_notification
}

reasons contains "grant_missing" if {
	pulls
	not granted
}

reasons contains "patient_objects" if {
	pulls
	patient_objects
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
	bgz.request_2017
}

asks_summary if {
	fhir.fits_statement
	bgz.request_msz
}
