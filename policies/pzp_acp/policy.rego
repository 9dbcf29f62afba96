# METADATA
# description: Advance care planning, as in IKNL's guides for R4 and STU3, with the patient's consent in Mitz.
package pzp_acp

import data.lib.fhir
import data.lib.mitz
import data.lib.purpose
import data.lib.sections

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	resource_in_scope
	purpose.treatment_or_emergency
	mitz.consented_or_no_patient_data
}

reasons contains "out_of_scope" if not in_scope

reasons contains "resource_out_of_scope" if {
	in_scope
	not resource_in_scope
}

reasons contains "purpose_not_accepted" if not purpose.treatment_or_emergency

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

resource_in_scope if sections.holds_resource(readable)

in_scope if {
	fhir.fits_statement
	sections.searched(searched)
}

in_scope if {
	fhir.fits_statement
	sections.read(readable)
}

type := input.resource.type

readable contains section if some section in searched

readable contains {} if type == "RelatedPerson"

readable contains {} if type in fhir.shared_types

readable contains {"type": defibrillators} if type == "Device"

searched contains {} if type == "Patient"

searched contains {"code": planning} if type == "Procedure"

# R4
searched contains {"reason-reference:Procedure.code": planning} if type == "Encounter"

# STU3
searched contains {"reason": planning} if type == "Encounter"

# A treatment directive in R4
searched contains {
	"scope": {"http://terminology.hl7.org/CodeSystem/consentscope|treatment"},
	"category": {"http://snomed.info/sct|129125009"},
} if {
	type == "Consent"
}

# An advance directive in R4
searched contains {
	"scope": {"http://terminology.hl7.org/CodeSystem/consentscope|adr"},
	"category": {"http://terminology.hl7.org/CodeSystem/consentcategorycodes|acd"},
} if {
	type == "Consent"
}

# Both directives in STU3, where a Consent has no scope
searched contains {"category": {"http://snomed.info/sct|11291000146105", "http://snomed.info/sct|11341000146107"}} if {
	type == "Consent"
}

searched contains {"category": {"http://snomed.info/sct|713603004"}} if type == "Goal"

searched contains {"code": wishes_and_plans} if type == "Observation"

searched contains {chain: defibrillators} if {
	type == "DeviceUseStatement"
	some chain in ["device.type", "device:Device.type"]
}

# The advice to inform others
searched contains {"category": {"http://snomed.info/sct|223449006"}} if type == "CommunicationRequest"

searched contains {"questionnaire": forms} if type == "QuestionnaireResponse"

planning := {
	"http://snomed.info/sct|713603004",
	"urn:oid:2.16.840.1.113883.2.4.3.120.5.3|411600B",
	"urn:oid:2.16.840.1.113883.2.4.3.27.15.5|190099",
}

wishes_and_plans := snomed({
	"153851000146100", "247751003", "340171000146104",
	"395091006", "570801000146104", "665671000146101",
})

defibrillators := snomed({"1236894001", "1263462004", "465460004", "468542000", "704707009", "72506001"})

forms := {
	"https://api.iknl.nl/docs/pzp/r4/Questionnaire/ACP-zib2020",
	"https://api.iknl.nl/docs/pzp/stu3/Questionnaire/ACP-zib2017",
}

# In the lists of the STU3 guide only the first code has its system, so these count without it too.
snomed(codes) := codes | {concat("|", ["http://snomed.info/sct", code]) | some code in codes}
