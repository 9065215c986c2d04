{{/* What the schema cannot say. Each check writes a problem and the command that fixes it. */}}

{{/* Fails with all the problems at once. */}}
{{- define "sendonce.check" -}}
{{- $problems := "" }}
{{- range list "basics" "auth" "intercept" "link" "ports" "scaling" "disk" }}
{{- $problems = print $problems (include (print "sendonce.check." .) $) }}
{{- end }}
{{- if $problems }}
{{- fail $problems }}
{{- end }}
{{- end }}

{{- define "sendonce.check.basics" -}}
{{- if not .Values.image.repository }}

image.repository is not set, and no image is published. From the source, run:
  docker build -t REGISTRY/sendonce:{{ .Chart.AppVersion }} . && docker push REGISTRY/sendonce:{{ .Chart.AppVersion }}
and add:
  --set image.repository=REGISTRY/sendonce
{{- end }}
{{- if and (eq .Values.role "connect") (not .Values.dial) }}

A connect site needs the address of its peer. Add:
  --set 'dial={hq.example.com:7443}'
{{- end }}
{{- if and (eq .Values.role "serve") .Values.dial }}

dial is set, but a serve site does not dial. Add:
  --set role=connect
{{- end }}
{{- if lt (include "sendonce.sizeBytes" .Values.memoryHeadroom | int64) (mul 120 1048576) }}

memoryHeadroom is less than the 120MiB that the process itself may take. Add:
  --set memoryHeadroom=256MiB
{{- end }}
{{- end }}

{{- define "sendonce.check.auth" -}}
{{- $auth := .Values.auth }}
{{- $create := printf "kubectl -n %s create secret generic" .Release.Namespace }}
{{- $token := $auth.token.existingSecret }}
{{- $certificate := include "sendonce.certificateSecret" . }}
{{- $ca := and $auth.ca.key (or $auth.ca.existingSecret $certificate) }}
{{- $certifiedPeers := false }}
{{- range .Values.peers }}
{{- $token = or $token .token }}
{{- $certifiedPeers = or $certifiedPeers (not .token) }}
{{- end }}
{{- if and $auth.sharedKey.existingSecret (or $certificate $ca $certifiedPeers) }}

A shared key goes with no certificate or CA, and cannot prove a peer's name. Remove those, or add:
  --set auth.sharedKey.existingSecret=
{{- else if and (eq .Values.role "serve") $ca (not $certifiedPeers) }}

The CA alone would admit every certificate that it has signed. Name the peers, or do with tokens:
  --set 'peers.branch.allow={files.internal:80}'
  --set auth.ca.key=
{{- end }}
{{- if .Values.link.noTls }}
{{- if or $auth.sharedKey.existingSecret $certificate }}

With link.noTls, the site cannot use a key or a certificate. Add:
  --set auth.sharedKey.existingSecret=,auth.certificate.existingSecret=,auth.certificate.certManager.enabled=false
{{- end }}
{{- if not $token }}

With link.noTls, only a token can tell who a peer is. Run this, with the same file at both sites:
  openssl rand -hex 32 > token
  {{ $create }} sendonce-token --from-file=token
and add:
  --set auth.token.existingSecret=sendonce-token
{{- end }}
{{- else if not (or $auth.sharedKey.existingSecret $certificate (and $token (eq .Values.role "connect"))) }}

The site has no key. Run this, with the same file at both sites:
  sendonce keygen site.pem
  {{ $create }} sendonce-key --from-file=site.pem
and add:
  --set auth.sharedKey.existingSecret=sendonce-key
{{- end }}
{{- with $auth.certificate }}
{{- if and .certManager.enabled (not .certManager.issuerRef.name) }}

cert-manager needs an issuer. Add:
  --set auth.certificate.certManager.issuerRef.name=ISSUER
{{- end }}
{{- if and .certManager.enabled .existingSecret }}

The certificate comes from both cert-manager and a Secret. Keep one, for example:
  --set auth.certificate.certManager.enabled=false
{{- end }}
{{- end }}
{{- with .Values.proxy }}
{{- if and (or .socks.enabled .http.enabled) (not .password.existingSecret) (not .open) }}

The proxy ports need a password, or else proxy.open=true. Run:
  {{ $create }} sendonce-proxy --from-literal=password=USER:PASSWORD
and add:
  --set proxy.password.existingSecret=sendonce-proxy
{{- end }}
{{- end }}
{{- end }}

{{- define "sendonce.check.intercept" -}}
{{- $ca := .Values.interceptCa | default dict }}
{{- $issued := include "sendonce.issuesInterceptCa" . }}
{{- if and .Values.intercept (not (or $ca.existingSecret $issued)) }}

