{{/* What the chart's pods share. Takes (list ROOT VALUES), with the pod's own part of the values. */}}
{{- define "sendonce.podBasics" -}}
{{- $values := (first .).Values }}
{{- $own := last . -}}
automountServiceAccountToken: false
# Service links would fill the environment with variables such as SENDONCE_PORT.
enableServiceLinks: false
securityContext:
  {{- toYaml $own.podSecurityContext | nindent 2 }}
{{- range $key, $value := merge (pick $own "nodeSelector" "tolerations" "affinity") (pick $values "imagePullSecrets" "serviceAccountName" "priorityClassName") }}
{{- if $value }}
{{ dict $key $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* What every container of the sendonce image shares. */}}
{{- define "sendonce.containerBasics" -}}
image: {{ include "sendonce.image" (list .Values.image .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
{{- end }}
