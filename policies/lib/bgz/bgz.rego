# METADATA
# description: |
#   The requests of the patient summary (BgZ), in its 2017 edition and in the one for specialist care (MSZ 2.0).
#   Of patient data only the Patient can be read by id: a read cannot show that a resource is in one of the sections.
package lib.bgz

import data.lib.fhir

request_2017 if in_both_editions

request_2017 if fhir.searched_type == "ImmunizationRecommendation"

# GET Observation/$lastn?code={living situation, blood pressure, weight, height}
request_2017 if {
	fhir.operation == "Observation-lastn"
	fhir.limited_to("code", substance_use | latest_values)
}

# GET Observation/$lastn?category={functional status, laboratory results}
request_2017 if {
	fhir.operation == "Observation-lastn"
	fhir.limited_to("category", functional_status | {"http://snomed.info/sct|275711006"})
}

# GET Observation?code={drugs, alcohol, tobacco}
request_2017 if {
	fhir.searched_type == "Observation"
	fhir.limited_to("code", substance_use)
}

# GET Procedure?category={surgery}
request_2017 if {
	fhir.searched_type == "Procedure"
	fhir.limited_to("category", {"http://snomed.info/sct|387713003"})
}

# GET Encounter?class={admissions}
request_2017 if {
	fhir.searched_type == "Encounter"
	fhir.limited_to("class", {
		"http://hl7.org/fhir/v3/ActCode|IMP",
		"http://hl7.org/fhir/v3/ActCode|ACUTE",
		"http://hl7.org/fhir/v3/ActCode|NONAC",
	})
}

request_2017 if {
	fhir.searched_type == "Appointment"
	fhir.limited_to("status", {"booked", "pending", "proposed"})
}

request_2017 if {
	fhir.searched_type == "DeviceRequest"
	fhir.limited_to("status", {"active"})
}

request_msz if in_both_editions

request_msz if fhir.searched_type == "Encounter"

# GET Observation?code={drugs, alcohol, tobacco, living situation, blood pressure, weight, height}
request_msz if {
	asks_observations
	fhir.limited_to("code", substance_use | latest_values)
}

# GET Observation?category={functional status, laboratory results}
request_msz if {
	asks_observations
	fhir.limited_to("category", functional_status | {"http://snomed.info/sct|49581000146104"})
}

# GET Procedure?category={surgery, image-guided procedures}
request_msz if {
	fhir.searched_type == "Procedure"
	fhir.limited_to("category", {"http://snomed.info/sct|387713003", "http://snomed.info/sct|258174001"})
}

request_msz if {
	fhir.searched_type == "CareTeam"
	fhir.limited_to("status", {"active"})
}

in_both_editions if fhir.read_type == "Patient"

in_both_editions if {
	fhir.searched_type in {
		"AllergyIntolerance", "Condition", "Coverage", "DeviceUseStatement",
		"Flag", "NutritionOrder", "Patient",
	}
}

# GET Consent?category={treatment directive, advance directive}
in_both_editions if {
	fhir.searched_type == "Consent"
	fhir.limited_to("category", {"http://snomed.info/sct|11291000146105", "http://snomed.info/sct|11341000146107"})
}

# GET MedicationStatement?category={medication use}
in_both_editions if {
	fhir.searched_type == "MedicationStatement"
	fhir.limited_to("category", {"urn:oid:2.16.840.1.113883.2.4.3.11.60.20.77.5.3|6"})
}

# GET MedicationRequest?category={medication agreement}
in_both_editions if {
	fhir.searched_type == "MedicationRequest"
	fhir.limited_to("category", {"http://snomed.info/sct|16076005"})
}

# GET MedicationDispense?category={administration agreement}
in_both_editions if {
	fhir.searched_type == "MedicationDispense"
	fhir.limited_to("category", {"http://snomed.info/sct|422037009"})
}

in_both_editions if {
	fhir.searched_type == "Immunization"
	fhir.limited_to("status", {"completed"})
}

in_both_editions if {
	fhir.searched_type == "ProcedureRequest"
	fhir.limited_to("status", {"active"})
}

asks_observations if fhir.searched_type == "Observation"

asks_observations if fhir.operation == "Observation-lastn"

functional_status := {"http://snomed.info/sct|118228005", "http://snomed.info/sct|384821006"}

substance_use := {
	"http://snomed.info/sct|228366006", # drugs
	"http://snomed.info/sct|228273003", # alcohol
	"http://snomed.info/sct|365980008", # tobacco
}

latest_values := {
	"http://snomed.info/sct|365508006", # living situation
	"http://loinc.org|85354-9", # blood pressure
	"http://loinc.org|29463-7", # weight
	"http://loinc.org|8302-2", # height
	"http://loinc.org|8306-3", # height, lying
	"http://loinc.org|8308-9", # height, standing
}
