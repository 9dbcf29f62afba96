description: The patient and their treatment directives, as the GF Authorization guide prints the policy
needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
