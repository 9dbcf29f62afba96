# The process settings that docker-compose.yml mounts. Addresses and paths are those inside the container.
listen: 0.0.0.0:8080 # Compose publishes it on 127.0.0.1 only
admin:
  listen: 127.0.0.1:9090
audit:
  directory: /var/lib/fhir-pep/audit
holders:
  - holders
