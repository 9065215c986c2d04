{{- if and (include "sendonce.ownRedis" .) (not .Values.redis.password.existingSecret) }}
{{- /* Running pods hold the password, so an upgrade has to keep it. */}}
{{- $installed := lookup "v1" "Secret" .Release.Namespace (print (include "sendonce.fullname" .) "-redis") }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "sendonce.metadata" (list . "-redis" "redis") | nindent 2 }}
type: Opaque
data:
  password: {{ dig "data" "password" (randAlphaNum 32 | b64enc) $installed | quote }}
{{- end }}
