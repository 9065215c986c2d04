{{/* The site's TOML config. */}}

{{/* A dict as TOML lines. JSON's values are TOML's too, and toToml would write 2 as 2.0. */}}
{{- define "sendonce.tomlLines" -}}
{{- range $key, $value := . }}
{{- if not (kindIs "invalid" $value) }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* The settings of one table that name files, as JSON. Takes (list SECRET_FILES TABLE). */}}
{{- define "sendonce.fileSettings" -}}
{{- $table := last . }}
{{- $settings := dict }}
{{- range first . }}
{{- if eq .table $table }}
{{- $value := print "/etc/sendonce/" .path }}
{{- if eq .setting "key" }}
{{- $value = append ($settings.key | default list) $value }}
{{- end }}
{{- $_ := set $settings .setting $value }}
{{- end }}
{{- end }}
{{- toJson $settings }}
{{- end }}

{{/* The top-level settings that the values decide, as YAML. */}}
{{- define "sendonce.siteSettings" -}}
{{- $values := .Values -}}
name: {{ include "sendonce.siteName" . | quote }}
{{- if eq $values.role "serve" }}
listen: ":{{ include "sendonce.linkPort" . }}"
{{- if $values.link.noTls }}
no-tls: true
{{- end }}
{{- else }}
dial: {{ toJson $values.dial }}
{{- end }}
allow: {{ toJson ($values.allow | default list) }}
{{- if $values.proxy.socks.enabled }}
socks: ":{{ include "sendonce.podPort" $values.proxy.socks.port }}"
{{- end }}
{{- if $values.proxy.http.enabled }}
http-proxy: ":{{ include "sendonce.podPort" $values.proxy.http.port }}"
{{- end }}
{{- with $values.proxy.peer }}
proxy-peer: {{ quote . }}
{{- end }}
{{- if $values.proxy.open }}
open-proxy: true
{{- end }}
{{- with $values.intercept }}
intercept: {{ toJson . }}
{{- end }}
{{- if include "sendonce.ownRedis" . }}
cache: redis://{{ include "sendonce.fullname" . }}-redis:6379
{{- else if include "sendonce.diskCache" . }}
cache: file:///var/cache/sendonce?size={{ include "sendonce.diskBytes" . }}
{{- end }}
cache-size: {{ toJson $values.cacheSize }}
buffer-size: {{ toJson $values.bufferSize }}
{{- with $values.bwlimit }}
bwlimit: {{ quote . }}
{{- end }}
{{- with $values.congestionControl }}
congestion-control: {{ quote . }}
{{- end }}
{{- if ne (toString ($values.threads | default "auto")) "auto" }}
threads: {{ int $values.threads }}
{{- end }}
{{- if ne ($values.unpack | default "auto") "auto" }}
unpack: {{ $values.unpack }}
{{- end }}
admin: ":{{ int $values.admin.port }}"
drain-timeout: {{ int $values.drainSeconds }}
log-level: {{ $values.logLevel }}
log-format: {{ $values.logFormat }}
{{- end }}

{{- define "sendonce.config" -}}
{{- $files := include "sendonce.secretFiles" . | fromYamlArray }}
{{- $site := include "sendonce.siteSettings" . | fromYaml }}
{{- $site = merge $site (include "sendonce.fileSettings" (list $files "") | fromJson) }}
{{- range $key, $_ := .Values.extraConfig }}
{{- if hasKey $site (replace "_" "-" $key) }}
{{- fail (printf "\n\nThe chart writes %s itself, so that the pod agrees with it. Remove extraConfig.%s, and find its value in:\n  helm show values CHART" $key $key) }}
{{- end }}
{{- end -}}
# Written by the chart: change its values, not this file.
{{- include "sendonce.tomlLines" $site }}
{{- include "sendonce.tomlLines" .Values.extraConfig }}
{{- range $name, $forward := .Values.forwards }}

[forward.{{ quote $name }}]
listen = ":{{ include "sendonce.podPort" $forward.port }}"
{{- include "sendonce.tomlLines" (pick $forward "target" "peer" "dedup" "compress") }}
{{- include "sendonce.tomlLines" (dict "lax-close" $forward.laxClose "proxy-protocol" $forward.proxyProtocol) }}
{{- include "sendonce.tomlLines" (include "sendonce.fileSettings" (list $files (print "forward." $name)) | fromJson) }}
{{- end }}
{{- range $name, $peer := .Values.peers }}

[peer.{{ quote $name }}]
{{- include "sendonce.tomlLines" (pick $peer "allow") }}
{{- include "sendonce.tomlLines" (include "sendonce.fileSettings" (list $files (print "peer." $name)) | fromJson) }}
{{- end }}
{{- end }}
