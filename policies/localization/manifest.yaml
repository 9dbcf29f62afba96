qualifications:
  - http://nuts-foundation.github.io/nl-generic-functions-ig/CapabilityStatement/nl-gf-localization-repository-lmr
needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
