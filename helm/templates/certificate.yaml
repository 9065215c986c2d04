{{- $certManager := .Values.auth.certificate.certManager }}
{{- if $certManager.enabled }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "sendonce.metadata" (list . "" "site") | nindent 2 }}
spec:
  secretName: {{ include "sendonce.certificateSecret" . }}
  commonName: {{ include "sendonce.siteName" . | quote }}
  dnsNames: {{ prepend ($certManager.dnsNames | default list) (include "sendonce.siteName" .) | uniq | toJson }}
  usages: [digital signature, server auth, client auth]
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Always
  issuerRef:
    {{- toYaml $certManager.issuerRef | nindent 4 }}
{{- end }}
