# A site for large backups, on a cluster with no load balancer: the cache is on a volume, and peers
# dial port 30443 of any node.
image:
  repository: registry.example.com/sendonce
role: serve
siteName: hq
auth:
  sharedKey:
    existingSecret: sendonce-key
allow:
  - files.internal:80
link:
  service:
    type: NodePort
    nodePort: 30443
redis:
  enabled: false
disk:
  enabled: true
  size: 200GiB
