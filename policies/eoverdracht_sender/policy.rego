# METADATA
# description: The sender of a nursing handover serves each resource that it granted to the receiver.
package eoverdracht_sender

import data.lib.purpose
import data.lib.transfer

default allow := false

# METADATA
# entrypoint: true
allow if {
	transfer.asks_one_resource
	transfer.organization_known
	transfer.user_known_or_not_needed
	purpose.treatment_or_emergency
	transfer.granted("eoverdracht")
	transfer.changes_status_at_most
}

reasons contains "out_of_scope" if not transfer.asks_one_resource

reasons contains "claim_missing:subject_organization_id" if not transfer.organization_known

reasons contains "claim_missing:subject_id" if {
	transfer.asks_one_resource
	not transfer.user_known_or_not_needed
}

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "task_change_invalid" if not transfer.changes_status_at_most

reasons contains "grant_missing" if not transfer.granted("eoverdracht")
