# The proxy is HAPI's only client. A selector that matches no pod protects nothing, so check HAPI's label.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hapi-behind-fhir-pep
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: hapi }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: fhir-pep }
      ports:
        - port: 8080
---
# Anyone may reach the proxy, and only monitoring its admin listener. The kubelet's probes always pass.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fhir-pep
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: fhir-pep }
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: 8080
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports:
        - port: 9090
