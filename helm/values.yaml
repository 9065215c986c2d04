# One release is one site. docs/kubernetes.md joins two of them, and ci/ has whole examples.

image:
  # Required. No image is published: build the Dockerfile and push it to your own registry.
  repository: ""
  # Default: the chart's appVersion.
  tag: ""
  # "sha256:...". Takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# `serve` accepts links, and `connect` dials them. Either may have forwards and allowed targets.
role: serve
# What peers call this site; all replicas share it. Default: the release's name.
siteName: ""
# Required for `connect`: HOST[:PORT] or wss:// URLs. Later ones are fallbacks.
dial: []

# What peers may reach from here: HOST:PORT, with *.suffix, CIDR and port ranges.
allow: []

# Each forward is a port of the site's Service, which the peer joins to a target.
forwards: {}
#  files:
#    port: 80
#    target: files.internal:80   # or tls://HOST:PORT
#    peer: branch                # which peer dials the target, if there are several
#    dedup: true
#    compress: true
#    tlsSecret: files-tls        # a kubernetes.io/tls Secret: ends the client's TLS here
#    laxClose: false             # take a TLS close without close_notify as clean
#    proxyProtocol: false        # tell the target the client's address

# Peers with a credential of their own: a certificate for that name, or a token.
peers: {}
#  branch:
#    allow: [files.internal:80]  # takes the place of `allow` for this peer
#    token: {existingSecret: branch-token, key: token}

# SOCKS5 and HTTP proxy ports on the site's Service.
proxy:
  socks:
    enabled: false
    port: 1080
  http:
    enabled: false
    port: 3128
  # Which peer dials their targets, if there are several.
  peer: ""
  # Holds USER:PASSWORD. Required, unless `open` is true.
  password:
    existingSecret: ""
    key: password
  open: false

# Targets for which the proxy ports end TLS, to deduplicate HTTPS. Patterns as for `allow`.
# Read docs/security.md first.
intercept: []
# The authority that signs for them, and that clients must trust.
interceptCa:
  # Holds the file from `sendonce authority`, or a CA of your own.
  existingSecret: ""
  key: ca.pem
  # If the private key is apart: with a TLS Secret, `key` is tls.crt and this is tls.key.
  privateKey: ""
  # Or have cert-manager issue an intermediate that is limited to the hosts of `intercept`.
  certManager:
    enabled: false
    issuerRef:
      name: ""
      kind: ClusterIssuer
      group: cert-manager.io
    duration: 2160h

# How the sites know each other. One of sharedKey, certificate and token is required.
auth:
  sharedKey:
    # Holds the file from `sendonce keygen`.
    existingSecret: ""
    # The first is presented and all are accepted, so list two while you rotate.
    keys: [site.pem]
  certificate:
    # Holds tls.crt and tls.key.
    existingSecret: ""
    # Or have cert-manager issue one for siteName.
    certManager:
      enabled: false
      issuerRef:
        name: ""
        kind: ClusterIssuer
        group: cert-manager.io
      # Further names, such as the host that peers dial if they don't list this site in `peers`.
      dnsNames: []
  # The CA that signed the peers' certificates, or that of the Ingress which `connect` dials.
  ca:
    # Default: the certificate's Secret, if there is one.
    existingSecret: ""
    # Empty for no CA file.
    key: ca.crt
  # A bearer token, for a `serve` behind an Ingress that ends TLS.
  token:
    existingSecret: ""
    key: token

# The CA of tls:// and intercepted targets, if the image's public ones don't cover them.
targetCa:
  existingSecret: ""
  key: ca.crt

# How links reach `serve`.
link:
  # Listen without TLS, because an Ingress or a load balancer ends it. Needs a token.
  noTls: false
  service:
    # Default: LoadBalancer, or ClusterIP with an Ingress or with noTls.
    # On a cluster with no load balancer, use NodePort.
    type: ""
    port: 7443
    nodePort: null
    annotations: {}
    loadBalancerSourceRanges: []
    # Local keeps the peer's address, which networkPolicy.linkFrom may need.
    externalTrafficPolicy: ""
    # Keep stopping pods in the Service, so that a link which drops during a drain can resume.
    publishNotReadyAddresses: false
  ingress:
    enabled: false
    className: ""
    host: ""
    # The Secret with the host's certificate. Default: the controller's own.
    tlsSecret: ""
    # True if your annotations make the controller pass TLS through, in place of link.noTls.
    passthrough: false
    annotations: {}

