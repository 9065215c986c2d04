{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "sendonce.metadata" (list . "" "site") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "sendonce.selectorLabels" (list . "site") | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: {{ int .Values.admin.port }}
      {{- with $policy.adminFrom }}
      from:
        {{- toYaml . | nindent 8 }}
        - podSelector:
            matchLabels:
              {{- include "sendonce.selectorLabels" (list $ "test") | nindent 14 }}
      {{- end }}
    {{- if eq .Values.role "serve" }}
    - ports:
        - port: {{ include "sendonce.linkPort" . }}
      {{- with $policy.linkFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- with include "sendonce.clientPorts" . | fromYamlArray }}
    - ports:
        {{- range . }}
        - port: {{ .podPort }}
        {{- end }}
      {{- with $policy.clientsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
  {{- with $policy.egress }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    {{- if include "sendonce.ownRedis" $ }}
    - ports:
        - port: 6379
      to:
        - podSelector:
            matchLabels:
              {{- include "sendonce.selectorLabels" (list $ "redis") | nindent 14 }}
    {{- end }}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
