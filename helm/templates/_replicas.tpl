{{/* Who decides how many replicas a site has. */}}

{{/* What the values ask for. The Deployment records it, for the next upgrade to compare. */}}
{{- define "sendonce.replicasAskedFor" -}}
{{ .Values.autoscaling.enabled | ternary "auto" (int .Values.replicaCount) }}
{{- end }}

{{/*
Not empty if the chart must leave the number alone, because somebody has scaled the site by hand.

Helm 4 applies objects on the server, where each field has an owner. `kubectl scale` takes over
`replicas`, and an upgrade that sets it again is refused as a conflict. So the chart leaves it out
until replicaCount changes. Helm 3 owns no fields in that way, and sets the number back.
*/}}
{{- define "sendonce.scaledByHand" -}}
{{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "sendonce.fullname" .) }}
{{- $applied := false }}
{{- $owned := false }}
{{- range dig "metadata" "managedFields" list $live }}
{{- if eq .operation "Apply" }}
{{- $applied = true }}
{{- $owned = or $owned (hasKey (dig "fieldsV1" "f:spec" dict .) "f:replicas") }}
{{- end }}
{{- end }}
{{- $before := dig "metadata" "annotations" "sendonce/replica-count" "1" $live }}
{{- if and $applied (not $owned) (eq $before (include "sendonce.replicasAskedFor" .)) }}true{{ end }}
{{- end }}
