qualifications:
  - http://nictiz.nl/fhir/CapabilityStatement/mp-MedicationData.RetrieveServe
capability_statements: [../mp9/capability.json]
needs: [directory]
mitz: { category: GGC013, purpose: TREAT }
