{{- $persistence := .Values.redis.persistence }}
{{- if and (include "sendonce.ownRedis" .) $persistence.enabled (not $persistence.existingClaim) }}
{{- /* The old snapshot stays until the new one is whole. */}}
{{- $bytes := mul 2 (include "sendonce.sizeBytes" .Values.redis.maxMemory) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "sendonce.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  {{- include "sendonce.claimSpec" (dict "bytes" $bytes "size" $persistence.size "storageClass" $persistence.storageClass) | nindent 2 }}
{{- end }}
