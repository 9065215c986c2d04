{{- $disk := .Values.disk }}
{{- if and (include "sendonce.diskCache" .) (not $disk.existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "sendonce.metadata" (list . "-cache" "site") | nindent 2 }}
spec:
  {{- include "sendonce.claimSpec" (dict "bytes" (include "sendonce.diskBytes" .) "size" $disk.claimSize "storageClass" $disk.storageClass) | nindent 2 }}
{{- end }}
