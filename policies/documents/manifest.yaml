qualifications:
  - http://nictiz.nl/fhir/CapabilityStatement/pdfa-servercapabilities
needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
