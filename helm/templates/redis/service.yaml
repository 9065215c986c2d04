{{- if include "sendonce.ownRedis" . }}
apiVersion: v1
kind: Service
metadata:
  {{- include "sendonce.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  type: ClusterIP
  selector:
    {{- include "sendonce.selectorLabels" (list . "redis") | nindent 4 }}
  ports:
    - name: redis
      port: 6379
      targetPort: redis
{{- end }}
