{{/* Volumes that outlive a pod: the site's disk cache, and Redis's snapshots. */}}

{{/* Not empty if the site has a disk cache. `--reuse-values` from 1.1.0 leaves no `disk` at all. */}}
{{- define "sendonce.diskCache" -}}
{{ if dig "enabled" false (.Values.disk | default dict) }}true{{ end }}
{{- end }}

{{- define "sendonce.diskBytes" -}}
{{ include "sendonce.sizeBytes" (.Values.disk.size | default "10GiB") }}
{{- end }}

{{/* A claim's spec, with room for the file system. Takes a dict: bytes, size, storageClass. */}}
{{- define "sendonce.claimSpec" -}}
accessModes: [ReadWriteOnce]
{{- with .storageClass }}
storageClassName: {{ quote . }}
{{- end }}
resources:
  requests:
    storage: {{ .size | default (include "sendonce.quantity" (add .bytes (div .bytes 8))) }}
{{- end }}

{{/*
The affinity of a pod that must have its volume to itself. Takes (list ROOT COMPONENT AFFINITY).

It keeps an evicted pod's replacement waiting until that pod has saved and gone; the reasons are in
docs/internals/chart.md. It repels only pods that have the volume, or else a rolling upgrade that
drops the volume could never start its first pod.
*/}}
{{- define "sendonce.soleUserAffinity" -}}
{{- $affinity := deepCopy (last . | default dict) }}
{{- $labels := include "sendonce.selectorLabels" (initial .) | fromYaml }}
{{- $_ := set $labels "sendonce/has-volume" "true" }}
{{- $rule := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" $labels) }}
{{- $avoid := $affinity.podAntiAffinity | default dict }}
{{- $required := "requiredDuringSchedulingIgnoredDuringExecution" }}
{{- $_ = set $avoid $required (append (get $avoid $required | default list) $rule) }}
{{- set $affinity "podAntiAffinity" $avoid | toYaml }}
{{- end }}
