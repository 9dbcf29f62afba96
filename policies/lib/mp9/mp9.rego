# METADATA
# description: |
#   The requests of Medication Process 9, retrieve and serve. A Condition cannot be read by id, although an answer may
#   include it as a reason: consent for medication data does not cover the problem list.
package lib.mp9

import data.lib.fhir
import data.lib.sections

# GET {type}?category={building blocks of that type}
request if sections.searched(_searched)

# GET MedicationRequest without a category, as in the example of the GF Authorization guide
request if {
	fhir.searched_type == "MedicationRequest"
	every name, _ in input.action.fhir_rest.search_params {
		not startswith(name, "category")
	}
}

request if sections.read(readable)

readable contains section if some section in _searched

readable contains {} if _type in {"MedicationRequest", "RelatedPerson"}

readable contains {} if _type in fhir.shared_types

_type := input.resource.type

_searched contains {} if _type == "Patient"

_searched contains {"category": _building_blocks[_type]}

_building_blocks := {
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
