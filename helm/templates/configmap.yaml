apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sendonce.metadata" (list . "" "site") | nindent 2 }}
data:
  sendonce.toml: |
    {{- include "sendonce.config" . | nindent 4 }}
