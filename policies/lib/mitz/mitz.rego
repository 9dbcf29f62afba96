# METADATA
# description: The patient's consent in the national register. The manifest names the category that is asked for.
package lib.mitz

import data.lib.fhir

# The proxy sets this only for a patient who is known here by their BSN.
consented if input.context.mitz_consent == true

consented_or_no_patient_data if consented

consented_or_no_patient_data if fhir.reads_no_patient_data