Interception needs an authority. Run this, with the hosts of intercept as NAMES:
  sendonce authority ca.pem NAMES
  kubectl -n {{ .Release.Namespace }} create secret generic sendonce-intercept --from-file=ca.pem
and add:
  --set interceptCa.existingSecret=sendonce-intercept
{{- end }}
{{- if and .Values.intercept (not (or .Values.proxy.socks.enabled .Values.proxy.http.enabled)) }}

Interception applies only to the proxy ports. With a Secret that holds USER:PASSWORD, add:
  --set proxy.http.enabled=true,proxy.password.existingSecret=sendonce-proxy
{{- end }}
{{- if $issued }}
{{- if not $ca.certManager.issuerRef.name }}

cert-manager needs an issuer for the authority. Add:
  --set interceptCa.certManager.issuerRef.name=ISSUER
{{- end }}
{{- if $ca.existingSecret }}

The authority comes from both cert-manager and a Secret. Keep one, for example:
  --set interceptCa.certManager.enabled=false
{{- end }}
{{- range .Values.intercept }}
{{- if regexMatch "^\\*(:|$)" . }}

An authority for {{ . }} could pose as any host. Name hosts or suffixes, as in:
  --set 'intercept={*.internal:443}'
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{- define "sendonce.check.link" -}}
{{- $link := .Values.link }}
{{- if and (eq .Values.role "connect") (or $link.ingress.enabled $link.noTls) }}

A connect site accepts no links. Add:
  --set link.ingress.enabled=false,link.noTls=false
{{- else if $link.ingress.enabled }}
{{- if not $link.ingress.host }}

The Ingress needs a host. Add:
  --set link.ingress.host=hq.example.com
{{- end }}
{{- if eq $link.noTls $link.ingress.passthrough }}

Either the Ingress ends the link's TLS or the site does. Add one of:
  --set link.noTls=true,link.ingress.passthrough=false
  --set link.noTls=false,link.ingress.passthrough=true
{{- end }}
{{- end }}
{{- end }}

{{- define "sendonce.check.ports" -}}
{{- $owners := dict (int .Values.admin.port | toString) "admin.port" }}
{{- if eq .Values.role "serve" }}
{{- if hasKey $owners (include "sendonce.linkPort" .) }}

admin.port is the link's port. Add:
  --set admin.port=9743
{{- end }}
{{- $_ := set $owners (include "sendonce.linkPort" .) "the link" }}
{{- end }}
{{- range include "sendonce.clientPorts" . | fromYamlArray }}
{{- $port := toString .podPort }}
{{- if hasKey $owners $port }}

{{ .value }} and {{ get $owners $port }} both need the pod's port {{ $port }}. Add:
  --set {{ .value }}=ANOTHER_PORT
{{- end }}
{{- $_ := set $owners $port .value }}
{{- end }}
{{- end }}

{{- define "sendonce.check.scaling" -}}
{{- with .Values.autoscaling }}
{{- if and .enabled (gt (int .minReplicas) (int .maxReplicas)) }}

autoscaling.minReplicas is above maxReplicas. Add:
  --set autoscaling.maxReplicas={{ .minReplicas }}
{{- end }}
{{- if and .enabled (not (dig "requests" "cpu" "" ($.Values.resources | default dict))) }}

Autoscaling measures CPU against the request. Add:
  --set resources.requests.cpu=250m
{{- end }}
{{- end }}
{{- end }}

{{- define "sendonce.check.disk" -}}
{{- if include "sendonce.diskCache" . }}
{{- if or .Values.redis.enabled .Values.externalRedis.existingSecret }}

A site keeps its cache on a disk or in Redis, not in both. For the disk, add:
  --set redis.enabled=false,externalRedis.existingSecret=
{{- end }}
{{- if or .Values.autoscaling.enabled (gt (int .Values.replicaCount) 1) }}

Replicas cannot share a disk cache. Use Redis, or add:
  --set replicaCount=1,autoscaling.enabled=false
{{- end }}
{{- $bytes := include "sendonce.diskBytes" . | int64 }}
{{- if lt $bytes (mul 4 1048576) }}

disk.size is less than the 4MiB that a disk cache needs. Add:
  --set disk.size=10GiB
{{- end }}
{{- with .Values.disk.claimSize }}
{{- if lt (include "sendonce.quantityBytes" . | int64) $bytes }}

disk.claimSize is less than disk.size. To have it follow from that, add:
  --set disk.claimSize=
{{- end }}
{{- end }}
{{- end }}
{{- end }}
