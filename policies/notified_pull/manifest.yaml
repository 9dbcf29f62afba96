qualifications:
  - Twiin-TA-notification
  - ta-np-notification
capability_statements: [../bgz/capability.json, ../bgz_msz/capability.json]
needs: [grants, local_consent, content]
