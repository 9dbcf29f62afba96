# METADATA
# description: The token's purpose of use. The patient's consent and a holder's grant are given for treatment only.
package lib.purpose

treatment if input.context.purpose_of_use == "treatment"

# An input that states no purpose is for treatment, as a token is.
treatment if not input.context.purpose_of_use

treatment_or_emergency if treatment

treatment_or_emergency if input.context.purpose_of_use == "ETREAT"
