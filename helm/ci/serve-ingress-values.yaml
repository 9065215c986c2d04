# A hub behind an Ingress that ends TLS: a token for each branch, an outside Redis, autoscaling
# and monitoring.
image:
  repository: registry.example.com/sendonce
role: serve
siteName: hq
link:
  noTls: true
  ingress:
    enabled: true
    className: traefik
    host: hq.example.com
    tlsSecret: hq-example-com
peers:
  branch:
    token:
      existingSecret: branch-token
    allow:
      - files.internal:80
externalRedis:
  existingSecret: sendonce-cache
  passwordKey: password
autoscaling:
  enabled: true
resources:
  requests:
    cpu: "1"
networkPolicy:
  # Only the Ingress controller may reach a listener that has no TLS.
  linkFrom:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: traefik
monitoring:
  serviceMonitor:
    enabled: true
    labels:
      release: kube-prometheus-stack
  prometheusRule:
    enabled: true
    labels:
      release: kube-prometheus-stack
  dashboard:
    enabled: true
