qualifications:
  - http://nictiz.nl/fhir/CapabilityStatement/eOverdracht-servercapabilities
  - http://nictiz.nl/fhir/CapabilityStatement/eOverdracht-clientcapabilities
needs: [grants]
