{{- $critical := without (list .Values.agent.priorityClassName .Values.controller.priorityClassName | uniq) "" }}
{{- if and $critical (dig "enabled" true (.Values.resourceQuota | default dict)) (ne .Release.Namespace "kube-system") }}
---
# GKE admits critical pods outside kube-system only where a quota names their class.
apiVersion: v1
kind: ResourceQuota
metadata: {name: fibula-critical-pods, namespace: {{ .Release.Namespace }}}
spec:
  hard: {pods: 1G}
  scopeSelector:
    matchExpressions: [{scopeName: PriorityClass, operator: In, values: {{ toJson $critical }}}]
{{- end }}
{{- if include "fibula.onOpenShift" . }}
{{- $constraints := dict "agent" "privileged" }}
{{- if .Values.controller.hostNetwork }}{{ $_ := set $constraints "controller" "hostnetwork-v2" }}{{ end }}
{{- range $component, $constraint := $constraints }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: fibula-{{ $component }}-scc, namespace: {{ $.Release.Namespace }}}
rules:
- apiGroups: [security.openshift.io]
  resources: [securitycontextconstraints]
  resourceNames: [{{ $constraint }}]
  verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: fibula-{{ $component }}-scc, namespace: {{ $.Release.Namespace }}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fibula-{{ $component }}-scc}
subjects: [{kind: ServiceAccount, name: fibula-{{ $component }}, namespace: {{ $.Release.Namespace }}}]
{{- end }}
{{- end }}
