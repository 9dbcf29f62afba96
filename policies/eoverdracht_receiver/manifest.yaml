qualifications:
  - eOverdracht-notification
  - Twiin-TA-notification
needs: [content]
