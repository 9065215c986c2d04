{{- $admin := printf "%s-admin:%d" (include "sendonce.fullname" .) (int .Values.admin.port) }}
{{- $small := dict "requests" (dict "cpu" "50m" "memory" "128Mi") "limits" (dict "memory" "128Mi") }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "sendonce.metadata" (list . "-test" "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    {{- /* Uninstalling leaves hooks. But before 4.1, Helm deletes one before `--logs` reads it. */}}
    {{- if semverCompare ">=4.1.0-0" .Capabilities.HelmVersion.Version }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
    {{- else }}
    helm.sh/hook-delete-policy: before-hook-creation
    {{- end }}
spec:
  {{- include "sendonce.podBasics" (list . (omit .Values "affinity")) | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: test
      {{- include "sendonce.containerBasics" . | nindent 6 }}
      # Prints the status either way, and passes if the site is ready. It tries for a while, since
      # a network policy can take a moment to admit a new pod.
      command:
        - python
        - -c
        - |
          import subprocess, sys, time, urllib.request

          admin, seconds = sys.argv[1:]
          deadline = time.monotonic() + float(seconds)
          while True:
              try:
                  urllib.request.urlopen(f"http://{admin}/readyz", timeout=5).close()
                  problem = None
              except OSError as error:
                  problem = f"{admin} is not ready: {error}"
              if problem is None or time.monotonic() >= deadline:
                  break
              time.sleep(1)
          status = subprocess.call(["sendonce", "status", admin])
          sys.exit(problem or status)
      args: [{{ quote $admin }}, "30"]
      resources:
        {{- toYaml $small | nindent 8 }}
