{{- if include "sendonce.ownRedis" . }}
{{- $redis := deepCopy .Values.redis }}
{{- $persistence := $redis.persistence }}
{{- if $persistence.enabled }}
{{- $_ := set $redis "affinity" (include "sendonce.soleUserAffinity" (list . "redis" $redis.affinity) | fromYaml) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sendonce.metadata" (list . "-redis" "redis") | nindent 2 }}
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "sendonce.selectorLabels" (list . "redis") | nindent 6 }}
  template:
    metadata:
      # No version among these, so that a new chart does not restart Redis and empty the cache.
      labels:
        {{- include "sendonce.selectorLabels" (list . "redis") | nindent 8 }}
        {{- if $persistence.enabled }}
        sendonce/has-volume: "true"
        {{- end }}
      {{- with $redis.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "sendonce.podBasics" (list . $redis) | nindent 6 }}
      {{- if $persistence.enabled }}
      # Time for the last snapshot.
      terminationGracePeriodSeconds: 300
      {{- end }}
      containers:
        - name: redis
          image: {{ include "sendonce.image" (list $redis.image "") | quote }}
          imagePullPolicy: {{ $redis.image.pullPolicy }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          command: [redis-server]
          args:
            - --port
            - "6379"
            - --requirepass
            - $(REDISCLI_AUTH)
            - --maxmemory
            - {{ include "sendonce.sizeBytes" $redis.maxMemory | quote }}
            - --maxmemory-policy
            - allkeys-lru
            - --dir
            - /data
            - --save
            - {{ $persistence.enabled | ternary "900 1" "" | quote }}
            # A full disk is no reason to stop caching.
            - --stop-writes-on-bgsave-error
            - "no"
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                {{- include "sendonce.redisPasswordRef" . | nindent 16 }}
          ports:
            - name: redis
              containerPort: 6379
          # Redis listens while it loads a snapshot, but answers PING with an error.
          livenessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            exec:
              command: [redis-cli, -e, -p, "6379", ping]
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            {{- include "sendonce.redisResources" . | nindent 12 }}
          volumeMounts:
            - name: data
              mountPath: /data
      volumes:
        - name: data
          {{- if $persistence.enabled }}
          persistentVolumeClaim:
            claimName: {{ $persistence.existingClaim | default (print (include "sendonce.fullname" .) "-redis") | quote }}
          {{- else }}
          emptyDir: {}
          {{- end }}
{{- end }}
