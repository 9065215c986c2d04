{{/* Which Secrets a site reads. */}}

{{- define "sendonce.certificateSecret" -}}
{{- $certificate := .Values.auth.certificate }}
{{- $certificate.certManager.enabled | ternary (print (include "sendonce.fullname" .) "-tls") $certificate.existingSecret }}
{{- end }}

{{/* Not empty if cert-manager issues the authority for interception. */}}
{{- define "sendonce.issuesInterceptCa" -}}
{{ if dig "certManager" "enabled" false (.Values.interceptCa | default dict) }}true{{ end }}
{{- end }}

{{/* Not empty if the release runs a Redis of its own. */}}
{{- define "sendonce.ownRedis" -}}
{{ if and .Values.redis.enabled (not .Values.externalRedis.existingSecret) }}true{{ end }}
{{- end }}

{{- define "sendonce.redisPasswordRef" -}}
{{- $password := .Values.redis.password -}}
secretKeyRef:
  name: {{ $password.existingSecret | default (print (include "sendonce.fullname" .) "-redis") | quote }}
  key: {{ $password.existingSecret | empty | ternary "password" $password.key | quote }}
{{- end }}

{{/*
Every file that comes from a Secret, as a YAML list. The pod's volume and the config both follow it:
`secret` and `key` are mounted at `path`, which is the value of `setting` in the config's `table`.
*/}}
{{- define "sendonce.secretFiles" -}}
{{- $auth := .Values.auth }}
{{- $certificate := include "sendonce.certificateSecret" . }}
{{- $password := .Values.proxy.password }}
{{- $interceptCa := .Values.interceptCa | default dict }}
{{- if include "sendonce.issuesInterceptCa" . }}
{{- $interceptCa = dict "existingSecret" (print (include "sendonce.fullname" .) "-ca") "key" "tls.crt" "privateKey" "tls.key" }}
{{- end }}
{{- $rows := list
  (list "" "cert" $certificate "tls.crt")
  (list "" "cert-key" $certificate "tls.key")
  (list "" "ca" ($auth.ca.existingSecret | default $certificate) $auth.ca.key)
  (list "" "token-file" $auth.token.existingSecret $auth.token.key)
  (list "" "target-ca" .Values.targetCa.existingSecret .Values.targetCa.key)
  (list "" "proxy-password-file" $password.existingSecret $password.key)
  (list "" "intercept-ca" $interceptCa.existingSecret $interceptCa.key)
  (list "" "intercept-ca-key" $interceptCa.existingSecret $interceptCa.privateKey)
}}
{{- range $auth.sharedKey.keys }}
{{- $rows = append $rows (list "" "key" $auth.sharedKey.existingSecret .) }}
{{- end }}
{{- range $name, $forward := .Values.forwards }}
{{- $rows = append $rows (list (print "forward." $name) "cert" $forward.tlsSecret "tls.crt") }}
{{- $rows = append $rows (list (print "forward." $name) "cert-key" $forward.tlsSecret "tls.key") }}
{{- end }}
{{- range $name, $peer := .Values.peers }}
{{- with $peer.token }}
{{- $rows = append $rows (list (print "peer." $name) "token-file" .existingSecret (.key | default "token")) }}
{{- end }}
{{- end }}
{{- range $rows }}
{{- if and (index . 2) (index . 3) }}
- table: {{ index . 0 | quote }}
  setting: {{ index . 1 }}
  secret: {{ index . 2 | quote }}
  key: {{ index . 3 | quote }}
  path: {{ compact (list (index . 0) (index . 1) (index . 3)) | join "/" | quote }}
{{- end }}
{{- end }}
{{- end }}
