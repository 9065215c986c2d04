{{/* Memory limits that follow from the sizes in the values. */}}

{{/* A size as sendonce reads it, where K, M and G are powers of 1,024, in bytes. */}}
{{- define "sendonce.sizeBytes" -}}
{{- $text := kindIs "string" . | ternary . (int64 . | toString) | lower | nospace }}
{{- $unit := regexFind "[a-z]*$" $text }}
{{- $base := regexMatch "^[kmgt]b$" $unit | ternary 1000 1024 }}
{{- $bytes := trimSuffix $unit $text | float64 }}
{{- range until (get (dict "k" 1 "m" 2 "g" 3 "t" 4) (trunc 1 $unit) | int) }}
{{- $bytes = mulf $bytes $base }}
{{- end }}
{{- int64 $bytes }}
{{- end }}

{{/* A Kubernetes quantity, where k, M and G are powers of 1,000, in bytes. */}}
{{- define "sendonce.quantityBytes" -}}
{{- include "sendonce.sizeBytes" (regexMatch "[kMGT]$" (toString .) | ternary (print . "B") .) }}
{{- end }}

{{/* Bytes as a quantity, rounded up to MiB. */}}
{{- define "sendonce.quantity" -}}
{{ div (add . 1048575) 1048576 }}Mi
{{- end }}

{{/* Fills in the memory limit and request. Takes a dict: resources, path, bytes, because. */}}
{{- define "sendonce.resources" -}}
{{- $resources := deepCopy (.resources | default dict) }}
{{- $needed := include "sendonce.quantity" .bytes }}
{{- $limit := dig "limits" "memory" $needed $resources }}
{{- if lt (include "sendonce.quantityBytes" $limit | int64) (int64 .bytes) }}
{{- fail (printf "\n\n%s.limits.memory is %v, but %s need %s. Lower those, or add:\n  --set %s.limits.memory=%s" .path $limit .because $needed .path $needed) }}
{{- end }}
{{- $request := dig "requests" "memory" $needed $resources }}
{{- if gt (include "sendonce.quantityBytes" $request | int64) (include "sendonce.quantityBytes" $limit | int64) }}
{{- $limit = dig "limits" "memory" $request $resources }}
{{- end }}
{{- merge $resources (dict "limits" (dict "memory" $limit) "requests" (dict "memory" $request)) | toYaml }}
{{- end }}

{{- define "sendonce.siteResources" -}}
{{- $bytes := 0 }}
{{- range list .Values.cacheSize .Values.bufferSize .Values.memoryHeadroom }}
{{- $bytes = add $bytes (include "sendonce.sizeBytes" .) }}
{{- end }}
{{- include "sendonce.resources" (dict "resources" .Values.resources "path" "resources" "bytes" $bytes "because" "cacheSize, bufferSize and memoryHeadroom") }}
{{- end }}

{{/* A snapshot forks Redis, and a busy cache can rewrite every page before it ends. */}}
{{- define "sendonce.redisResources" -}}
{{- $redis := .Values.redis }}
{{- $data := include "sendonce.sizeBytes" $redis.maxMemory }}
{{- $bytes := add $data (div $data 4) (mul 64 1048576) ($redis.persistence.enabled | ternary $data 0) }}
{{- include "sendonce.resources" (dict "resources" $redis.resources "path" "redis.resources" "bytes" $bytes "because" "redis.maxMemory and its overheads") }}
{{- end }}
