{{- $persistence := .Values.redis.persistence }}
{{- if and (include "sendonce.ownRedis" .) $persistence.enabled (not $persistence.existingClaim) }}
{{- /* The old snapshot stays until the new one is whole. */}}
{{- $bytes := mul 2 (include "sendonce.sizeBytes" .Values.redis.maxMemory) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "sendonce.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  accessModes: [ReadWriteOnce]
  {{- with $persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ $persistence.size | default (include "sendonce.quantity" (add $bytes (div $bytes 8))) }}
{{- end }}
