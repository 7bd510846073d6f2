# The image of the operator, the workers and the gateways.
image:
  repository: shardpipe
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets. Each must exist in the operator's namespace and in every pipeline's.
  pullSecrets: []

crd:
  # Set to false if the CRD is applied from crds/ by other means.
  install: true

operator:
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 256Mi}
  nodeSelector: {}
  tolerations: []

worker:
  # Entries as in a container's env, such as {name: HF_ENDPOINT, value: "http://mirror.lan"}.
  env: []
  # A folder on every node, writable by user 65532, that keeps models when pods are replaced.
  # Empty means an emptyDir. Only namespaces at the `privileged` Pod Security level admit a hostPath.
  cacheHostPath: ""
  # The memory left to k3s and the system on each kind of node, when a spec has no nodes.memory.
  reserve:
    agent: 350Mi
    server: 1400Mi

gateway:
  requests: {cpu: 50m, memory: 128Mi}
  # NodePort and LoadBalancer open every pipeline to the network: set spec.gateway.tokenSecret.
  serviceType: ClusterIP

# The log level of workers and gateways: debug, info, warning or error. A change replaces their pods.
logLevel: info

# Makes Prometheus scrape every pipeline's gateways. The Prometheus operator's CRDs must be installed.
serviceMonitor:
  enabled: false
  interval: 30s
  # The labels by which your Prometheus selects ServiceMonitors, such as {release: prometheus}.
  labels: {}
  # The namespaces to scrape. Empty means all.
  namespaces: []
  # For pipelines that require a client token: a Secret in this namespace, with the key `token`.
  tokenSecret: ""

# Puts files/dashboard.json in a ConfigMap, labelled for Grafana's sidecar.
dashboard:
  enabled: false
