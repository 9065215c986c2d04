{{- $dashboard := .Values.monitoring.dashboard }}
{{- if $dashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sendonce.metadata" (list . "-dashboard" "dashboard") | nindent 2 }}
    {{- with $dashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- with $dashboard.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  sendonce.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
