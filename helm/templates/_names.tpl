{{/* Names and labels. */}}

{{- define "sendonce.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Short enough to take a suffix such as "-admin" within the 63 characters of a Service name. */}}
{{- define "sendonce.fullname" -}}
{{- $name := include "sendonce.name" . }}
{{- $full := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- .Values.fullnameOverride | default $full | replace "." "-" | trunc 57 | trimSuffix "-" }}
{{- end }}

{{- define "sendonce.siteName" -}}
{{ .Values.siteName | default .Release.Name }}
{{- end }}

{{/* Takes (list ROOT COMPONENT). */}}
{{- define "sendonce.selectorLabels" -}}
app.kubernetes.io/name: {{ include "sendonce.name" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes (list ROOT COMPONENT). */}}
{{- define "sendonce.labels" -}}
{{- $root := first . }}
{{- include "sendonce.selectorLabels" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" | trunc 63 }}
{{- end }}

{{/* An object's name, namespace and labels. Takes (list ROOT SUFFIX COMPONENT). */}}
{{- define "sendonce.metadata" -}}
{{- $root := first . -}}
name: {{ include "sendonce.fullname" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "sendonce.labels" (list $root (last .)) | nindent 2 }}
{{- end }}

{{/* Takes (list IMAGE_VALUES DEFAULT_TAG). */}}
{{- define "sendonce.image" -}}
{{- $image := first . }}
{{- if $image.digest }}
{{- printf "%s@%s" $image.repository $image.digest }}
{{- else }}
{{- printf "%s:%v" $image.repository ($image.tag | default (last .)) }}
{{- end }}
{{- end }}
