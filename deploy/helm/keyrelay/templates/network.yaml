apiVersion: v1
kind: Service
metadata:
  {{- include "keyrelay.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "keyrelay.labels" . | nindent 4 }}
  ports:
    - {name: api, port: 8750, targetPort: api}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "keyrelay.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "keyrelay.labels" . | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: api}]
      from:
        {{- toYaml .Values.networkPolicy.from | nindent 8 }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "keyrelay.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "keyrelay.labels" . | nindent 6 }}
{{- end }}
