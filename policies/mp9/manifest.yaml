qualifications:
  - http://nictiz.nl/fhir/CapabilityStatement/mp-MedicationData.RetrieveServe
needs: [directory]
mitz: { category: GGC013, purpose: TREAT }
