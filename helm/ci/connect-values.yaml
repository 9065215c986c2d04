# The site with the clients, which dials the one in serve-values.yaml.
image:
  repository: registry.example.com/sendonce
role: connect
siteName: branch
auth:
  sharedKey:
    existingSecret: sendonce-key
dial:
  - hq.example.com:7443
forwards:
  files:
    port: 80
    target: files.internal:80
