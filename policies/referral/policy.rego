# METADATA
# description: |
#   A BgZ referral or nursing handover as in the national draft, where the Task is the grant. A referral implies the
#   patient's consent, and the draft's token names no user.
package referral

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
	purpose.treatment
	transfer.granted("referral")
	transfer.changes_status_at_most
	not moves_task_of_another
}

reasons contains "out_of_scope" if not in_scope

reasons contains "claim_missing:subject_organization_id" if not transfer.organization_known

reasons contains "purpose_not_accepted" if not purpose.treatment

reasons contains "grant_missing" if not transfer.granted("referral")

reasons contains "task_change_invalid" if not transfer.changes_status_at_most

reasons contains "task_change_invalid" if moves_task_of_another

# A referral may lead to a Task that another organisation is to carry out.
moves_task_of_another if {
	task.updated
	some owner in fhir.stored["owner.identifier"]
	["http://fhir.nl/fhir/NamingSystem/ura", ura] = split(owner, "|")
	ura != input.subject.properties.subject_organization_id
}

in_scope if transfer.asks_one_resource

# GET {type}/{id}/_history/{version}: a Task may refer to the version that was handed over.
in_scope if fhir.interaction == "vread"
