package localization_test

import data.lib.example
import data.localization

head := object.union(example.consented("read", "Patient"), {"action": {"request": {"method": "HEAD"}}})

test_allows_head if localization.allow with input as head

test_needs_consent if {
	not localization.allow with input as head with input.context.mitz_consent as false
	localization.reasons == {"consent_missing"} with input as head with input.context.mitz_consent as false
}

test_refuses_get if not localization.allow with input as example.consented("read", "Patient")

test_refuses_other_types if not localization.allow with input as head with input.resource.type as "Condition"
