{{- with include "sendonce.clientPorts" . | fromYamlArray }}
apiVersion: v1
kind: Service
metadata:
  {{- include "sendonce.metadata" (list $ "" "site") | nindent 2 }}
  {{- with $.Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "sendonce.exposure" (list $.Values.service $.Values.service.type) | nindent 2 }}
  selector:
    {{- include "sendonce.selectorLabels" (list $ "site") | nindent 4 }}
  ports:
    {{- range . }}
    - name: {{ quote .name }}
      port: {{ .port }}
      targetPort: {{ .podName }}
    {{- end }}
{{- end }}
