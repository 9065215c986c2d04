# Certificates from cert-manager, with peers allowed by name. Both clusters' issuers share one CA.
image:
  repository: registry.example.com/sendonce
role: serve
siteName: hq
auth:
  certificate:
    certManager:
      enabled: true
      issuerRef:
        name: sites-ca
peers:
  branch:
    allow:
      - files.internal:443
targetCa:
  existingSecret: internal-ca
