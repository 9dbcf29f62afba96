qualifications:
  - http://hl7.org/fhir/uv/ips/CapabilityStatement/ips-server
needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
