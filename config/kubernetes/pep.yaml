listen: 0.0.0.0:8080
admin:
  listen: 0.0.0.0:9090 # for the kubelet's probes and Prometheus
  # With no secret here, AuthZEN is refused.
audit:
  directory: /var/lib/fhir-pep/audit
redis:
  url: ${REDIS_URL}
page_links:
  keys:
    - ${PAGE_LINK_KEY}
holders:
  - holder.yaml
