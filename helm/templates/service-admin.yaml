# Apart from the others, so that no load balancer ever publishes it.
apiVersion: v1
kind: Service
metadata:
  {{- include "sendonce.metadata" (list . "-admin" "admin") | nindent 2 }}
spec:
  type: ClusterIP
  # A site with no link is not ready, and that is when its status is wanted most.
  publishNotReadyAddresses: true
  selector:
    {{- include "sendonce.selectorLabels" (list . "site") | nindent 4 }}
  ports:
    - name: admin
      port: {{ int .Values.admin.port }}
      targetPort: admin
