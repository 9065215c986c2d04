# The peer of serve-cert-manager-values.yaml. It deduplicates HTTPS: the client's TLS ends here,
# and the far site speaks TLS to the server.
image:
  repository: registry.example.com/sendonce
role: connect
siteName: branch
auth:
  certificate:
    certManager:
      enabled: true
      issuerRef:
        name: sites-ca
dial:
  - hq.example.com:7443
# Checks the peer by this name, whatever address is dialled.
peers:
  hq: {}
forwards:
  files:
    port: 443
    target: tls://files.internal:443
    tlsSecret: files-tls
