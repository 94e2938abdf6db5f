# Unused here. It lets a parent chart say `condition: fibula.enabled`.
enabled: true

image:
  repository: fibula
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The cluster's version, for rendering with no cluster at hand. The CRDs' rules need 1.31.
kubeVersion: ""

# text or json.
logFormat: text
# error, warn, info, debug or trace. With debug, each learned route gets a line.
logLevel: info

# For the pods of both the agent and the controller. Each has the same two for itself.
env: []
podLabels: {}

# Where the API server is, for a node whose Service addresses do not work yet. The default is the `kubernetes` Service.
apiServer:
  host: ""
  port: 6443

# True stops the agents, and removes everything that Fibula made from each node's kernel. It is the first step of uninstalling.
cleanup: false

crds:
  # They are upgraded with the chart, and stay when it is removed.
  install: true

services:
  # Gives IPv4 addresses to the Services that name an IPv4Pool. The controller may then read all Services, and write mappings.
  enabled: false

admissionPolicy:
  # Lets an agent write only its own node's report and heartbeat. It is left out before Kubernetes 1.30.
  enabled: true

resourceQuota:
  # GKE admits pods of the two critical priority classes only where a quota names them. This one limits nothing.
  enabled: true

openshift:
  # Grants the pods the security context constraints that they need. It is on by itself where Helm sees OpenShift.
  enabled: false

agent:
  # Metrics and probes, on each node's own address.
  port: 9213
  # The number that marks what is Fibula's in the kernel. Clean up before changing it.
  routeProtocol: 213
  extraArgs: []
  # No memory limit: a full BGP table takes hundreds of MiB, and a killed agent repairs nothing.
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  priorityClassName: system-node-critical
  nodeSelector: {kubernetes.io/os: linux}
  affinity: {}
  # Every taint, so that it starts before the node's CNI is ready.
  tolerations: [{operator: Exists}]
  podAnnotations: {}
  podLabels: {}
  env: []
  maxUnavailable: 1
  # The folder on each node where the last good objects are saved.
  savedDir: /var/lib/fibula
  # Where SELinux is enforcing, {type: spc_t} lets it reach its host paths. That is the default on OpenShift.
  seLinuxOptions: {}

controller:
  replicas: 2
  port: 9214
  # True lets it run before there is a CNI.
  hostNetwork: false
  extraArgs: []
  resources:
    requests: {cpu: 10m, memory: 64Mi}
  priorityClassName: system-cluster-critical
  nodeSelector: {kubernetes.io/os: linux}
  affinity: {}
  tolerations: []
  podAnnotations: {}
  podLabels: {}
  env: []

# The first two need the Prometheus Operator, and the last Grafana's dashboard sidecar.
monitoring:
  podMonitor: {enabled: false, interval: 30s, labels: {}}
  alerts: {enabled: false, labels: {}}
  dashboard: {enabled: false, labels: {grafana_dashboard: "1"}}
