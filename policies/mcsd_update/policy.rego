# METADATA
# description: Copying the changes of the care services directory. It holds no patient data, so the statement decides.
package mcsd_update

import data.lib.fhir

default allow := false

# METADATA
# entrypoint: true
allow if fhir.fits_statement

reasons contains "out_of_scope" if not fhir.fits_statement
