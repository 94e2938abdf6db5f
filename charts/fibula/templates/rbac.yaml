# All that the agent and the controller may do. The cluster tests run under exactly these rules.
apiVersion: v1
kind: ServiceAccount
metadata: {name: fibula-agent, namespace: {{ .Release.Namespace }}}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: fibula-controller, namespace: {{ .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: fibula-agent}
rules:
- apiGroups: [""]
  resources: [nodes]
  verbs: [list, watch]
- apiGroups: [fibula.dev]
  resources: [bgpspeakers, explicitaddressmappings, ondemandpeerings, srv6nodes, srv6routes, staticlsps, staticroutes, translators, unidirectionallinks]
  verbs: [list, watch]
# Where owner references are enforced, as on OpenShift, only someone who may delete an object may give it an owner.
- apiGroups: [fibula.dev]
  resources: [fibulanodes]
  verbs: [create, delete, list, patch, watch]
- apiGroups: [fibula.dev]
  resources: [fibulanodes/status]
  verbs: [patch]
# The API server's own addresses.
- apiGroups: [""]
  resources: [endpoints]
  resourceNames: [kubernetes]
  verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: fibula-controller}
rules:
- apiGroups: [""]
  resources: [nodes]
  verbs: [list, watch]
- apiGroups: [fibula.dev]
  resources: [bgpspeakers, explicitaddressmappings, fibulanodes, ipv4pools, ondemandpeerings, srv6nodes, srv6routes, staticlsps, staticroutes, translators, unidirectionallinks]
  verbs: [list, watch]
- apiGroups: [fibula.dev]
  resources:
  - bgpspeakers/status
  - explicitaddressmappings/status
  - ipv4pools/status
  - ondemandpeerings/status
  - srv6nodes/status
  - srv6routes/status
  - staticlsps/status
  - staticroutes/status
  - translators/status
  - unidirectionallinks/status
  verbs: [patch]
{{- if (.Values.services).enabled }}
- apiGroups: [""]
  resources: [namespaces, services]
  verbs: [list, watch]
- apiGroups: [fibula.dev]
  resources: [explicitaddressmappings]
  verbs: [create, delete, patch]
- apiGroups: [externaldns.k8s.io]
  resources: [dnsendpoints]
  verbs: [create, delete, list, patch, watch]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: fibula-agent, namespace: {{ .Release.Namespace }}}
rules:
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create, delete, list, patch, watch]
- apiGroups: [""]
  resources: [secrets]
  verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: fibula-controller, namespace: {{ .Release.Namespace }}}
rules:
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create, list, watch]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [fibula-controller]
  verbs: [get, update]
# To know on which nodes an agent can run.
- apiGroups: [apps]
  resources: [daemonsets]
  verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: fibula-agent}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: fibula-agent}
subjects: [{kind: ServiceAccount, name: fibula-agent, namespace: {{ .Release.Namespace }}}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: fibula-controller}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: fibula-controller}
subjects: [{kind: ServiceAccount, name: fibula-controller, namespace: {{ .Release.Namespace }}}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: fibula-agent, namespace: {{ .Release.Namespace }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fibula-agent}
subjects: [{kind: ServiceAccount, name: fibula-agent, namespace: {{ .Release.Namespace }}}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: fibula-controller, namespace: {{ .Release.Namespace }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fibula-controller}
subjects: [{kind: ServiceAccount, name: fibula-controller, namespace: {{ .Release.Namespace }}}]
---
# Kubernetes keeps the Events of cluster-scoped objects in `default`.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: fibula-controller-events, namespace: default}
rules:
- apiGroups: [""]
  resources: [events]
  verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: fibula-controller-events, namespace: default}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fibula-controller-events}
subjects: [{kind: ServiceAccount, name: fibula-controller, namespace: {{ .Release.Namespace }}}]
