# METADATA
# description: |
#   A BgZ referral or nursing handover as in the national draft, where the Task is the grant. A referral implies the
#   patient's consent, and the draft's token names no user.
package referral

import data.lib.purpose
import data.lib.transfer

default allow := false

# METADATA
# entrypoint: true
allow if {
	transfer.asks_one_resource
	transfer.organization_known
	purpose.treatment
	transfer.granted("referral")
	transfer.changes_status_at_most
}

reasons contains "out_of_scope" if not transfer.asks_one_resource

reasons contains "claim_missing:subject_organization_id" if not transfer.organization_known

reasons contains "purpose_not_accepted" if not purpose.treatment

reasons contains "grant_missing" if not transfer.granted("referral")

reasons contains "task_change_invalid" if not transfer.changes_status_at_most
