# A StatefulSet, because each replica writes its own chain of the access log, named after its host, on its own volume.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fhir-pep
spec:
  serviceName: fhir-pep-replicas
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: fhir-pep }
  template:
    metadata:
      labels: { app.kubernetes.io/name: fhir-pep }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        # Otherwise every start would make the access log readable for the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: fhir-pep }
      containers:
        - name: fhir-pep
          image: fhir-pep
          ports:
            - { name: fhir, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          env:
            - name: REDIS_URL
              valueFrom:
                secretKeyRef: { name: fhir-pep, key: redis-url }
            - name: PAGE_LINK_KEY
              valueFrom:
                secretKeyRef: { name: fhir-pep, key: page-link-key }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Time for the Service to stop sending requests before the proxy drains.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            # Leaves room for limits.buffered_bytes and the parsed copies of those bodies.
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/fhir-pep, readOnly: true }
            - { name: mitz, mountPath: /etc/fhir-pep-mitz, readOnly: true }
            - { name: audit, mountPath: /var/lib/fhir-pep }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: fhir-pep }
        - name: mitz
          secret: { secretName: fhir-pep-mitz }
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: audit
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
---
# Point your ingress here.
apiVersion: v1
kind: Service
metadata:
  name: fhir-pep
spec:
  selector: { app.kubernetes.io/name: fhir-pep }
  ports:
    - { name: fhir, port: 8080, targetPort: fhir }
---
apiVersion: v1
kind: Service
metadata:
  name: fhir-pep-replicas
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: fhir-pep }
  ports:
    - { name: admin, port: 9090, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fhir-pep
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: fhir-pep }
