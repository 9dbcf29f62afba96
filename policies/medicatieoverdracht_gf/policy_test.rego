package medicatieoverdracht_gf_test

import data.lib.example
import data.medicatieoverdracht_gf

search := example.consented("search-type", "MedicationRequest?category=sct|33633005")

enrolled(request, bsn) := object.union(request, {"subject": {"properties": claim}}) if {
	claim := {"patient_enrollment_identifier": concat("|", ["http://fhir.nl/fhir/NamingSystem/bsn", bsn])}
}

test_allows_the_enrolled_patient if medicatieoverdracht_gf.allow with input as enrolled(search, "999911120")

test_refuses_another_patient if {
	not medicatieoverdracht_gf.allow with input as enrolled(search, "999911284")
	medicatieoverdracht_gf.reasons == {"not_enrolled"} with input as enrolled(search, "999911284")
}

test_names_the_missing_claim[request.resource.type] if {
	some request in [search, example.request("read", "Medication")]
	not medicatieoverdracht_gf.allow with input as request
	"claim_missing:patient_enrollment_identifier" in medicatieoverdracht_gf.reasons with input as request
}

test_needs_consent if {
	not medicatieoverdracht_gf.allow with input as enrolled(search, "999911120") with input.context.mitz_consent as false
}

test_needs_no_category_on_medication_requests if {
	request := example.consented("search-type", "MedicationRequest?status=active")
	medicatieoverdracht_gf.allow with input as enrolled(request, "999911120")
}

test_refuses_what_is_no_building_block[url] if {
	some url in ["MedicationDispense", "MedicationRequest?category=sct|1"]
	not medicatieoverdracht_gf.allow with input as enrolled(example.consented("search-type", url), "999911120")
}
