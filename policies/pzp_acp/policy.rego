# METADATA
# description: Advance care planning, the requests of IKNL's implementation guide, with the patient's consent in Mitz.
package pzp_acp

import data.lib.fhir
import data.lib.mitz

default allow := false

# METADATA
# entrypoint: true
allow if {
	in_scope
	mitz.consented_or_no_patient_data
}

reasons contains "out_of_scope" if not in_scope

reasons contains "consent_missing" if not mitz.consented_or_no_patient_data

in_scope if {
	fhir.fits_statement
	listed_request
}

listed_request if fhir.searched_type == "Patient"

listed_request if fhir.read_type in {"Patient", "Practitioner", "PractitionerRole", "RelatedPerson"}

# GET Procedure?code={advance care planning}
listed_request if {
	fhir.searched_type == "Procedure"
	fhir.limited_to("code", planning_procedures)
}

# GET Encounter?reason-reference:Procedure.code={advance care planning}
listed_request if {
	fhir.searched_type == "Encounter"
	fhir.limited_to("reason-reference:Procedure.code", planning_procedures)
}

# GET Consent?scope={treatment}&category={treatment directive}
listed_request if {
	fhir.searched_type == "Consent"
	fhir.limited_to("scope", {"http://terminology.hl7.org/CodeSystem/consentscope|treatment"})
	fhir.limited_to("category", {"http://snomed.info/sct|129125009"})
}

# GET Consent?scope={advance directive}&category={advance directive}
listed_request if {
	fhir.searched_type == "Consent"
	fhir.limited_to("scope", {"http://terminology.hl7.org/CodeSystem/consentscope|adr"})
	fhir.limited_to("category", {"http://terminology.hl7.org/CodeSystem/consentcategorycodes|acd"})
}

# GET Goal?category={advance care planning}
listed_request if {
	fhir.searched_type == "Goal"
	fhir.limited_to("category", {"http://snomed.info/sct|713603004"})
}

# GET Observation?code={the patient's wishes and plans}
listed_request if {
	fhir.searched_type == "Observation"
	fhir.limited_to("code", {
		"http://snomed.info/sct|153851000146100",
		"http://snomed.info/sct|247751003",
		"http://snomed.info/sct|340171000146104",
		"http://snomed.info/sct|395091006",
		"http://snomed.info/sct|570801000146104",
		"http://snomed.info/sct|665671000146101",
	})
}

# GET DeviceUseStatement?device.type={implantable defibrillators}
listed_request if {
	fhir.searched_type == "DeviceUseStatement"
	some chain in ["device.type", "device:Device.type"]
	fhir.limited_to(chain, {
		"http://snomed.info/sct|1236894001",
		"http://snomed.info/sct|1263462004",
		"http://snomed.info/sct|465460004",
		"http://snomed.info/sct|468542000",
		"http://snomed.info/sct|704707009",
		"http://snomed.info/sct|72506001",
	})
}

# GET CommunicationRequest?category={advice to inform others}
listed_request if {
	fhir.searched_type == "CommunicationRequest"
	fhir.limited_to("category", {"http://snomed.info/sct|223449006"})
}

# GET QuestionnaireResponse?questionnaire={IKNL's form}
listed_request if {
	fhir.searched_type == "QuestionnaireResponse"
	fhir.limited_to("questionnaire", {"https://api.iknl.nl/docs/pzp/r4/Questionnaire/ACP-zib2020"})
}

planning_procedures := {
	"http://snomed.info/sct|713603004",
	"urn:oid:2.16.840.1.113883.2.4.3.120.5.3|411600B",
	"urn:oid:2.16.840.1.113883.2.4.3.27.15.5|190099",
}
