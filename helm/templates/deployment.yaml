{{- include "sendonce.check" . }}
{{- $disk := include "sendonce.diskCache" . }}
{{- $pod := pick .Values "podSecurityContext" "nodeSelector" "tolerations" "affinity" | deepCopy }}
{{- if $disk }}
{{- $_ := set $pod "affinity" (include "sendonce.soleUserAffinity" (list . "site" $pod.affinity) | fromYaml) }}
{{- /* Otherwise the kubelet would change the group and mode of every file, at each start. */}}
{{- $_ = merge $pod (dict "podSecurityContext" (dict "fsGroupChangePolicy" "OnRootMismatch")) }}
{{- end }}
{{- $needsTmp := true }}
{{- range .Values.extraVolumeMounts }}
{{- $needsTmp = and $needsTmp (ne (clean .mountPath) "/tmp") }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sendonce.metadata" (list . "" "site") | nindent 2 }}
  annotations:
    sendonce/replica-count: {{ include "sendonce.replicasAskedFor" . | quote }}
spec:
  {{- if not (or .Values.autoscaling.enabled (include "sendonce.scaledByHand" .)) }}
  replicas: {{ int .Values.replicaCount }}
  {{- end }}
  # Services route to a pod a moment after it is ready. Rollouts and `helm --wait` allow for that.
  minReadySeconds: 5
  strategy:
    {{- if $disk }}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
    {{- end }}
  selector:
    matchLabels:
      {{- include "sendonce.selectorLabels" (list . "site") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "sendonce.labels" (list . "site") | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
        {{- if $disk }}
        sendonce/has-volume: "true"
        {{- end }}
      annotations:
        checksum/config: {{ include "sendonce.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "sendonce.podBasics" (list . $pod) | nindent 6 }}
      # The pause, the drain, 5 s to flush the cache, and 5 s to spare.
      terminationGracePeriodSeconds: {{ add .Values.preStopSeconds .Values.drainSeconds 10 }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "sendonce.selectorLabels" (list . "site") | nindent 14 }}
        {{- end }}
      containers:
        - name: sendonce
          {{- include "sendonce.containerBasics" . | nindent 10 }}
          command: [sendonce]
          args: [{{ .Values.role }}, --config, /etc/sendonce/sendonce.toml]
          {{- $external := .Values.externalRedis }}
          {{- if or $external.existingSecret .Values.redis.enabled .Values.extraEnv }}
          env:
            {{- if $external.existingSecret }}
            {{- range $name, $key := dict "SENDONCE_CACHE" $external.urlKey "SENDONCE_CACHE_PASSWORD" $external.passwordKey }}
            {{- if $key }}
            - name: {{ $name }}
              valueFrom:
                secretKeyRef:
                  name: {{ quote $external.existingSecret }}
                  key: {{ quote $key }}
            {{- end }}
            {{- end }}
            {{- else if .Values.redis.enabled }}
            - name: SENDONCE_CACHE_PASSWORD
              valueFrom:
                {{- include "sendonce.redisPasswordRef" . | nindent 16 }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          ports:
            - name: admin
              containerPort: {{ int .Values.admin.port }}
            {{- if eq .Values.role "serve" }}
            - name: link
              containerPort: {{ include "sendonce.linkPort" . }}
            {{- end }}
            {{- range include "sendonce.clientPorts" . | fromYamlArray }}
            - name: {{ .podName }}
              containerPort: {{ .podPort }}
            {{- end }}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # A connect site is ready only while it has a link. Its clients wait 30 s for one, so it
          # stays in the Service for that long.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 6
          {{- with .Values.preStopSeconds }}
          # SIGTERM turns newcomers away at once, before Services have stopped sending them.
          lifecycle:
            preStop:
              exec:
                command: [sleep, "{{ int . }}"]
          {{- end }}
          resources:
            {{- include "sendonce.siteResources" . | nindent 12 }}
          volumeMounts:
            # Mounted whole, since a subPath would never see a renewed certificate.
            - name: settings
              mountPath: /etc/sendonce
              readOnly: true
            {{- if $disk }}
            - name: sendonce-cache
              mountPath: /var/cache/sendonce
            {{- end }}
            {{- if $needsTmp }}
            - name: sendonce-tmp
              mountPath: /tmp
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: settings
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap:
                  name: {{ include "sendonce.fullname" . }}
              {{- range include "sendonce.secretFiles" . | fromYamlArray }}
              - secret:
                  name: {{ quote .secret }}
                  items:
                    - key: {{ quote .key }}
                      path: {{ quote .path }}
              {{- end }}
        {{- if $disk }}
        - name: sendonce-cache
          persistentVolumeClaim:
            claimName: {{ .Values.disk.existingClaim | default (print (include "sendonce.fullname" .) "-cache") | quote }}
        {{- end }}
        {{- if $needsTmp }}
        # The root is read-only. This is in memory, since a private key may pass through it.
        - name: sendonce-tmp
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
