{{- if include "sendonce.issuesInterceptCa" . }}
{{- $certManager := .Values.interceptCa.certManager }}
{{- /*
Constraints bind only the kinds of name that they mention, so each kind is mentioned. URIs and
email addresses are barred: the one that is permitted is excluded too.
*/}}
{{- $names := list }}
{{- $ranges := list }}
{{- $unlisted := list "0.0.0.0/0" "::/0" }}
{{- range .Values.intercept }}
{{- $host := regexReplaceAll ":[^:]*$|[\\[\\]]" . "" | lower | trimSuffix "." }}
{{- if regexMatch ":|^[0-9./]+$" $host }}
{{- $v6 := contains ":" $host }}
{{- $ranges = append $ranges (contains "/" $host | ternary $host (print $host ($v6 | ternary "/128" "/32"))) }}
{{- $unlisted = without $unlisted ($v6 | ternary "::/0" "0.0.0.0/0") }}
{{- else }}
{{- $names = append $names (trimPrefix "*" $host) }}
{{- end }}
{{- end }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "sendonce.metadata" (list . "-ca" "intercept") | nindent 2 }}
spec:
  secretName: {{ include "sendonce.fullname" . }}-ca
  commonName: {{ print "sendonce interception " (include "sendonce.siteName" .) | trunc 64 | quote }}
  isCA: true
  usages: [cert sign, server auth]
  duration: {{ quote $certManager.duration }}
  nameConstraints:
    critical: true
    permitted:
      dnsDomains: {{ uniq $names | default (list "invalid") | toJson }}
      ipRanges: {{ uniq $ranges | toJson }}
      uriDomains: [invalid]
      emailAddresses: [invalid]
    excluded:
      ipRanges: {{ toJson $unlisted }}
      uriDomains: [invalid]
      emailAddresses: [invalid]
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Always
  issuerRef:
    {{- toYaml $certManager.issuerRef | nindent 4 }}
{{- end }}
