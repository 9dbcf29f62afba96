# METADATA
# description: The sections of the patient summary (BgZ), in its 2017 edition and in the one for specialist care (MSZ).
package lib.bgz

import data.lib.fhir
import data.lib.sections

query_2017 if {
	sections.searched(_searched_2017)
	_includes_results_only
}

# GET Observation/$lastn?{code or category}
query_2017 if {
	fhir.operation == "Observation-lastn"
	sections.keeps_to(_observations_2017)
	_asks_latest_only
	_includes_results_only
}

query_msz if {
	sections.searched(_searched_msz)
	_includes_results_only
}

query_msz if {
	fhir.operation == "Observation-lastn"
	sections.keeps_to(_searched_msz)
	_includes_results_only
}

readable_2017 := union({_searched_2017, _observations_2017, _supporting})

readable_msz := _searched_msz | _supporting

_type := input.resource.type

# What the answers refer to. These can be read, and not searched.
_supporting contains {} if _type in {"Device", "RelatedPerson", "Specimen"}

_supporting contains {} if _type in fhir.shared_types

_in_both contains {} if {
	_type in {"AllergyIntolerance", "Condition", "Coverage", "DeviceUseStatement", "Flag", "NutritionOrder", "Patient"}
}

_in_both contains {"category": _directives} if _type == "Consent"

# Medication use, medication agreements and administration agreements
_in_both contains {"category": {"urn:oid:2.16.840.1.113883.2.4.3.11.60.20.77.5.3|6"}} if _type == "MedicationStatement"

_in_both contains {"category": {"http://snomed.info/sct|16076005"}} if _type == "MedicationRequest"

_in_both contains {"category": {"http://snomed.info/sct|422037009"}} if _type == "MedicationDispense"

_in_both contains {"status": {"completed"}} if _type == "Immunization"

_in_both contains {"status": {"active"}} if _type == "ProcedureRequest"

_searched_2017 contains section if some section in _in_both

_searched_2017 contains {} if _type == "ImmunizationRecommendation"

_searched_2017 contains {"code": _substance_use} if _type == "Observation"

_searched_2017 contains {"category": {_surgery}} if _type == "Procedure"

_searched_2017 contains {"class": _admissions} if _type == "Encounter"

_searched_2017 contains {"status": {"booked", "pending", "proposed"}} if _type == "Appointment"

_searched_2017 contains {"status": {"active"}} if _type == "DeviceRequest"

_observations_2017 contains {"code": _observed} if _type == "Observation"

_observations_2017 contains {"category": {_functional_status, _mental_status, _results_2017}} if _type == "Observation"

_searched_msz contains section if some section in _in_both

_searched_msz contains {} if _type == "Encounter"

_searched_msz contains {"code": _observed} if _type == "Observation"

_searched_msz contains {"category": {_functional_status, _mental_status, _results_msz}} if _type == "Observation"

# Surgery and image-guided procedures
_searched_msz contains {"category": {_surgery, "http://snomed.info/sct|258174001"}} if _type == "Procedure"

_searched_msz contains {"status": {"active"}} if _type == "CareTeam"

# The 2017 edition shares the latest value only. A larger `max` gives the earlier ones, and so does a filter on the
# date, the value or the id, one request at a time.
_asks_latest_only if {
	every name, values in input.action.fhir_rest.search_params {
		_keeps_latest(name, values)
	}
}

_keeps_latest("max", ["1"])

_keeps_latest(name, _) if regex.match(`^(category|code|status|(patient|subject)(:Patient)?([.:]identifier)?)$`, name)

# `related-target` is there for the members of a laboratory panel. From another Observation it can lead anywhere.
_includes_results_only if not _includes_related

_includes_results_only if fhir.limited_to("category", {_results_2017, _results_msz})

_includes_related if {
	some include in input.action.fhir_rest.include
	startswith(include, "Observation:related-target")
}

_directives := {
	"http://snomed.info/sct|11291000146105", # treatment directive
	"http://snomed.info/sct|11341000146107", # advance directive
}

_admissions := {
	"http://hl7.org/fhir/v3/ActCode|ACUTE",
	"http://hl7.org/fhir/v3/ActCode|IMP",
	"http://hl7.org/fhir/v3/ActCode|NONAC",
}

_surgery := "http://snomed.info/sct|387713003"

_results_2017 := "http://snomed.info/sct|275711006"

_results_msz := "http://snomed.info/sct|49581000146104"

_functional_status := "http://snomed.info/sct|118228005"

_mental_status := "http://snomed.info/sct|384821006"

_observed := _substance_use | _latest_values

_substance_use := {
	"http://snomed.info/sct|228366006", # drugs
	"http://snomed.info/sct|228273003", # alcohol
	"http://snomed.info/sct|365980008", # tobacco
}

_latest_values := {
	"http://snomed.info/sct|365508006", # living situation
	"http://loinc.org|85354-9", # blood pressure
	"http://loinc.org|29463-7", # weight
	"http://loinc.org|8302-2", # height
	"http://loinc.org|8306-3", # height, lying
	"http://loinc.org|8308-9", # height, standing
}
