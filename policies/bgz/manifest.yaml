qualifications:
  - http://nictiz.nl/fhir/CapabilityStatement/bgz2017-servercapabilities
  - http://nictiz.nl/fhir/CapabilityStatement/bgz2017-clientcapabilities
needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
