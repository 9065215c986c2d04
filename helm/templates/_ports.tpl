{{/* The ports that a site listens on. */}}

{{- define "sendonce.linkPort" -}}
7443
{{- end }}

{{/* Only root may listen below 1024, so the pod listens 10000 above such a Service port. */}}
{{- define "sendonce.podPort" -}}
{{ lt (int .) 1024 | ternary (add . 10000) (int .) }}
{{- end }}

{{/* The ports for clients, as a YAML list. A pod's port names are too short for a forward's name. */}}
{{- define "sendonce.clientPorts" -}}
{{- range $name, $forward := .Values.forwards }}
- name: {{ quote $name }}
  value: forwards.{{ $name }}.port
  port: {{ int $forward.port }}
  podName: forward-{{ int $forward.port }}
  podPort: {{ include "sendonce.podPort" $forward.port }}
{{- end }}
{{- range $key, $name := dict "socks" "socks" "http" "http-proxy" }}
{{- $listener := get $.Values.proxy $key }}
{{- if $listener.enabled }}
- name: {{ $name }}
  value: proxy.{{ $key }}.port
  port: {{ int $listener.port }}
  podName: {{ $name }}
  podPort: {{ include "sendonce.podPort" $listener.port }}
{{- end }}
{{- end }}
{{- end }}

{{- define "sendonce.linkServiceType" -}}
{{- $link := .Values.link }}
{{- $link.service.type | default (or $link.ingress.enabled $link.noTls | ternary "ClusterIP" "LoadBalancer") }}
{{- end }}

{{/* What both Services that can face outward share. Takes (list SERVICE_VALUES TYPE). */}}
{{- define "sendonce.exposure" -}}
{{- $service := first . }}
{{- $type := last . -}}
type: {{ $type }}
{{- if and $service.loadBalancerSourceRanges (eq $type "LoadBalancer") }}
loadBalancerSourceRanges: {{ toJson $service.loadBalancerSourceRanges }}
{{- end }}
{{- if and $service.externalTrafficPolicy (ne $type "ClusterIP") }}
externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
{{- end }}
{{- end }}
