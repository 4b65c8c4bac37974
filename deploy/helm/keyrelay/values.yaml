# Build the image from deploy/Dockerfile, and push it to a registry of your own.
image: keyrelay:dev

# More than one needs config.database.
replicas: 1

# A Secret with KEYRELAY_ADMIN_TOKEN and KEYRELAY_MASTER_KEY. Whatever else is in
# it becomes the environment too, for ${NAME} in the configuration.
secretName: keyrelay

# A kubernetes.io/tls Secret. It may be renewed without a restart. Empty it, and
# set config.insecure_http, only if a mesh or a proxy does TLS.
tlsSecretName: keyrelay-tls

# The server's configuration. The chart sets listen, tls and data_dir.
config: {}

# For SQLite and the local store, when there is no config.database.
volume:
  size: 1Gi
  storageClass: ""

# Workload identity: see examples/cluster.yaml.
serviceAccountAnnotations: {}
podLabels: {}

networkPolicy:
  # Who may call Keyrelay. Include Prometheus, and your ingress controller.
  from:
    - podSelector: {}
  # With no rule, Keyrelay may call anything.
  egress: []

resources:
  requests: {cpu: 50m, memory: 128Mi}
  limits: {memory: 512Mi}
