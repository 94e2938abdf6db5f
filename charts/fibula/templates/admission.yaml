{{- if and .Values.admissionPolicy.enabled (semverCompare ">=1.30.0-0" (.Values.kubeVersion | default .Capabilities.KubeVersion.Version)) }}
# RBAC cannot tell one agent from another, but a pod's token names its node.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: fibula-agent-own-node}
spec:
  failurePolicy: Fail
  matchConstraints:
    matchPolicy: Equivalent
    namespaceSelector: {}
    objectSelector: {}
    resourceRules:
    - {apiGroups: [fibula.dev], apiVersions: ["*"], operations: [CREATE, UPDATE, DELETE], resources: [fibulanodes, fibulanodes/status], scope: "*"}
    - {apiGroups: [coordination.k8s.io], apiVersions: ["*"], operations: [CREATE, UPDATE, DELETE], resources: [leases], scope: "*"}
  matchConditions:
  - name: from-an-agent
    expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:fibula-agent'
  variables:
  - name: node
    expression: request.userInfo.?extra[?'authentication.kubernetes.io/node-name'][?0].orValue('')
  validations:
  # Its role allows that only so that it may set owner references.
  - expression: request.operation != 'DELETE'
    message: an agent may delete nothing
  - expression: request.operation == 'DELETE' || request.kind.kind != 'FibulaNode' || object.metadata.name == variables.node
    message: an agent may write only its own node's FibulaNode
  # A name that would be too long is replaced by a hash.
  - expression: >-
      request.operation == 'DELETE' || request.kind.kind != 'Lease' || object.spec.holderIdentity == variables.node &&
      (object.metadata.name == 'fibula-agent-' + variables.node ||
      size(variables.node) > 240 && object.metadata.name.matches('^fibula-agent-[0-9a-f]{16}$'))
    message: an agent may write only its own node's heartbeat
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: fibula-agent-own-node}
spec:
  policyName: fibula-agent-own-node
  validationActions: [Deny]
{{- end }}
