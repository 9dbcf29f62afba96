# METADATA
# description: |
#   The requests of Medication Process 9, retrieve and serve. A building block cannot be read by id, because a read
#   cannot show its category. Nor can a Condition: consent for medication data does not cover the problem list.
package lib.mp9

import data.lib.fhir

building_blocks := {
	"MedicationRequest": {
		"http://snomed.info/sct|33633005", # medication agreement
		"http://snomed.info/sct|52711000146108", # dispense request
		"http://snomed.info/sct|395067002", # variable dosing regimen
	},
	"MedicationDispense": {
		"http://snomed.info/sct|422037009", # administration agreement
		"http://snomed.info/sct|373784005", # dispense
	},
	"MedicationStatement": {"http://snomed.info/sct|422979000"}, # medication use
	"MedicationAdministration": {"http://snomed.info/sct|18629005"}, # administration
}

# GET {type}?category={building blocks of that type}
request if fhir.limited_to("category", building_blocks[fhir.searched_type])

request if fhir.searched_type == "Patient"

request if fhir.read_type in {"Patient", "RelatedPerson"}

request if fhir.reads_shared_resource
