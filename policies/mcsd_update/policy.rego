# METADATA
# description: Copying the changes of the care services directory. It holds no patient data, so it needs no consent.
package mcsd_update

import data.lib.fhir

default allow := false

# METADATA
# entrypoint: true
allow if in_scope

reasons contains "out_of_scope" if not in_scope

# The statement decides. The rest holds even when a data holder puts a wider statement in its place.
in_scope if {
	fhir.fits_statement
	fhir.about_directory
	fhir.interaction in {"history-type", "search-type"}
}