# How clients reach the forwards and the proxy ports.
service:
  type: ClusterIP
  annotations: {}
  loadBalancerSourceRanges: []
  externalTrafficPolicy: ""

# The status page, metrics and probes, on a ClusterIP Service of their own.
admin:
  port: 9743

# Memory for blocks, and for bytes in flight, in each replica.
cacheSize: 512MiB
bufferSize: 256MiB
# Memory on top of those two: 120MiB for the process, and the rest for the kernel's socket buffers.
memoryHeadroom: 256MiB
# The memory limit and request default to the sum of the three. A limit that is too low is refused.
resources:
  requests:
    cpu: 250m

# The most that each replica sends on its links, such as 20Mbit.
bwlimit: ""
# TCP's algorithm on the links, such as cubic, or system. Default: bbr, where the node allows it.
congestionControl: ""
# Worker threads for large frames. Default: one for each CPU of the pod's limit, or else of the node.
threads: auto
# Deduplicate inside gzip and zip: auto (when that saves time), always or never.
unpack: auto
logLevel: info
logFormat: json

# A pod that is told to stop goes on accepting for preStopSeconds, while Services and load balancers
# forget it. Its streams then have drainSeconds to end. The grace period follows from the two.
preStopSeconds: 5
drainSeconds: 30

# Other top-level keys of docs/settings.md, such as `links: 2`.
extraConfig: {}
# For settings that hold a secret, such as SENDONCE_VIA.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# The site's own Redis, which its replicas share. With none of redis, externalRedis and disk, a site
# has only its memory.
redis:
  enabled: true
  image:
    repository: redis
    tag: 8.2-alpine
    digest: ""
    pullPolicy: IfNotPresent
  # How much it holds before it evicts the least recently used blocks.
  maxMemory: 1GiB
  # By default the chart draws a password, and reads it back from the cluster at each upgrade.
  # Tools that render with no cluster, such as Argo CD, need a Secret of your own.
  password:
    existingSecret: ""
    key: password
  # Snapshots, which keep the cache over a restart of Redis.
  persistence:
    enabled: false
    # Default: room for two snapshots.
    size: ""
    storageClass: ""
    existingClaim: ""
  # The memory limit and request default to maxMemory plus 64MiB, plus a quarter for fragmentation,
  # plus another maxMemory with persistence. A limit that is too low is refused.
  resources:
    requests:
      cpu: 100m
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 999
    runAsGroup: 999
    fsGroup: 999
    seccompProfile:
      type: RuntimeDefault
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# An outside Redis, Sentinel or Cluster. Takes the place of the site's own.
externalRedis:
  existingSecret: ""
  # Holds a redis://, rediss://, redis+sentinel:// or redis+cluster:// URL.
  urlKey: url
  # Holds the password, if the URL doesn't.
  passwordKey: ""

# A cache on a volume, which is the cheap way to hold more than fits in memory. It needs
# redis.enabled=false, and one replica.
disk:
  enabled: false
  # How much it holds before it evicts the least recently used blocks.
  size: 10GiB
  # The size of the volume, such as 100Gi. Default: an eighth more than `size`.
  claimSize: ""
  storageClass: ""
  existingClaim: ""

replicaCount: 1
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  # Of resources.requests.cpu.
  targetCPUUtilizationPercentage: 80
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Each *From is a NetworkPolicy `from` list, where empty admits everyone.
# Only the site's own pods reach its Redis.
networkPolicy:
  enabled: true
  linkFrom: []
  # Pods of this namespace.
  clientsFrom:
    - podSelector: {}
  # Pods of any namespace, so that Prometheus can scrape.
  adminFrom:
    - namespaceSelector: {}
  # NetworkPolicy egress rules. If there are any, the site reaches only those, DNS and its own Redis.
  egress: []

# The first two need the Prometheus Operator, and the labels that your Prometheus selects.
# Turn the rules and the dashboard on in one release of a cluster: they cover all its sites.
monitoring:
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"
    annotations: {}

# These meet the restricted Pod Security level. Redis shares securityContext.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

nameOverride: ""
fullnameOverride: ""
serviceAccountName: ""
priorityClassName: ""
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
# Default: replicas prefer different nodes.
topologySpreadConstraints: []
