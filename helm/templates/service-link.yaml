{{- if eq .Values.role "serve" }}
{{- $service := .Values.link.service }}
{{- $type := include "sendonce.linkServiceType" . }}
apiVersion: v1
kind: Service
metadata:
  {{- include "sendonce.metadata" (list . "-link" "link") | nindent 2 }}
  {{- with $service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "sendonce.exposure" (list $service $type) | nindent 2 }}
  {{- if $service.publishNotReadyAddresses }}
  publishNotReadyAddresses: true
  {{- end }}
  selector:
    {{- include "sendonce.selectorLabels" (list . "site") | nindent 4 }}
  ports:
    - name: link
      port: {{ int $service.port }}
      targetPort: link
      {{- if and $service.nodePort (ne $type "ClusterIP") }}
      nodePort: {{ int $service.nodePort }}
      {{- end }}
{{- end }}
