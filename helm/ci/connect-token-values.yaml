# A branch of the hub in serve-ingress-values.yaml: two replicas, proxy ports, and a cache that
# outlives a restart of Redis.
image:
  repository: registry.example.com/sendonce
role: connect
siteName: branch
replicaCount: 2
auth:
  token:
    existingSecret: branch-token
dial:
  - wss://hq.example.com
proxy:
  socks:
    enabled: true
  http:
    enabled: true
  password:
    existingSecret: sendonce-proxy
bwlimit: 200Mbit
redis:
  maxMemory: 4GiB
  persistence:
    enabled: true
networkPolicy:
  clientsFrom:
    - namespaceSelector: {}
  egress:
    - ports:
        - port: 443
