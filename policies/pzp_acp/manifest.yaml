qualifications:
  - https://api.iknl.nl/docs/pzp/r4/CapabilityStatement/ACP-CapabilityStatementProvider
needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
