# METADATA
# description: Copying the changes of the care services directory. It holds no patient data, so it needs no consent.
package mcsd_update

import data.lib.directory
import data.lib.fhir

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	not directory.may_give_home
}

reasons contains "out_of_scope" if not in_scope

reasons contains "resource_out_of_scope" if directory.may_give_home

# The statement decides. The rest holds even when a data holder puts a wider statement in its place.
in_scope if {
	fhir.fits_statement
	directory.has_type
	fhir.interaction in {"history-type", "search-type"}
}
