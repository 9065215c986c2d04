# The site with the servers: a shared key, and a LoadBalancer for the link.
image:
  repository: registry.example.com/sendonce
role: serve
siteName: hq
auth:
  sharedKey:
    existingSecret: sendonce-key
allow:
  - files.internal:80
