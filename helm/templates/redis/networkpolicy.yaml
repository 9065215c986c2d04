{{- if and (include "sendonce.ownRedis" .) .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "sendonce.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "sendonce.selectorLabels" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: 6379
      from:
        - podSelector:
            matchLabels:
              {{- include "sendonce.selectorLabels" (list . "site") | nindent 14 }}
{{- end }}
