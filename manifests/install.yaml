# Generated from charts/fibula by `make generate`.
apiVersion: v1
kind: Namespace
metadata:
  name: fibula-system
  # The agent is on the host's network, which the stricter levels forbid.
  labels: {pod-security.kubernetes.io/enforce: privileged}
---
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
    expression: request.userInfo.username == 'system:serviceaccount:fibula-system:fibula-agent'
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
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fibula-agent
  namespace: fibula-system
  labels:
    app.kubernetes.io/name: fibula
    app.kubernetes.io/component: agent
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: fibula
      app.kubernetes.io/component: agent
  # A node has one writer, so the old pod goes first. The kernel forwards meanwhile.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1}
  template:
    metadata:
      labels:
        app.kubernetes.io/component: agent
        app.kubernetes.io/name: fibula
    spec:
      serviceAccountName: fibula-agent
      hostNetwork: true
      dnsPolicy: Default
      securityContext: {seccompProfile: {type: RuntimeDefault}}
      nodeSelector:
        kubernetes.io/os: linux
      priorityClassName: system-node-critical
      tolerations:
      - operator: Exists
      containers:
      - name: agent
        args: ["agent","--metrics-address=[$(POD_IP)]:9213"]
        ports: [{name: metrics, containerPort: 9213}]
        readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 5, timeoutSeconds: 5}
        livenessProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6}
        resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
        image: "fibula:0.1.0"
        imagePullPolicy: IfNotPresent
        securityContext:
          runAsUser: 0
          privileged: false
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL], add: [NET_ADMIN, BPF, NET_RAW, NET_BIND_SERVICE]}
        volumeMounts:
        - {name: sysctls, mountPath: /host/proc/sys/net}
        - {name: state, mountPath: /run/fibula}
        - {name: saved, mountPath: /var/lib/fibula}
        - {name: tun, mountPath: /dev/net}
        env:
        - {name: FIBULA_PROC_SYS, value: /host/proc/sys}
        - {name: FIBULA_ROUTE_PROTOCOL, value: "213"}
        - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
        - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
        - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
        - {name: FIBULA_LOG_FORMAT, value: text}
        terminationMessagePolicy: FallbackToLogsOnError
      volumes:
      - {name: sysctls, hostPath: {path: /proc/sys/net, type: Directory}}
      - {name: state, hostPath: {path: /run/fibula, type: DirectoryOrCreate}}
      - {name: saved, hostPath: {path: /var/lib/fibula, type: DirectoryOrCreate}}
      # The folder, so that a node with no TUN driver can still run everything but a Translator.
      - {name: tun, hostPath: {path: /dev/net, type: DirectoryOrCreate}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fibula-controller
  namespace: fibula-system
  labels:
    app.kubernetes.io/name: fibula
    app.kubernetes.io/component: controller
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: fibula
      app.kubernetes.io/component: controller
  # No surge, because on the host's network a new pod may need the old one's port.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels:
        app.kubernetes.io/component: controller
        app.kubernetes.io/name: fibula
    spec:
      serviceAccountName: fibula-controller
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      nodeSelector:
        kubernetes.io/os: linux
      priorityClassName: system-cluster-critical
      containers:
      - name: controller
        args: ["controller","--metrics-address=[$(POD_IP)]:9214"]
        ports: [{name: metrics, containerPort: 9214}]
        readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 5, timeoutSeconds: 5}
        livenessProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6}
        resources: {"requests":{"cpu":"10m","memory":"64Mi"}}
        image: "fibula:0.1.0"
        imagePullPolicy: IfNotPresent
        securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
        env:
        - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
        - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
        - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
        - {name: FIBULA_LOG_FORMAT, value: text}
        terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: staticroutes.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: StaticRoute
    plural: staticroutes
    shortNames:
    - sroute
    singular: staticroute
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.destinations[0]
      name: Destination
      type: string
    - jsonPath: .spec.nextHops[0].via
      name: Via
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: IPv4 and IPv6 routes on the selected nodes.
        properties:
          spec:
            description: Where to send traffic for some destinations.
            properties:
              destinations:
                description: IPv4 and IPv6 prefixes. A bare address is a host route.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - message: must be an address or a prefix, like 192.0.2.0/24 or
                      2001:db8::/32
                    rule: (isIP(self) || isCIDR(self))
                  - message: has host bits set
                    messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                    rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                maxItems: 10000
                minItems: 1
                type: array
              except:
                description: 'With match or table: prefixes within the destinations
                  that are routed as usual.'
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - message: must be an address or a prefix, like 192.0.2.0/24 or
                      2001:db8::/32
                    rule: (isIP(self) || isCIDR(self))
                  - message: has host bits set
                    messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                    rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                maxItems: 1000
                type: array
              match:
                description: Steer only this traffic. Fibula allocates the table and
                  the rules.
                properties:
                  destinationPorts:
                    description: Destination ports, each a number or a range like
                      "6000-6010".
                    items:
                      maxLength: 11
                      pattern: ^[0-9]{1,5}(-[0-9]{1,5})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a port from 1 to 65534, or a rising range
                          like "6000-6010"
                        rule: 'type(self) == int ? self >= 1 && self <= 65534 : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'')
                          || int(self.split(''-'')[0]) >= 1 && int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0]) <= 65534 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                  inputDevice:
                    description: The device that the packet arrived on. `lo` stands
                      for locally generated traffic.
                    maxLength: 127
                    minLength: 1
                    pattern: ^[!-.0-9;-~]+$
                    type: string
                  mark:
                    description: The packet's firewall mark. 0 needs `markMask`, and
                      matches the packets that have none of those bits.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  markMask:
                    description: The bits of the firewall mark to compare. The default
                      is all of them.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                  priority:
                    description: Of two matches that fit a packet, the lowest priority
                      wins. Matches with none come after all that have one.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  protocol:
                    description: The transport protocol. Ports need it.
                    enum:
                    - TCP
                    - UDP
                    - SCTP
                    type: string
                  sourcePorts:
                    description: Source ports, each a number or a range like "6000-6010".
                    items:
                      maxLength: 11
                      pattern: ^[0-9]{1,5}(-[0-9]{1,5})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a port from 1 to 65534, or a rising range
                          like "6000-6010"
                        rule: 'type(self) == int ? self >= 1 && self <= 65534 : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'')
                          || int(self.split(''-'')[0]) >= 1 && int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0]) <= 65534 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                  sources:
                    description: Source addresses or prefixes.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 256
                    minItems: 1
                    type: array
                  uids:
                    description: Owners of the local socket, each a user ID or a range
                      like "1000-1999".
                    items:
                      maxLength: 21
                      pattern: ^[0-9]{1,10}(-[0-9]{1,10})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a user ID, or a rising range like "1000-1999"
                        rule: 'type(self) == int ? self >= 0 && self <= 4294967294
                          : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'') || int(self.split(''-'')[0])
                          >= 0 && int(self.split(''-'')[self.contains(''-'') ? 1 :
                          0]) <= 4294967294 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                type: object
                x-kubernetes-validations:
                - message: set at least one field besides priority, or remove match
                    to steer all traffic
                  rule: has(self.sources) || has(self.protocol) || has(self.uids)
                    || has(self.mark) || has(self.inputDevice) || has(self.sourcePorts)
                    || has(self.destinationPorts)
                - message: 'ports need a protocol: TCP, UDP or SCTP'
                  rule: has(self.protocol) || !(has(self.sourcePorts) || has(self.destinationPorts))
                - message: 'uids match only local traffic and inputDevice only forwarded
                    traffic: remove one'
                  rule: '!(has(self.uids) && has(self.inputDevice))'
                - message: markMask needs mark
                  rule: '!has(self.markMask) || has(self.mark)'
                - message: '0 is no mark: use 1 or more, or add markMask to match
                    the packets that lack those bits'
                  rule: '!has(self.mark) || self.mark != 0 || has(self.markMask)'
              metric:
                description: The lowest metric wins among routes to one prefix. The
                  default, 10, beats FRR and BIRD.
                maximum: 4294967295
                minimum: 0
                type: integer
              mtu:
                description: The largest packet to send on this route.
                maximum: 65520
                minimum: 68
                type: integer
              nextHops:
                description: Where to send the traffic. Several next hops share it
                  by flow (ECMP).
                items:
                  description: One way out.
                  properties:
                    bfd:
                      description: Run BFD with `via`, and count this hop as dead
                        while the session is down.
                      properties:
                        interval:
                          description: How often to send, and to expect, a packet.
                            The default is 300ms.
                          maxLength: 24
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          type: string
                        multiplier:
                          description: How many of our packets the peer may miss.
                            The default is 3.
                          maximum: 255
                          minimum: 1
                          type: integer
                      type: object
                    device:
                      description: The outgoing device, by its name or an alternative
                        name. The default is the one that the kernel would choose.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    onLink:
                      description: True says that `via` is a neighbour on `device`,
                        although it is outside the device's subnets.
                      type: boolean
                    probe:
                      description: Ping through this hop, and count it as dead while
                        there is no answer.
                      properties:
                        address:
                          description: What to ping. An address beyond the hop also
                            tests the provider's network. The default is via.
                          maxLength: 45
                          type: string
                          x-kubernetes-validations:
                          - message: must be an IP address with no length, like 192.0.2.1
                              or 2001:db8::1
                            rule: isIP(self)
                        failures:
                          description: How many lost pings in a row make the hop dead.
                            As many answers in a row bring it back. The default is
                            3.
                          maximum: 255
                          minimum: 1
                          type: integer
                        interval:
                          description: How often to ping. The default is 1s.
                          maxLength: 24
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          type: string
                      type: object
                    via:
                      description: The next router. IPv4 destinations may go via an
                        IPv6 address.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address with no length, like 192.0.2.1
                          or 2001:db8::1
                        rule: isIP(self)
                    weight:
                      description: This hop's share of the flows, from 1 (the default)
                        to 256.
                      maximum: 256
                      minimum: 1
                      type: integer
                  type: object
                  x-kubernetes-validations:
                  - message: set via, device or both
                    rule: has(self.via) || has(self.device)
                  - message: onLink needs via and device
                    rule: '!has(self.onLink) || !self.onLink || has(self.via) && has(self.device)'
                  - message: set probe or bfd, not both
                    rule: '!(has(self.probe) && has(self.bfd))'
                  - message: bfd needs via, the router to run it with
                    rule: '!has(self.bfd) || has(self.via)'
                  - message: with no via, a probe needs an address
                    rule: '!has(self.probe) || has(self.via) || has(self.probe.address)'
                  - message: a link-local next hop needs a device
                    rule: has(self.device) || !has(self.via) || !self.via.lowerAscii().startsWith('fe80:')
                maxItems: 64
                type: array
              nodeName:
                description: The one node that gets these routes.
                maxLength: 253
                minLength: 1
                type: string
              nodeSelector:
                description: The nodes that get these routes. With neither this nor
                  nodeName, every node does.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              preferredSource:
                description: The source address for local traffic to the destinations
                  of its family. The node must have it.
                maxLength: 45
                type: string
                x-kubernetes-validations:
                - message: must be an IP address with no length, like 192.0.2.1 or
                    2001:db8::1
                  rule: isIP(self)
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
              table:
                description: The routing table. The default is 254, the main table.
                maximum: 4294967295
                minimum: 1
                type: integer
              type:
                description: Unicast (the default) forwards. Blackhole drops silently;
                  Unreachable and Prohibit send an ICMP error.
                enum:
                - Unicast
                - Blackhole
                - Unreachable
                - Prohibit
                type: string
              vrf:
                description: The VRF device whose table gets the routes, in place
                  of table.
                maxLength: 127
                minLength: 1
                pattern: ^[!-.0-9;-~]+$
                type: string
            required:
            - destinations
            type: object
            x-kubernetes-validations:
            - message: set nodeName or nodeSelector, not both
              rule: '!(has(self.nodeName) && has(self.nodeSelector))'
            - message: 'remove table: with match, Fibula allocates the table'
              rule: '!(has(self.table) && has(self.match))'
            - message: 'table 255 is the kernel''s own: use another, or 254 for main'
              rule: '!has(self.table) || self.table != 255'
            - message: 'vrf takes the place of table and of match: set only one of
                the three'
              rule: '!has(self.vrf) || !(has(self.table) || has(self.match))'
            - message: except needs match, or a table other than the main one
              rule: '!has(self.except) || size(self.except) == 0 || has(self.match)
                || has(self.table) && self.table != 254'
            - message: 'IPv6 destinations cannot go via IPv4: move them to their own
                StaticRoute'
              rule: '!has(self.nextHops) || self.nextHops.all(h, !has(h.via) || h.via.contains('':''))
                || self.destinations.all(d, !d.contains('':''))'
            - message: a Unicast route needs nextHops, and the other types take none
              rule: (!has(self.type) || self.type == 'Unicast') == (has(self.nextHops)
                && size(self.nextHops) > 0)
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: StaticRoute
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: translators.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: Translator
    plural: translators
    shortNames:
    - xlat
    singular: translator
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.prefix
      name: Prefix
      type: string
    - jsonPath: .status.mappings.static
      name: Static
      type: integer
    - jsonPath: .status.mappings.learned
      name: Learned
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An IPv4/IPv6 translator (SIIT-DC, and NAT64). At most one applies
          to a node.
        properties:
          spec:
            description: How to translate between IPv4 and IPv6.
            properties:
              allowNonGlobal:
                description: |-
                  True lets the well-known prefix, 64:ff9b::/96, stand for IPv4 addresses that are not global.
                  The default is false, as RFC 6052 requires.
                type: boolean
              capture:
                description: More prefixes to steer into the translator, of either
                  family.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - message: must be an address or a prefix, like 192.0.2.0/24 or
                      2001:db8::/32
                    rule: (isIP(self) || isCIDR(self))
                  - message: has host bits set
                    messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                    rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                maxItems: 1024
                type: array
              fastPath:
                description: Translates packets as they arrive on some devices, which
                  is faster. The node's firewall does not see them.
                properties:
                  devices:
                    description: Ethernet devices, of both families. Name a bond,
                      a bridge or a VLAN, and not the card beneath it.
                    items:
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    maxItems: 64
                    minItems: 1
                    type: array
                  mode:
                    description: Auto (the default) uses XDP where that is known to
                      work, and tc elsewhere. XDP and TC ask for one.
                    enum:
                    - Auto
                    - XDP
                    - TC
                    type: string
                required:
                - devices
                type: object
              hairpinning:
                description: True (the default) lets mapped IPv6 hosts reach each
                  other by their IPv4 addresses (RFC 7757).
                type: boolean
              icmpErrorsPerSecond:
                description: The most ICMP errors that the translator itself sends
                  in a second. The default is 100, and 0 sends none.
                maximum: 65535
                minimum: 0
                type: integer
              icmpSource:
                description: |-
                  The source of ICMP errors from IPv6 routers that have no IPv4 form (RFC 6791). The default is 192.0.0.8, and
                  for a path MTU error the address that the packet was sent to.
                maxLength: 15
                type: string
                x-kubernetes-validations:
                - message: must be an IPv4 address with no length, like 192.0.2.1
                  rule: isIP(self) && !self.contains(':')
              lowestIPv6MTU:
                description: IPv4 packets that allow it are fragmented to this size.
                  The default is 1280.
                maximum: 65535
                minimum: 1280
                type: integer
              mappingSelector:
                description: The ExplicitAddressMappings to use, by their labels.
                  The default is all of them.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              nat64:
                description: Lets IPv6 hosts that have no mapping reach IPv4, through
                  one shared address.
                properties:
                  ipv4:
                    description: |-
                      The address that they share. Answers to it must come back to this node. The default is the node's own address on
                      the link that each packet leaves by.
                    maxLength: 15
                    type: string
                    x-kubernetes-validations:
                    - message: must be an IPv4 address with no length, like 192.0.2.1
                      rule: isIP(self) && !self.contains(':')
                  sources:
                    description: The IPv6 hosts that may use it. Those that have a
                      mapping keep their own address.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 2001:db8::/64,
                          and IPv6
                        rule: self.contains(':') && (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 256
                    minItems: 1
                    type: array
                required:
                - sources
                type: object
              nodeName:
                description: The one node that translates.
                maxLength: 253
                minLength: 1
                type: string
              nodeSelector:
                description: The nodes that translate. With neither this nor nodeName,
                  every node does.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              prefix:
                description: The prefix that stands for the IPv4 Internet (RFC 6052),
                  of length 32, 40, 48, 56, 64 or 96.
                maxLength: 49
                type: string
                x-kubernetes-validations:
                - message: must be an address or a prefix, like 2001:db8::/64, and
                    IPv6
                  rule: self.contains(':') && (isIP(self) || isCIDR(self))
                - message: has host bits set
                  messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                  rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
              proxyARP:
                description: Devices on which to answer ARP for the mappings' IPv4
                  sides, as those inside a local subnet need.
                items:
                  maxLength: 127
                  minLength: 1
                  pattern: ^[!-.0-9;-~]+$
                  type: string
                maxItems: 64
                type: array
              role:
                description: |-
                  BorderRelay (the default) steers the prefix and each mapping's IPv4 side into the translator.
                  EdgeRelay (RFC 7756) steers the IPv6 side of each mapping whose IPv4 side is on or behind its node.
                enum:
                - BorderRelay
                - EdgeRelay
                type: string
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
              zeroUDPChecksum:
                description: Compute (the default) or Drop, for IPv4 UDP with no checksum,
                  which IPv6 forbids.
                enum:
                - Compute
                - Drop
                type: string
            required:
            - prefix
            type: object
            x-kubernetes-validations:
            - message: set nodeName or nodeSelector, not both
              rule: '!(has(self.nodeName) && has(self.nodeSelector))'
            - message: RFC 6052 allows a prefix of length 32, 40, 48, 56, 64 or 96
              rule: self.prefix.matches('/(32|40|48|56|64|96)$')
            - message: 'only a BorderRelay leads to the IPv4 network: remove nat64
                or role'
              rule: '!has(self.nat64) || !has(self.role) || self.role != ''EdgeRelay'''
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got, and what they translate.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              fastPath:
                description: The modes that the fast path's devices have got, for
                  the first 50 that differ.
                items:
                  description: What became of one of a fast path's devices.
                  properties:
                    device:
                      description: The device.
                      type: string
                    mode:
                      description: XDP, TC or Off.
                      type: string
                    nodes:
                      description: In a Translator's status, on how many nodes that
                        is so.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    reason:
                      description: Why it has that mode.
                      type: string
                  required:
                  - device
                  - mode
                  - reason
                  type: object
                type: array
              learnedMappings:
                description: The first 1,000 mappings that most relays have learned
                  over BGP, by their IPv4 sides.
                items:
                  description: A mapping that was learned over BGP.
                  properties:
                    ipv4:
                      description: The address or prefix that IPv4 hosts see.
                      type: string
                    ipv6:
                      description: The address or prefix of the server.
                      type: string
                    localPreference:
                      description: Its LOCAL_PREF. Of two servers for one IPv4 address,
                        the higher wins.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    originator:
                      description: The router ID of the speaker that announced it.
                      type: string
                  required:
                  - ipv4
                  - ipv6
                  - localPreference
                  - originator
                  type: object
                type: array
              learnedMappingsTruncated:
                description: Whether there are more.
                type: boolean
              mappings:
                description: How many mappings the translator uses.
                properties:
                  ignored:
                    description: From BGP, but not used because of a clash. `fibula
                      show ignored` on a relay lists them.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  learned:
                    description: From BGP, and in use.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  static:
                    description: From ExplicitAddressMappings.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                required:
                - ignored
                - learned
                - static
                type: object
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: Translator
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: explicitaddressmappings.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: ExplicitAddressMapping
    plural: explicitaddressmappings
    shortNames:
    - eam
    singular: explicitaddressmapping
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.ipv4
      name: IPv4
      type: string
    - jsonPath: .spec.ipv6
      name: IPv6
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An address mapping (RFC 7757) for every Translator that selects
          it.
        properties:
          spec:
            description: An IPv4 address or prefix, and the IPv6 one that it stands
              for.
            properties:
              advertise:
                description: When set, relays get this mapping over BGP only, from
                  the speakers on the nodes placed here.
                properties:
                  communities:
                    description: Communities to attach, like "65001:100".
                    items:
                      maxLength: 12
                      pattern: ^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$
                      type: string
                    maxItems: 64
                    type: array
                  healthCheck:
                    description: Announce it only while this passes.
                    properties:
                      failureThreshold:
                        description: How many tries in a row must fail before the
                          mapping is withdrawn. The default is 3.
                        maximum: 255
                        minimum: 1
                        type: integer
                      period:
                        description: How often to try, and how long to wait. The default
                          is 2s.
                        maxLength: 24
                        pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                        type: string
                      tcpPort:
                        description: The port that must accept a connection.
                        maximum: 65535
                        minimum: 1
                        type: integer
                    required:
                    - tcpPort
                    type: object
                  localPreference:
                    description: Of two servers for one IPv4 address, the one with
                      the higher value gets the traffic. The default is 100.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  nodeName:
                    description: The one node that announces it.
                    maxLength: 253
                    minLength: 1
                    type: string
                  nodeSelector:
                    description: The nodes that announce it. With neither this nor
                      nodeName, every node does.
                    properties:
                      matchExpressions:
                        description: Requirements that must all hold.
                        items:
                          description: One requirement on a label.
                          properties:
                            key:
                              description: The label's key.
                              type: string
                            operator:
                              description: How the label relates to `values`.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: The values, for `In` and `NotIn`.
                              items:
                                type: string
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                          x-kubernetes-validations:
                          - message: In and NotIn need values; Exists and DoesNotExist
                              take none
                            rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                              && size(self.values) > 0)
                        maxItems: 64
                        type: array
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: Labels that must all be present, with these values.
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: set nodeName or nodeSelector, not both
                  rule: '!(has(self.nodeName) && has(self.nodeSelector))'
              ipv4:
                description: The address or prefix that IPv4 hosts see.
                maxLength: 49
                type: string
                x-kubernetes-validations:
                - message: must be an address or a prefix, like 192.0.2.0/24, and
                    IPv4
                  rule: '!self.contains('':'') && (isIP(self) || isCIDR(self))'
                - message: has host bits set
                  messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                  rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
              ipv6:
                description: The address or prefix that the IPv6 host really has.
                maxLength: 49
                type: string
                x-kubernetes-validations:
                - message: must be an address or a prefix, like 2001:db8::/64, and
                    IPv6
                  rule: self.contains(':') && (isIP(self) || isCIDR(self))
                - message: has host bits set
                  messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                  rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
            required:
            - ipv4
            - ipv6
            type: object
            x-kubernetes-validations:
            - message: 'ipv6 must have at least as many host bits as ipv4 (RFC 7757):
                shorten its length'
              rule: '(isCIDR(self.ipv4) ? 32 - cidr(self.ipv4).prefixLength() : 0)
                <= (isCIDR(self.ipv6) ? 128 - cidr(self.ipv6).prefixLength() : 0)'
            - message: BGP carries one length, so an advertised mapping needs as many
                host bits on both sides
              rule: '!has(self.advertise) || (isCIDR(self.ipv4) ? 32 - cidr(self.ipv4).prefixLength()
                : 0) == (isCIDR(self.ipv6) ? 128 - cidr(self.ipv6).prefixLength()
                : 0)'
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: ExplicitAddressMapping
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: bgpspeakers.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: BGPSpeaker
    plural: bgpspeakers
    shortNames:
    - bgp
    singular: bgpspeaker
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.asn
      name: ASN
      type: integer
    - jsonPath: .status.established
      name: Sessions
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Announces, reflects and learns routes and address mappings over
          BGP. At most one applies to a node.
        properties:
          spec:
            description: A BGP speaker and its peers.
            properties:
              announce:
                description: The routes that start here. A peer hears those that its
                  `export.routes` allows.
                properties:
                  addresses:
                    description: A host route to each address that this node has within
                      these prefixes, so that one object serves many nodes.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 64
                    type: array
                  drainOnCordon:
                    description: |-
                      True drains this node while it is cordoned, or has the label
                      `node.kubernetes.io/exclude-from-external-load-balancers`.
                    type: boolean
                  prefixes:
                    description: These, whatever peers announce.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 10000
                    type: array
                  translator:
                    description: True adds this node's translation prefix and each
                      mapping's IPv4 side, only while it can translate them.
                    type: boolean
                  whileUp:
                    description: Drain this node while any of these devices is down
                      or missing.
                    items:
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    maxItems: 32
                    type: array
                type: object
              asn:
                description: This speaker's AS number. In a confederation, that of
                  its member AS.
                maximum: 4294967295
                minimum: 1
                type: integer
              asnLabel:
                description: A node that has this label takes its AS number from it,
                  in place of `asn`.
                maxLength: 317
                minLength: 1
                type: string
              clusterID:
                description: A reflector's cluster (RFC 4456). The default is its
                  routerID.
                maxLength: 15
                type: string
                x-kubernetes-validations:
                - message: must be an IPv4 address with no length, like 192.0.2.1
                  rule: isIP(self) && !self.contains(':')
              confederation:
                description: The confederation that this speaker's AS is a member
                  of (RFC 5065).
                properties:
                  id:
                    description: The AS number that the world sees.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                  members:
                    description: The other members' AS numbers. A peer in any other
                      AS is external.
                    items:
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    maxItems: 1024
                    type: array
                required:
                - id
                type: object
              gracefulRestart:
                description: |-
                  True asks peers to keep this speaker's routes while it restarts (RFC 4724). That suits a reflector, but makes
                  a dead server linger unless BFD runs. A peer that asks the same of us is always obliged.
                type: boolean
              kernel:
                description: Where learned routes go in the kernel.
                properties:
                  install:
                    description: False installs no route, and passes routes on even
                      if their next hops cannot be reached. That suits a reflector.
                    type: boolean
                  metric:
                    description: Their metric. The default is 40, which gives way
                      to FRR's and BIRD's routes.
                    maximum: 3999999999
                    minimum: 1
                    type: integer
                  preferredSource:
                    description: The source of this node's own packets, for each family.
                      A prefix stands for the node's address within it.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 2
                    type: array
                  resolveViaDefault:
                    description: True lets a default route lead to a next hop, unless
                      this speaker learned it.
                    type: boolean
                  table:
                    description: Their routing table. The default is the main one.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                  vrf:
                    description: The VRF device whose table they go into. The sessions
                      run in it too.
                    maxLength: 127
                    minLength: 1
                    pattern: ^[!-.0-9;-~]+$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: set table or vrf, not both
                  rule: '!(has(self.table) && has(self.vrf))'
              listenAddresses:
                description: The addresses to accept sessions on. The default is all
                  of them.
                items:
                  maxLength: 45
                  type: string
                  x-kubernetes-validations:
                  - message: must be an IP address with no length, like 192.0.2.1
                      or 2001:db8::1
                    rule: isIP(self)
                maxItems: 16
                type: array
              listenPort:
                description: The TCP port to accept sessions on. The default is 179,
                  and 0 accepts none.
                maximum: 65535
                minimum: 0
                type: integer
              mappingPrefix:
                description: The /96 that a mapping's IPv4 address follows on the
                  wire. The default is the prefix of this node's Translator.
                maxLength: 49
                type: string
                x-kubernetes-validations:
                - message: must be an address or a prefix, like 2001:db8::/64, and
                    IPv6
                  rule: self.contains(':') && (isIP(self) || isCIDR(self))
                - message: has host bits set
                  messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                  rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
              multipath:
                description: The most equally good paths to install for one prefix,
                  up to 32. The default is 1.
                maximum: 32
                minimum: 1
                type: integer
              nodeName:
                description: The one node that runs this speaker.
                maxLength: 253
                minLength: 1
                type: string
              nodeSelector:
                description: The nodes that run this speaker. With neither this nor
                  nodeName, every node does.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              peers:
                description: Who to speak to. Connections from any other address are
                  refused.
                items:
                  description: One peer, or a range of them.
                  properties:
                    address:
                      description: The peer to connect to, and to accept.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address with no length, like 192.0.2.1
                          or 2001:db8::1
                        rule: isIP(self)
                    allowOwnAS:
                      description: |-
                        How often our own AS may be in a path from this peer, up to 10. Nodes that share an AS behind an external
                        switch need 1. The default is 0.
                      maximum: 10
                      minimum: 0
                      type: integer
                    anyExternalAS:
                      description: True, in place of `asn`, accepts a peer in any
                        AS but ours.
                      type: boolean
                    asn:
                      description: The peer's AS number.
                      maximum: 4294967295
                      minimum: 1
                      type: integer
                    bfd:
                      description: Run BFD beside the session, to notice a silent
                        peer sooner than the hold timer would.
                      properties:
                        interval:
                          description: How often to send, and to expect, a packet.
                            The default is 300ms.
                          maxLength: 24
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          type: string
                        multiplier:
                          description: How many of our packets the peer may miss.
                            The default is 3.
                          maximum: 255
                          minimum: 1
                          type: integer
                      type: object
                    device:
                      description: |-
                        Alone, the link of an unnumbered peer, which is found by its router advertisements. A link-local `address` or
                        `range` needs it too.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    enforceFirstAS:
                      description: False accepts external paths that do not start
                        with the peer's AS, as a route server's do not.
                      type: boolean
                    export:
                      description: What to send to the peer. The default is nothing.
                      properties:
                        communities:
                          description: Of those, only what has one of these communities.
                          items:
                            maxLength: 12
                            pattern: ^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$
                            type: string
                          maxItems: 64
                          type: array
                        mappings:
                          description: Mappings whose IPv4 side is within one of these
                            prefixes.
                          items:
                            maxLength: 49
                            type: string
                            x-kubernetes-validations:
                            - message: must be an address or a prefix, like 192.0.2.0/24,
                                and IPv4
                              rule: '!self.contains('':'') && (isIP(self) || isCIDR(self))'
                            - message: has host bits set
                              messageExpression: '''has host bits set: did you mean
                                %s?''.format([string(cidr(self).masked())])'
                              rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                          maxItems: 64
                          type: array
                        originASNs:
                          description: Of those, only what starts in one of these
                            ASes.
                          items:
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          maxItems: 1024
                          type: array
                        rejectCommunities:
                          description: Of those, nothing that has one of these communities.
                          items:
                            maxLength: 12
                            pattern: ^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$
                            type: string
                          maxItems: 64
                          type: array
                        routes:
                          description: Routes within one of these prefixes. Bounds
                            on length may follow one, as in `0.0.0.0/0 ge 8 le 24`.
                          items:
                            maxLength: 64
                            pattern: ^[0-9a-fA-F:.]+(/[0-9]+)?( +ge +[0-9]+)?( +le
                              +[0-9]+)?$
                            type: string
                          maxItems: 1024
                          type: array
                      type: object
                    import:
                      description: What to accept from the peer. The default is nothing.
                      properties:
                        communities:
                          description: Of those, only what has one of these communities.
                          items:
                            maxLength: 12
                            pattern: ^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$
                            type: string
                          maxItems: 64
                          type: array
                        mappings:
                          description: Mappings whose IPv4 side is within one of these
                            prefixes.
                          items:
                            maxLength: 49
                            type: string
                            x-kubernetes-validations:
                            - message: must be an address or a prefix, like 192.0.2.0/24,
                                and IPv4
                              rule: '!self.contains('':'') && (isIP(self) || isCIDR(self))'
                            - message: has host bits set
                              messageExpression: '''has host bits set: did you mean
                                %s?''.format([string(cidr(self).masked())])'
                              rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                          maxItems: 64
                          type: array
                        originASNs:
                          description: Of those, only what starts in one of these
                            ASes.
                          items:
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          maxItems: 1024
                          type: array
                        rejectCommunities:
                          description: Of those, nothing that has one of these communities.
                          items:
                            maxLength: 12
                            pattern: ^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$
                            type: string
                          maxItems: 64
                          type: array
                        routes:
                          description: Routes within one of these prefixes. Bounds
                            on length may follow one, as in `0.0.0.0/0 ge 8 le 24`.
                          items:
                            maxLength: 64
                            pattern: ^[0-9a-fA-F:.]+(/[0-9]+)?( +ge +[0-9]+)?( +le
                              +[0-9]+)?$
                            type: string
                          maxItems: 1024
                          type: array
                      type: object
                    localPreference:
                      description: Replaces the LOCAL_PREF of what this peer sends.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    maxPrefixes:
                      description: End the session, and refuse it for a minute, when
                        more routes than this are accepted from one peer.
                      maximum: 4294967295
                      minimum: 1
                      type: integer
                    name:
                      description: A name for status and logs.
                      maxLength: 63
                      minLength: 1
                      type: string
                    nextHopSelf:
                      description: True makes this node the next hop of what it passes
                        on within its AS or confederation. Reflected routes keep theirs.
                      type: boolean
                    nextHops:
                      description: |-
                        This node's next hop in each family. The default is the session's own address, and for the other family this
                        node's address on the peer's link. With no such link, IPv6 routes get the IPv4-mapped form.
                      items:
                        maxLength: 45
                        type: string
                        x-kubernetes-validations:
                        - message: must be an IP address with no length, like 192.0.2.1
                            or 2001:db8::1
                          rule: isIP(self)
                      maxItems: 2
                      type: array
                    nodeSelector:
                      description: The nodes that have this peer. The default is all
                        that run the speaker.
                      properties:
                        matchExpressions:
                          description: Requirements that must all hold.
                          items:
                            description: One requirement on a label.
                            properties:
                              key:
                                description: The label's key.
                                type: string
                              operator:
                                description: How the label relates to `values`.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: The values, for `In` and `NotIn`.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - message: In and NotIn need values; Exists and DoesNotExist
                                take none
                              rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                                && size(self.values) > 0)
                          maxItems: 64
                          type: array
                        matchLabels:
                          additionalProperties:
                            type: string
                          description: Labels that must all be present, with these
                            values.
                          type: object
                      type: object
                    passwordSecretRef:
                      description: The TCP MD5 password (RFC 2385), of up to 80 bytes.
                      properties:
                        key:
                          description: The key within it.
                          maxLength: 253
                          minLength: 1
                          type: string
                        name:
                          description: The Secret's name.
                          maxLength: 253
                          minLength: 1
                          type: string
                      required:
                      - key
                      - name
                      type: object
                    port:
                      description: The peer's TCP port. The default is 179.
                      maximum: 65535
                      minimum: 1
                      type: integer
                    range:
                      description: Accept a session from any address in here, and
                        connect to none. The most specific entry wins.
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    routeReflectorClient:
                      description: True reflects routes to and from this peer (RFC
                        4456).
                      type: boolean
                    set:
                      description: Attributes for all that is sent to the peer.
                      properties:
                        communities:
                          description: Communities to add.
                          items:
                            maxLength: 12
                            pattern: ^([0-9]{1,5}:[0-9]{1,5}|no-export|no-advertise)$
                            type: string
                          maxItems: 64
                          type: array
                        largeCommunities:
                          description: Large communities to add.
                          items:
                            maxLength: 32
                            pattern: ^[0-9]{1,10}:[0-9]{1,10}:[0-9]{1,10}$
                            type: string
                          maxItems: 64
                          type: array
                        med:
                          description: The MULTI_EXIT_DISC. Of two paths from one
                            AS, the peer prefers the lower.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        prepend:
                          description: How many more times to put our AS on the path,
                            up to 16. Only a peer in another AS sees that.
                          maximum: 16
                          minimum: 0
                          type: integer
                      type: object
                    shutdown:
                      description: True moves traffic off this peer, and then keeps
                        its session down.
                      type: boolean
                    sourceAddress:
                      description: The address to connect from. By default the kernel
                        picks one.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address with no length, like 192.0.2.1
                          or 2001:db8::1
                        rule: isIP(self)
                    timers:
                      description: Timers in place of the speaker's.
                      properties:
                        connectRetry:
                          description: How long to wait before connecting again.
                          maxLength: 24
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          type: string
                        hold:
                          description: How long the peer may be silent, in whole seconds
                            from 3s.
                          maxLength: 24
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          type: string
                        keepalive:
                          description: How often to send a keepalive.
                          maxLength: 24
                          pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                          type: string
                      type: object
                    ttl:
                      description: The TTL of the session's packets. The default is
                        255 within the AS and 1 to another.
                      maximum: 255
                      minimum: 1
                      type: integer
                    ttlSecurity:
                      description: True sends with TTL 255, and refuses packets from
                        further than `ttl` hops away, by default 1 (RFC 5082).
                      type: boolean
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: set address for one peer, range for many, or device alone
                      for an unnumbered one
                    rule: 'has(self.address) ? !has(self.range) : has(self.range)
                      || has(self.device)'
                  - message: 'set asn, or anyExternalAS: true, and not both'
                    rule: has(self.asn) != (has(self.anyExternalAS) && self.anyExternalAS)
                maxItems: 1024
                type: array
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
              routerID:
                description: The BGP identifier. The default is made from the node's
                  name, and need not be an address that it has.
                maxLength: 15
                type: string
                x-kubernetes-validations:
                - message: must be an IPv4 address with no length, like 192.0.2.1
                  rule: isIP(self) && !self.contains(':')
              timers:
                description: The timers of every session.
                properties:
                  connectRetry:
                    description: How long to wait before connecting again. The default
                      is 5s.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  drain:
                    description: |-
                      How long routes carry GRACEFUL_SHUTDOWN before a drain withdraws them, or `shutdown` ends their session. The
                      default is 5s.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  hold:
                    description: How long a silent peer lasts, in whole seconds from
                      3s. The default is 9s.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  keepalive:
                    description: How often to send a keepalive. The default is a third
                      of the hold time.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  restart:
                    description: |-
                      The longest that routes and learned mappings outlive a restart, unless an invalid object holds up all removals.
                      The default is 2m.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                type: object
            required:
            - asn
            type: object
            x-kubernetes-validations:
            - message: set nodeName or nodeSelector, not both
              rule: '!(has(self.nodeName) && has(self.nodeSelector))'
            - message: 'a routerID must be unique, so it cannot go with nodeSelector:
                remove it to get one for each node'
              rule: '!(has(self.routerID) && has(self.nodeSelector))'
            - message: mappingPrefix must be a /96, so that an IPv4 address fits after
                it
              rule: '!has(self.mappingPrefix) || self.mappingPrefix.endsWith(''/96'')'
            - message: only a peer in the same AS can be a route reflector client
              rule: '!has(self.peers) || self.peers.all(p, !has(p.routeReflectorClient)
                || !p.routeReflectorClient || (has(p.asn) && p.asn == self.asn))'
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got, and their sessions.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              established:
                description: How many sessions are up, on all the selected nodes together.
                maximum: 4294967295
                minimum: 0
                type: integer
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              peers:
                description: The first 50 peers of those nodes, with any that are
                  down first.
                items:
                  description: One peer, or the sum of a range of them.
                  properties:
                    address:
                      description: Its address, or its range.
                      type: string
                    bfd:
                      description: 'The state of BFD, if it runs: Up, Init or Down.
                        A range is Up only if all its members are.'
                      type: string
                    established:
                      description: 'How many sessions are up: 0 or 1, or for a range
                        any number.'
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    establishedAt:
                      description: When the session came up.
                      format: date-time
                      type: string
                    ignored:
                      description: The routes that were not accepted. `fibula show
                        ignored` on the node says why.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    lastError:
                      description: Why a session last ended, or could not start.
                      type: string
                    name:
                      description: Its name in the spec.
                      type: string
                    node:
                      description: The node that has this peer.
                      type: string
                    received:
                      description: The routes that were accepted from it.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    sent:
                      description: The routes that it has been sent.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    state:
                      description: Idle, Active, OpenSent, OpenConfirm, Established
                        or Shutdown. A range is Listening.
                      type: string
                  required:
                  - address
                  - established
                  - ignored
                  - name
                  - received
                  - sent
                  - state
                  type: object
                type: array
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: BGPSpeaker
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: srv6nodes.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: SRv6Node
    plural: srv6nodes
    shortNames:
    - srv6n
    singular: srv6node
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.nodeName
      name: Node
      type: string
    - jsonPath: .spec.sids[0].sid
      name: SID
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Makes the selected nodes SRv6 endpoints.
        properties:
          spec:
            description: The SIDs that a node answers to.
            properties:
              inDevices:
                description: |-
                  The devices on which packets to the node's own addresses may carry a segment routing header, as Inline
                  traffic does at its destination. The default is every device. SIDs work on any device.
                items:
                  maxLength: 127
                  minLength: 1
                  pattern: ^[!-.0-9;-~]+$
                  type: string
                maxItems: 256
                type: array
              links:
                description: The links to other SRv6 nodes. Each installs an End.X
                  SID.
                items:
                  description: A link to another SRv6 node.
                  properties:
                    capacity:
                      description: The link's rate in bit/s, like 5G, for computed
                        paths. The default is the device's speed.
                      maxLength: 20
                      pattern: ^[0-9]+(\.[0-9]+)?[kKMGT]?$
                      x-kubernetes-int-or-string: true
                    device:
                      description: This node's device on the link.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    neighbor:
                      description: The name of the SRv6Node at the other end, for
                        computed paths.
                      maxLength: 253
                      minLength: 1
                      type: string
                    nextHop:
                      description: The neighbour's address on the link.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv6 address with no length, like 2001:db8::1
                        rule: isIP(self) && self.contains(':')
                    sid:
                      description: The End.X SID that sends packets over this link.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv6 address with no length, like 2001:db8::1
                        rule: isIP(self) && self.contains(':')
                  required:
                  - device
                  - neighbor
                  - nextHop
                  - sid
                  type: object
                maxItems: 256
                type: array
              nodeName:
                description: The one node that gets these SIDs.
                maxLength: 253
                minLength: 1
                type: string
              nodeSelector:
                description: The nodes that get these SIDs, as anycast. With neither
                  this nor nodeName, every node does.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
              sids:
                description: The SIDs, and what each does.
                items:
                  description: A SID and its behaviour (RFC 8986).
                  properties:
                    behavior:
                      description: What the node does with a packet that is addressed
                        to the SID.
                      enum:
                      - End
                      - End.X
                      - End.T
                      - End.DX2
                      - End.DX4
                      - End.DX6
                      - End.DT4
                      - End.DT6
                      - End.DT46
                      - End.B6.Encaps
                      type: string
                    blockLength:
                      description: 'With NextCSID, the bits in the locator block:
                        a multiple of 8, by default 32. The rest of `sid` is the CSID.'
                      maximum: 120
                      minimum: 8
                      type: integer
                    device:
                      description: The device that End.DX2 sends on. With any behaviour,
                        the SID exists only while this device is up.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    flavors:
                      description: PSP removes the segment routing header at the last
                        but one segment. NextCSID reads compressed SIDs (RFC 9800).
                      items:
                        description: A variation on a behaviour.
                        enum:
                        - PSP
                        - NextCSID
                        type: string
                      maxItems: 2
                      type: array
                    nextHop:
                      description: The neighbour that End.X, End.DX4 and End.DX6 send
                        to.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address with no length, like 192.0.2.1
                          or 2001:db8::1
                        rule: isIP(self)
                    segments:
                      description: The SIDs that End.B6.Encaps adds, in travel order.
                      items:
                        maxLength: 45
                        type: string
                        x-kubernetes-validations:
                        - message: must be an IPv6 address with no length, like 2001:db8::1
                          rule: isIP(self) && self.contains(':')
                      maxItems: 32
                      type: array
                    sid:
                      description: The SID. With NextCSID, the prefix that holds the
                        locator block and this node's CSID, like 2001:db8:100::/48.
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 2001:db8::/64,
                          and IPv6
                        rule: self.contains(':') && (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    table:
                      description: The table that End.T, End.DT4, End.DT6 and End.DT46
                        look in. 254 is the main table.
                      maximum: 4294967295
                      minimum: 1
                      type: integer
                    vrf:
                      description: An existing VRF device whose table to look in,
                        instead of `table`.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                  required:
                  - behavior
                  - sid
                  type: object
                  x-kubernetes-validations:
                  - message: End.X, End.DX4 and End.DX6 need nextHop, and the other
                      behaviours take none
                    rule: 'has(self.nextHop) ? self.behavior in [''End.X'', ''End.DX4'',
                      ''End.DX6''] : !(self.behavior in [''End.X'', ''End.DX4'', ''End.DX6''])'
                  - message: nextHop must be IPv4 for End.DX4, and IPv6 for End.X
                      and End.DX6
                    rule: '!has(self.nextHop) || self.nextHop.contains('':'') == (self.behavior
                      != ''End.DX4'')'
                  - message: End.DX2 needs the device to send frames on
                    rule: self.behavior != 'End.DX2' || has(self.device)
                  - message: End.T, End.DT4, End.DT6 and End.DT46 need one of table
                      (254 is main) and vrf, and the other behaviours take neither
                    rule: '(has(self.table) ? 1 : 0) + (has(self.vrf) ? 1 : 0) ==
                      (self.behavior in [''End.T'', ''End.DT4'', ''End.DT6'', ''End.DT46'']
                      ? 1 : 0)'
                  - message: End.B6.Encaps needs segments, and the other behaviours
                      take none
                    rule: (has(self.segments) && size(self.segments) > 0) == (self.behavior
                      == 'End.B6.Encaps')
                  - message: 'Linux has PSP for End, and NextCSID for End and End.X:
                      remove the others'
                    rule: '!has(self.flavors) || self.behavior == ''End'' || self.flavors.all(f,
                      f == ''NextCSID'' && self.behavior == ''End.X'')'
                maxItems: 1024
                type: array
              tunnelSource:
                description: The source of every packet that this node encapsulates.
                  By default the kernel picks one of its addresses.
                maxLength: 45
                type: string
                x-kubernetes-validations:
                - message: must be an IPv6 address with no length, like 2001:db8::1
                  rule: isIP(self) && self.contains(':')
            type: object
            x-kubernetes-validations:
            - message: set nodeName or nodeSelector, not both
              rule: '!(has(self.nodeName) && has(self.nodeSelector))'
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: SRv6Node
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: srv6routes.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: SRv6Route
    plural: srv6routes
    shortNames:
    - srv6r
    singular: srv6route
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.destinations[0]
      name: Destination
      type: string
    - jsonPath: .spec.segments
      name: Segments
      type: string
    - jsonPath: .status.paths[0].nodes
      name: Path
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Steers traffic onto a list of SRv6 segments.
        properties:
          spec:
            description: The segments that traffic for some destinations visits.
            properties:
              destinations:
                description: IPv4 and IPv6 prefixes. A bare address is a host route.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - message: must be an address or a prefix, like 192.0.2.0/24 or
                      2001:db8::/32
                    rule: (isIP(self) || isCIDR(self))
                  - message: has host bits set
                    messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                    rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                maxItems: 10000
                minItems: 1
                type: array
              device:
                description: The route's device. The default follows the route to
                  the first segment.
                maxLength: 127
                minLength: 1
                pattern: ^[!-.0-9;-~]+$
                type: string
              match:
                description: Steer only this traffic. Fibula allocates the table and
                  the rules.
                properties:
                  destinationPorts:
                    description: Destination ports, each a number or a range like
                      "6000-6010".
                    items:
                      maxLength: 11
                      pattern: ^[0-9]{1,5}(-[0-9]{1,5})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a port from 1 to 65534, or a rising range
                          like "6000-6010"
                        rule: 'type(self) == int ? self >= 1 && self <= 65534 : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'')
                          || int(self.split(''-'')[0]) >= 1 && int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0]) <= 65534 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                  inputDevice:
                    description: The device that the packet arrived on. `lo` stands
                      for locally generated traffic.
                    maxLength: 127
                    minLength: 1
                    pattern: ^[!-.0-9;-~]+$
                    type: string
                  mark:
                    description: The packet's firewall mark. 0 needs `markMask`, and
                      matches the packets that have none of those bits.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  markMask:
                    description: The bits of the firewall mark to compare. The default
                      is all of them.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                  priority:
                    description: Of two matches that fit a packet, the lowest priority
                      wins. Matches with none come after all that have one.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  protocol:
                    description: The transport protocol. Ports need it.
                    enum:
                    - TCP
                    - UDP
                    - SCTP
                    type: string
                  sourcePorts:
                    description: Source ports, each a number or a range like "6000-6010".
                    items:
                      maxLength: 11
                      pattern: ^[0-9]{1,5}(-[0-9]{1,5})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a port from 1 to 65534, or a rising range
                          like "6000-6010"
                        rule: 'type(self) == int ? self >= 1 && self <= 65534 : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'')
                          || int(self.split(''-'')[0]) >= 1 && int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0]) <= 65534 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                  sources:
                    description: Source addresses or prefixes.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 256
                    minItems: 1
                    type: array
                  uids:
                    description: Owners of the local socket, each a user ID or a range
                      like "1000-1999".
                    items:
                      maxLength: 21
                      pattern: ^[0-9]{1,10}(-[0-9]{1,10})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a user ID, or a rising range like "1000-1999"
                        rule: 'type(self) == int ? self >= 0 && self <= 4294967294
                          : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'') || int(self.split(''-'')[0])
                          >= 0 && int(self.split(''-'')[self.contains(''-'') ? 1 :
                          0]) <= 4294967294 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                type: object
                x-kubernetes-validations:
                - message: set at least one field besides priority, or remove match
                    to steer all traffic
                  rule: has(self.sources) || has(self.protocol) || has(self.uids)
                    || has(self.mark) || has(self.inputDevice) || has(self.sourcePorts)
                    || has(self.destinationPorts)
                - message: 'ports need a protocol: TCP, UDP or SCTP'
                  rule: has(self.protocol) || !(has(self.sourcePorts) || has(self.destinationPorts))
                - message: 'uids match only local traffic and inputDevice only forwarded
                    traffic: remove one'
                  rule: '!(has(self.uids) && has(self.inputDevice))'
                - message: markMask needs mark
                  rule: '!has(self.markMask) || has(self.mark)'
                - message: '0 is no mark: use 1 or more, or add markMask to match
                    the packets that lack those bits'
                  rule: '!has(self.mark) || self.mark != 0 || has(self.markMask)'
              metric:
                description: The lowest metric wins among routes to one prefix. The
                  default, 10, beats FRR and BIRD.
                maximum: 4294967295
                minimum: 0
                type: integer
              mode:
                description: |-
                  Encap (the default) wraps the packet in IPv6 with a segment routing header. EncapReduced leaves the first
                  segment out of that header. Inline inserts the header into the IPv6 packet itself.
                enum:
                - Encap
                - EncapReduced
                - Inline
                type: string
              mtu:
                description: The MTU of the path, SRv6 headers included. The default
                  is the device's.
                maximum: 65520
                minimum: 68
                type: integer
              nodeName:
                description: The one node where the traffic enters.
                maxLength: 253
                minLength: 1
                type: string
              nodeSelector:
                description: The nodes where the traffic enters. With neither this
                  nor nodeName, every node.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              path:
                description: Have the segments computed instead, and recomputed as
                  the network changes.
                properties:
                  avoid:
                    description: SRv6Nodes to keep away from.
                    items:
                      maxLength: 253
                      minLength: 1
                      type: string
                    maxItems: 64
                    type: array
                  bandwidth:
                    description: The room that every link must have, in bit/s, like
                      500M. By default any working link will do.
                    maxLength: 20
                    pattern: ^[0-9]+(\.[0-9]+)?[kKMGT]?$
                    x-kubernetes-int-or-string: true
                  strict:
                    description: True gives every hop a segment. Set it if the IGP's
                      costs are not hop counts, or it has links that no SRv6Node lists.
                    type: boolean
                  to:
                    description: The SRv6Node where the traffic is unwrapped.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - to
                type: object
              preferredSource:
                description: The source address for local traffic to the destinations
                  of its family. The node must have it.
                maxLength: 45
                type: string
                x-kubernetes-validations:
                - message: must be an IP address with no length, like 192.0.2.1 or
                    2001:db8::1
                  rule: isIP(self)
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
              segments:
                description: The SIDs to visit, in travel order.
                items:
                  maxLength: 45
                  type: string
                  x-kubernetes-validations:
                  - message: must be an IPv6 address with no length, like 2001:db8::1
                    rule: isIP(self) && self.contains(':')
                maxItems: 32
                minItems: 1
                type: array
              table:
                description: The routing table. The default is 254, the main table.
                maximum: 4294967295
                minimum: 1
                type: integer
              vrf:
                description: The VRF device whose traffic this is, in place of table.
                  The segments are reached by the main table.
                maxLength: 127
                minLength: 1
                pattern: ^[!-.0-9;-~]+$
                type: string
            required:
            - destinations
            type: object
            x-kubernetes-validations:
            - message: set nodeName or nodeSelector, not both
              rule: '!(has(self.nodeName) && has(self.nodeSelector))'
            - message: 'remove table: with match, Fibula allocates the table'
              rule: '!(has(self.table) && has(self.match))'
            - message: 'table 255 is the kernel''s own: use another, or 254 for main'
              rule: '!has(self.table) || self.table != 255'
            - message: 'vrf takes the place of table and of match: set only one of
                the three'
              rule: '!has(self.vrf) || !(has(self.table) || has(self.match))'
            - message: 'Inline inserts a header into IPv6 packets only: use Encap
                for IPv4 destinations'
              rule: '!has(self.mode) || self.mode != ''Inline'' || self.destinations.all(d,
                d.contains('':''))'
            - message: set segments to list the SIDs or path to have them computed,
                not both
              rule: has(self.segments) != has(self.path)
            - message: 'a computed path chooses its own device, and ends by unwrapping:
                remove device, and mode Inline'
              rule: '!has(self.path) || (!has(self.device) && (!has(self.mode) ||
                self.mode != ''Inline''))'
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got, and the paths that they
              have computed.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              paths:
                description: The paths of the first 10 nodes, with any that lack bandwidth
                  first.
                items:
                  description: The path that one node has chosen for one route.
                  properties:
                    bandwidth:
                      description: What the route asks for, in bit/s.
                      minimum: 0
                      type: integer
                    bottleneck:
                      description: The link with the least room, like `r1 -> r3`.
                        It is absent if no link on the way has a capacity.
                      type: string
                    changedAt:
                      description: When it last changed.
                      type: string
                    free:
                      description: Roughly the room there for this route, in bit/s.
                      minimum: 0
                      type: integer
                    links:
                      description: The End.X SID of each link on the way.
                      items:
                        type: string
                      type: array
                    measured:
                      description: False when running from files, where only capacities
                        are known.
                      type: boolean
                    message:
                      description: The same in full.
                      type: string
                    nodes:
                      description: The nodes on the way, from the ingress.
                      items:
                        type: string
                      type: array
                    rate:
                      description: What it sends, in bit/s, to within a tenth of the
                        bottleneck's capacity. A route's status leaves it out.
                      minimum: 0
                      type: integer
                    reason:
                      description: 'Why it last changed: Placed, Edited, PathLost,
                        Congestion, ShorterPath or Recomputed.'
                      type: string
                    route:
                      description: The SRv6Route's name.
                      type: string
                    segments:
                      description: The SIDs that packets carry, in travel order.
                      items:
                        type: string
                      type: array
                    unusableLinks:
                      description: The first 5 links that it could not have used,
                        each with the reason.
                      items:
                        type: string
                      type: array
                  required:
                  - bandwidth
                  - changedAt
                  - links
                  - measured
                  - message
                  - nodes
                  - reason
                  - route
                  - segments
                  type: object
                type: array
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: SRv6Route
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: staticlsps.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: StaticLSP
    plural: staticlsps
    shortNames:
    - lsp
    singular: staticlsp
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.destinations[0]
      name: Destination
      type: string
    - jsonPath: .spec.hops[0].nodeName
      name: From
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An MPLS label-switched path across named nodes.
        properties:
          spec:
            description: One whole label-switched path.
            properties:
              destinations:
                description: The IPv4 and IPv6 prefixes that the ingress sends into
                  the path.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - message: must be an address or a prefix, like 192.0.2.0/24 or
                      2001:db8::/32
                    rule: (isIP(self) || isCIDR(self))
                  - message: has host bits set
                    messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                    rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                maxItems: 10000
                type: array
              hops:
                description: What each node does, in travel order. Leave out routers
                  that Fibula does not run on.
                items:
                  description: |-
                    One node's part of a path: push (no inLabel), swap (inLabel and outLabels), pop and send (inLabel and via),
                    or pop and look up (inLabel alone).
                  properties:
                    backup:
                      description: Where to send instead while the link to `via` is
                        down.
                      properties:
                        device:
                          description: The outgoing device. The default is the one
                            that `via` is on.
                          maxLength: 127
                          minLength: 1
                          pattern: ^[!-.0-9;-~]+$
                          type: string
                        outLabels:
                          description: The labels that packets leave with. The default
                            is the hop's own.
                          items:
                            type: integer
                            x-kubernetes-validations:
                            - message: 'labels below 16 are reserved (RFC 3032): use
                                16 to 1048575'
                              rule: self >= 16
                            - message: 'does not fit in 20 bits: use 16 to 1048575'
                              rule: self <= 1048575
                          maxItems: 30
                          type: array
                        via:
                          description: The router, of either family.
                          maxLength: 45
                          type: string
                          x-kubernetes-validations:
                          - message: must be an IP address with no length, like 192.0.2.1
                              or 2001:db8::1
                            rule: isIP(self)
                      required:
                      - via
                      type: object
                    device:
                      description: The outgoing device. The default is the one that
                        `via` is on.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    inDevices:
                      description: |-
                        The devices that this label may arrive on. On any other it is dropped and counted. The default is every device
                        but those in a VRF and those that lead to pods: veths with no subnet, and bridges of veths.
                      items:
                        maxLength: 127
                        minLength: 1
                        pattern: ^[!-.0-9;-~]+$
                        type: string
                      maxItems: 256
                      type: array
                    inLabel:
                      description: The label that packets arrive with. The ingress
                        has none.
                      type: integer
                      x-kubernetes-validations:
                      - message: 'labels below 16 are reserved (RFC 3032): use 16
                          to 1048575'
                        rule: self >= 16
                      - message: 'does not fit in 20 bits: use 16 to 1048575'
                        rule: self <= 1048575
                    nodeName:
                      description: The node.
                      maxLength: 253
                      minLength: 1
                      type: string
                    outLabels:
                      description: The labels that packets leave with, outermost first.
                      items:
                        type: integer
                        x-kubernetes-validations:
                        - message: 'labels below 16 are reserved (RFC 3032): use 16
                            to 1048575'
                          rule: self >= 16
                        - message: 'does not fit in 20 bits: use 16 to 1048575'
                          rule: self <= 1048575
                      maxItems: 30
                      type: array
                    via:
                      description: The next router, of either family.
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address with no length, like 192.0.2.1
                          or 2001:db8::1
                        rule: isIP(self)
                    vrf:
                      description: |-
                        At the ingress, the VRF whose traffic enters the path. At the last hop, the VRF in which the packet, or `via`,
                        is looked up.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                  required:
                  - nodeName
                  type: object
                  x-kubernetes-validations:
                  - message: 'a hop with no inLabel is the ingress: it needs outLabels
                      and via, and takes no inDevices'
                    rule: has(self.inLabel) || has(self.outLabels) && size(self.outLabels)
                      > 0 && has(self.via) && !has(self.inDevices)
                  - message: outLabels, device and backup need via, the next router
                    rule: has(self.via) || !(has(self.outLabels) && size(self.outLabels)
                      > 0 || has(self.device) || has(self.backup))
                  - message: 'only the ends of a path are in a VRF: remove vrf from
                      a hop that swaps labels'
                    rule: '!has(self.vrf) || !has(self.inLabel) || !has(self.outLabels)
                      || size(self.outLabels) == 0'
                maxItems: 64
                minItems: 1
                type: array
              match:
                description: Steer only this traffic at the ingress. Fibula allocates
                  the table and the rules.
                properties:
                  destinationPorts:
                    description: Destination ports, each a number or a range like
                      "6000-6010".
                    items:
                      maxLength: 11
                      pattern: ^[0-9]{1,5}(-[0-9]{1,5})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a port from 1 to 65534, or a rising range
                          like "6000-6010"
                        rule: 'type(self) == int ? self >= 1 && self <= 65534 : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'')
                          || int(self.split(''-'')[0]) >= 1 && int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0]) <= 65534 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                  inputDevice:
                    description: The device that the packet arrived on. `lo` stands
                      for locally generated traffic.
                    maxLength: 127
                    minLength: 1
                    pattern: ^[!-.0-9;-~]+$
                    type: string
                  mark:
                    description: The packet's firewall mark. 0 needs `markMask`, and
                      matches the packets that have none of those bits.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  markMask:
                    description: The bits of the firewall mark to compare. The default
                      is all of them.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                  priority:
                    description: Of two matches that fit a packet, the lowest priority
                      wins. Matches with none come after all that have one.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  protocol:
                    description: The transport protocol. Ports need it.
                    enum:
                    - TCP
                    - UDP
                    - SCTP
                    type: string
                  sourcePorts:
                    description: Source ports, each a number or a range like "6000-6010".
                    items:
                      maxLength: 11
                      pattern: ^[0-9]{1,5}(-[0-9]{1,5})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a port from 1 to 65534, or a rising range
                          like "6000-6010"
                        rule: 'type(self) == int ? self >= 1 && self <= 65534 : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'')
                          || int(self.split(''-'')[0]) >= 1 && int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0]) <= 65534 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                  sources:
                    description: Source addresses or prefixes.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an address or a prefix, like 192.0.2.0/24
                          or 2001:db8::/32
                        rule: (isIP(self) || isCIDR(self))
                      - message: has host bits set
                        messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                        rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                    maxItems: 256
                    minItems: 1
                    type: array
                  uids:
                    description: Owners of the local socket, each a user ID or a range
                      like "1000-1999".
                    items:
                      maxLength: 21
                      pattern: ^[0-9]{1,10}(-[0-9]{1,10})?$
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a user ID, or a rising range like "1000-1999"
                        rule: 'type(self) == int ? self >= 0 && self <= 4294967294
                          : !self.matches(''^[0-9]{1,10}(-[0-9]{1,10})?$'') || int(self.split(''-'')[0])
                          >= 0 && int(self.split(''-'')[self.contains(''-'') ? 1 :
                          0]) <= 4294967294 && int(self.split(''-'')[0]) <= int(self.split(''-'')[self.contains(''-'')
                          ? 1 : 0])'
                    maxItems: 256
                    minItems: 1
                    type: array
                type: object
                x-kubernetes-validations:
                - message: set at least one field besides priority, or remove match
                    to steer all traffic
                  rule: has(self.sources) || has(self.protocol) || has(self.uids)
                    || has(self.mark) || has(self.inputDevice) || has(self.sourcePorts)
                    || has(self.destinationPorts)
                - message: 'ports need a protocol: TCP, UDP or SCTP'
                  rule: has(self.protocol) || !(has(self.sourcePorts) || has(self.destinationPorts))
                - message: 'uids match only local traffic and inputDevice only forwarded
                    traffic: remove one'
                  rule: '!(has(self.uids) && has(self.inputDevice))'
                - message: markMask needs mark
                  rule: '!has(self.markMask) || has(self.mark)'
                - message: '0 is no mark: use 1 or more, or add markMask to match
                    the packets that lack those bits'
                  rule: '!has(self.mark) || self.mark != 0 || has(self.markMask)'
              metric:
                description: The metric of the ingress's routes. The default, 10,
                  beats FRR and BIRD.
                maximum: 4294967295
                minimum: 0
                type: integer
              mtu:
                description: The MTU of the path, labels included. The default is
                  that of the ingress's device.
                maximum: 65520
                minimum: 68
                type: integer
              propagateTTL:
                description: True (the default) counts each hop against the IP packet's
                  TTL. False hides the hops that swap.
                type: boolean
            required:
            - hops
            type: object
            x-kubernetes-validations:
            - message: an ingress hop needs destinations
              rule: has(self.destinations) && size(self.destinations) > 0 || self.hops.all(h,
                has(h.inLabel))
            - message: 'the ingress''s vrf takes the place of match: remove one'
              rule: '!has(self.match) || self.hops.all(h, has(h.inLabel) || !has(h.vrf))'
            - message: 'a label is claimed twice on one node: give each hop its own
                inLabel'
              rule: self.hops.all(h, !has(h.inLabel) || self.hops.exists_one(o, has(o.inLabel)
                && o.inLabel == h.inLabel && o.nodeName == h.nodeName))
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: StaticLSP
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: unidirectionallinks.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: UnidirectionalLink
    plural: unidirectionallinks
    shortNames:
    - udl
    singular: unidirectionallink
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.feeds[0].nodeName
      name: Feed
      type: string
    - jsonPath: .spec.receivers.device
      name: Device
      type: string
    - jsonPath: .status.leases
      name: Leases
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Makes a one-way link look two-way (RFC 3077).
        properties:
          spec:
            description: The feeds and receivers of a one-way link, and the tunnel
              that carries the receivers' answers.
            properties:
              dynamic:
                description: Feeds announce themselves, and receivers find them and
                  lease an address. It needs a running agent.
                properties:
                  addressPool:
                    description: The addresses to assign, within the feeds' subnet.
                      With none, only fixed addresses are served.
                    maxLength: 49
                    type: string
                    x-kubernetes-validations:
                    - message: must be an address or a prefix, like 192.0.2.0/24,
                        and IPv4
                      rule: '!self.contains('':'') && (isIP(self) || isCIDR(self))'
                    - message: has host bits set
                      messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                      rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                  helloInterval:
                    description: How often a feed announces itself, in whole seconds.
                      After three missed, receivers give it up. The default is 5s.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  keySecretRef:
                    description: The key that feeds and receivers share. With none,
                      anyone can join or pose as a feed.
                    properties:
                      key:
                        description: The key within it.
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: The Secret's name.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  leaseTime:
                    description: How long a lease lasts unless it is refreshed. The
                      default is 30m.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                type: object
              encapsulation:
                description: |-
                  How receivers wrap what they send. IPIP, the default, carries IPv4 with no ARP. GRE carries whole frames.
                  With `dynamic`, receivers use whichever the feed has.
                enum:
                - IPIP
                - GRE
                type: string
              feeds:
                description: 'The routers that can send on the link. With `dynamic`,
                  a receiver needs none: it learns them from the link.'
                items:
                  description: A router that can send on the link.
                  properties:
                    address:
                      description: Its address on the link, with the subnet's length.
                      maxLength: 18
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv4 address with its subnet's length,
                          like 198.51.100.1/24
                        rule: isCIDR(self) && !self.contains(':') && !self.endsWith('/32')
                    device:
                      description: Its device on the one-way link.
                      maxLength: 127
                      minLength: 1
                      pattern: ^[!-.0-9;-~]+$
                      type: string
                    mac:
                      description: The MAC address of `device`.
                      maxLength: 17
                      pattern: ^[0-9a-fA-F][02468aceACE]([:-][0-9a-fA-F]{2}){5}$
                      type: string
                    nodeName:
                      description: The node.
                      maxLength: 253
                      minLength: 1
                      type: string
                    receiveCapable:
                      description: True if it also hears the link, so that the other
                        feeds need not tunnel to it.
                      type: boolean
                    tunnelAddress:
                      description: An address of the feed that receivers reach over
                        the return network.
                      maxLength: 15
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv4 address with no length, like 192.0.2.1
                        rule: isIP(self) && !self.contains(':')
                  required:
                  - address
                  - device
                  - nodeName
                  - tunnelAddress
                  type: object
                maxItems: 16
                type: array
              receivers:
                description: The nodes that can only listen. With `dynamic` or GRE,
                  leave it out where only feeds get this object.
                properties:
                  address:
                    description: With `dynamic`, this one receiver's fixed address.
                      It must be outside the pool.
                    maxLength: 15
                    type: string
                    x-kubernetes-validations:
                    - message: must be an IPv4 address with no length, like 192.0.2.1
                      rule: isIP(self) && !self.contains(':')
                  device:
                    description: The receivers' device on the one-way link.
                    maxLength: 127
                    minLength: 1
                    pattern: ^[!-.0-9;-~]+$
                    type: string
                  nodeName:
                    description: The one node that is a receiver.
                    maxLength: 253
                    minLength: 1
                    type: string
                  nodeSelector:
                    description: |-
                      The nodes that are receivers, beside those named in `static`. With neither this nor nodeName, that is every
                      other node if the link is dynamic, and none if it is not.
                    properties:
                      matchExpressions:
                        description: Requirements that must all hold.
                        items:
                          description: One requirement on a label.
                          properties:
                            key:
                              description: The label's key.
                              type: string
                            operator:
                              description: How the label relates to `values`.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: The values, for `In` and `NotIn`.
                              items:
                                type: string
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                          x-kubernetes-validations:
                          - message: In and NotIn need values; Exists and DoesNotExist
                              take none
                            rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                              && size(self.values) > 0)
                        maxItems: 64
                        type: array
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: Labels that must all be present, with these values.
                        type: object
                    type: object
                  static:
                    description: The receivers that are known in advance. With `dynamic`,
                      each address is kept for that MAC address.
                    items:
                      description: A receiver that is known in advance.
                      properties:
                        address:
                          description: Its address in the feeds' subnet.
                          maxLength: 15
                          type: string
                          x-kubernetes-validations:
                          - message: must be an IPv4 address with no length, like
                              192.0.2.1
                            rule: isIP(self) && !self.contains(':')
                        mac:
                          description: The MAC address of its device.
                          maxLength: 17
                          pattern: ^[0-9a-fA-F][02468aceACE]([:-][0-9a-fA-F]{2}){5}$
                          type: string
                        nodeName:
                          description: The node. Leave it out for a receiver that
                            this set of objects does not configure.
                          maxLength: 253
                          minLength: 1
                          type: string
                        tunnelAddress:
                          description: 'Where its tunnel comes from. Give it for all
                            or none: feeds then unwrap for nobody else. `dynamic`
                            learns it.'
                          maxLength: 15
                          type: string
                          x-kubernetes-validations:
                          - message: must be an IPv4 address with no length, like
                              192.0.2.1
                            rule: isIP(self) && !self.contains(':')
                      required:
                      - address
                      - mac
                      type: object
                    maxItems: 4096
                    type: array
                required:
                - device
                type: object
                x-kubernetes-validations:
                - message: set nodeName or nodeSelector, not both
                  rule: '!(has(self.nodeName) && has(self.nodeSelector))'
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
            type: object
            x-kubernetes-validations:
            - message: list at least one feed, or set dynamic to find them
              rule: has(self.dynamic) || has(self.feeds) && size(self.feeds) > 0
            - message: set receivers, feeds or both
              rule: has(self.receivers) || has(self.feeds) && size(self.feeds) > 0
            - message: 'an IPIP feed cannot ask for its receivers'' MAC addresses:
                list them in receivers.static, or use dynamic or GRE'
              rule: has(self.receivers) || has(self.dynamic) || has(self.encapsulation)
                && self.encapsulation == 'GRE'
            - message: without dynamic, every feed needs mac, the address of its device,
                unless it is a GRE link's only feed
              rule: has(self.dynamic) || !has(self.feeds) || self.feeds.all(f, has(f.mac))
                || has(self.encapsulation) && self.encapsulation == 'GRE' && size(self.feeds)
                == 1
            - message: 'receivers.address needs dynamic, and is one node''s: for several,
                list them in receivers.static'
              rule: '!has(self.receivers) || !has(self.receivers.address) || has(self.dynamic)
                && !has(self.receivers.nodeSelector)'
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got, and who is on the link.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              ends:
                description: 'With `dynamic`, the first 20 of the link''s nodes: the
                  feeds, then any receivers with no address.'
                items:
                  description: One node's end of a dynamic link.
                  properties:
                    address:
                      description: Its address on the link. A receiver has one only
                        while it has a lease.
                      type: string
                    feeds:
                      description: The feeds that a receiver hears, or a feed's fellows.
                      items:
                        description: A feed, as another node sees it.
                        properties:
                          address:
                            description: Its address on the link.
                            type: string
                          state:
                            description: 'To a receiver: Heard, Registered, or a denial
                              (PoolEmpty, Taken, Unsuitable). To a feed: Unknown until
                              it answers, then Known.'
                            type: string
                          tunnelAddress:
                            description: Its address on the return network.
                            type: string
                        required:
                        - address
                        - state
                        - tunnelAddress
                        type: object
                      type: array
                    freeAddresses:
                      description: How many more addresses a feed can assign. With
                        none, it still serves fixed addresses.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    leases:
                      description: How many leases a feed has given.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    link:
                      description: The UnidirectionalLink's name.
                      type: string
                    node:
                      description: The node.
                      type: string
                    receivers:
                      description: A feed's first 20 leases. `fibula show leases`
                        there has them all, with the time left.
                      items:
                        description: One receiver's lease.
                        properties:
                          address:
                            description: Its address on the link.
                            type: string
                          mac:
                            description: Its MAC address.
                            type: string
                          type:
                            description: '`static` or `assigned`.'
                            type: string
                        required:
                        - address
                        - mac
                        - type
                        type: object
                      type: array
                    role:
                      description: Feed or Receiver.
                      type: string
                  required:
                  - link
                  - role
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              leases:
                description: With `dynamic`, the leases on the feed that has the most.
                maximum: 4294967295
                minimum: 0
                type: integer
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: UnidirectionalLink
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: ondemandpeerings.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: OnDemandPeering
    plural: ondemandpeerings
    shortNames:
    - odp
    singular: ondemandpeering
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.device
      name: Device
      type: string
    - jsonPath: .status.exchanges[0].phase
      name: Phase
      type: string
    - jsonPath: .status.exchanges[0].provider
      name: Provider
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.nodes.summary
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Finds a provider on an emergency exchange when the upstream is
          lost, or is one. At most one applies to a node.
        properties:
          spec:
            description: A port on an emergency exchange, and what the node's BGPSpeaker
              may do there.
            properties:
              bfd:
                description: Run BFD beside each session on the exchange. Set it at
                  both ends.
                properties:
                  interval:
                    description: How often to send, and to expect, a packet. The default
                      is 300ms.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  multiplier:
                    description: How many of our packets the peer may miss. The default
                      is 3.
                    maximum: 255
                    minimum: 1
                    type: integer
                type: object
              device:
                description: The device on the exchange. It needs a link-local address,
                  and an IPv4 or a global IPv6 address to peer from.
                maxLength: 127
                minLength: 1
                pattern: ^[!-.0-9;-~]+$
                type: string
              keySecretRef:
                description: The key that the members share.
                properties:
                  key:
                    description: The key within it.
                    maxLength: 253
                    minLength: 1
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - key
                - name
                type: object
              nodeName:
                description: The one node that has the port.
                maxLength: 253
                minLength: 1
                type: string
              nodeSelector:
                description: The nodes that have one. With neither this nor nodeName,
                  every node does.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              offer:
                description: Be a provider to others.
                properties:
                  maxPrefixes:
                    description: End a site's session, and decline it for a minute,
                      when more routes than this are accepted. The default is 100.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                  sites:
                    description: The sites that may ask. Any other is declined.
                    items:
                      description: One site that may ask.
                      properties:
                        asn:
                          description: Its global AS number.
                          maximum: 4294967295
                          minimum: 1
                          type: integer
                        prefixes:
                          description: Accept its routes within these prefixes. Bounds
                            on length may follow one, as in `203.0.113.0/24 le 24`.
                          items:
                            maxLength: 64
                            pattern: ^[0-9a-fA-F:.]+(/[0-9]+)?( +ge +[0-9]+)?( +le
                              +[0-9]+)?$
                            type: string
                          maxItems: 256
                          minItems: 1
                          type: array
                      required:
                      - asn
                      - prefixes
                      type: object
                    maxItems: 256
                    minItems: 1
                    type: array
                required:
                - sites
                type: object
              request:
                description: Look for a provider when the upstream is lost.
                properties:
                  allowedASNs:
                    description: The providers to use, by their global AS numbers.
                      Of two that are equally near the upstream, the earlier wins.
                    items:
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    maxItems: 64
                    minItems: 1
                    type: array
                  checkInterval:
                    description: |-
                      While on standby, ask the providers this often whether they would help, which also tests the key. No session is
                      made. By default nothing is sent until an emergency.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  prefixes:
                    description: The site's routes to announce. The default is all
                      that start in its AS or confederation. No other ever is.
                    items:
                      maxLength: 64
                      pattern: ^[0-9a-fA-F:.]+(/[0-9]+)?( +ge +[0-9]+)?( +le +[0-9]+)?$
                      type: string
                    maxItems: 1024
                    type: array
                  returnAfter:
                    description: How long the upstream must have been back before
                      the emergency ends. The default is 15s.
                    maxLength: 24
                    pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                    type: string
                  upstreamASN:
                    description: It is an emergency when the speaker has no route
                      through this AS.
                    maximum: 4294967295
                    minimum: 1
                    type: integer
                required:
                - allowedASNs
                - upstreamASN
                type: object
              rollout:
                description: Brings each edit to a few nodes at a time. Without it,
                  all take an edit at once.
                properties:
                  maxUnavailable:
                    description: How many nodes take an edit at a time, as a number
                      or like 10% of the selected nodes. The default is 1.
                    maximum: 9999
                    minimum: 1
                    pattern: ^([1-9][0-9]{0,3}|([1-9][0-9]?|100)%)$
                    x-kubernetes-int-or-string: true
                type: object
            required:
            - device
            - keySecretRef
            type: object
            x-kubernetes-validations:
            - message: set nodeName or nodeSelector, not both
              rule: '!(has(self.nodeName) && has(self.nodeSelector))'
            - message: set request to look for help, offer to give it, or both
              rule: has(self.request) || has(self.offer)
          status:
            default:
              observedGeneration: -1
            description: How far the selected nodes have got, and what each is doing
              on the exchange.
            properties:
              conditions:
                description: Ready, Reconciling and Stalled, as kstatus reads them.
                  Ready means read back from every selected node's kernel.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              exchanges:
                description: The first 10 nodes, with any that are in an emergency
                  first.
                items:
                  description: One node on an emergency exchange.
                  properties:
                    candidates:
                      description: Who answered in this emergency, or the last check.
                      items:
                        description: Another speaker on the exchange.
                        properties:
                          address:
                            description: The address that it peers from.
                            type: string
                          asn:
                            description: Its global AS number.
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          memberASN:
                            description: Its number within its confederation.
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          pathLength:
                            description: How many ASes lie on a candidate's way to
                              the upstream, its own and the upstream's included.
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          state:
                            description: |-
                              A candidate is Asked, Offered, Chosen, Closed, Failed, NotAllowed or NoCommonSubnet, or has declined: Unlisted,
                              Taken or Unable. A guest is Invited, Established or OverLimit.
                            type: string
                        required:
                        - address
                        - asn
                        - memberASN
                        - state
                        type: object
                      type: array
                    check:
                      description: 'On standby with `checkInterval`: Pending, Passed
                        if an allowed provider would help, or Failed.'
                      type: string
                    guests:
                      description: The first 32 sites that this node is helping.
                      items:
                        description: Another speaker on the exchange.
                        properties:
                          address:
                            description: The address that it peers from.
                            type: string
                          asn:
                            description: Its global AS number.
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          memberASN:
                            description: Its number within its confederation.
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          pathLength:
                            description: How many ASes lie on a candidate's way to
                              the upstream, its own and the upstream's included.
                            maximum: 4294967295
                            minimum: 0
                            type: integer
                          state:
                            description: |-
                              A candidate is Asked, Offered, Chosen, Closed, Failed, NotAllowed or NoCommonSubnet, or has declined: Unlisted,
                              Taken or Unable. A guest is Invited, Established or OverLimit.
                            type: string
                        required:
                        - address
                        - asn
                        - memberASN
                        - state
                        type: object
                      type: array
                    message:
                      description: The same in words.
                      type: string
                    node:
                      description: The node.
                      type: string
                    peering:
                      description: The OnDemandPeering's name.
                      type: string
                    phase:
                      description: Starting, Standby, Searching, Choosing, Peered
                        or Returning. With no `request`, Standby.
                      type: string
                    provider:
                      description: The AS of the provider in use.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                  required:
                  - message
                  - peering
                  - phase
                  type: object
                type: array
              failures:
                description: The first 10 failing nodes, by name.
                items:
                  description: Why one node is not ready.
                  properties:
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    node:
                      description: The node's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - message
                  - node
                  - reason
                  type: object
                type: array
              nodes:
                description: How many nodes are selected, and how many of them are
                  ready.
                properties:
                  ready:
                    description: Those whose agent is alive and has read this generation
                      back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The nodes that the object applies to.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  summary:
                    description: Both numbers, like 2/3, for `kubectl get`.
                    type: string
                required:
                - ready
                - selected
                - summary
                type: object
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              rollout:
                description: With `spec.rollout`, how far this generation has got.
                properties:
                  complete:
                    default: false
                    description: Every live node has been Ready with it, so any other
                      takes it at once.
                    type: boolean
                  updating:
                    description: The nodes whose turn it is.
                    items:
                      type: string
                    type: array
                  waiting:
                    default: 0
                    description: How many nodes keep an earlier generation until their
                      turn.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: OnDemandPeering
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: ipv4pools.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: IPv4Pool
    plural: ipv4pools
    shortNames:
    - v4pool
    singular: ipv4pool
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.addresses.used
      name: Used
      type: integer
    - jsonPath: .status.addresses.free
      name: Free
      type: integer
    - jsonPath: .status.refusedServices
      name: Refused
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: IPv4 addresses for the Services that name it in the annotation
          fibula.dev/ipv4-pool.
        properties:
          spec:
            description: The addresses to hand out, and to whom.
            properties:
              addresses:
                description: IPv4 prefixes and single addresses. Every address is
                  used, a prefix's first and last too.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - message: must be an address or a prefix, like 192.0.2.0/24, and
                      IPv4
                    rule: '!self.contains('':'') && (isIP(self) || isCIDR(self))'
                  - message: has host bits set
                    messageExpression: '''has host bits set: did you mean %s?''.format([string(cidr(self).masked())])'
                    rule: '!isCIDR(self) || cidr(self) == cidr(self).masked()'
                maxItems: 256
                minItems: 1
                type: array
              namespaceSelector:
                description: The namespaces whose Services may use it. The default
                  is all of them.
                properties:
                  matchExpressions:
                    description: Requirements that must all hold.
                    items:
                      description: One requirement on a label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist
                          take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values)
                          && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that must all be present, with these values.
                    type: object
                type: object
              reuseAfter:
                description: How long an address rests before another Service can
                  get it. Keep it above the TTL in DNS. The default is 10m.
                maxLength: 24
                pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$
                type: string
            required:
            - addresses
            type: object
          status:
            default:
              observedGeneration: -1
            description: What has become of a pool's addresses.
            properties:
              addresses:
                description: Its addresses, counted.
                properties:
                  free:
                    description: The rest.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  resting:
                    description: Those that were given up too lately to be handed
                      out.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  total:
                    description: All that it lists.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  used:
                    description: Those that a Service, another mapping, a Translator
                      or a BGP peer has.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                required:
                - free
                - resting
                - total
                - used
                type: object
              conditions:
                description: 'Ready: the controller hands its addresses out, and it
                  is not full while a Service waits.'
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              refusals:
                description: The first 20 of those.
                items:
                  description: Why a Service did not get what it asked for.
                  properties:
                    message:
                      description: What is wrong and what to do.
                      type: string
                    reason:
                      description: The cause in one word, like PoolFull.
                      type: string
                    service:
                      description: Its namespace and name, like shop/web.
                      type: string
                  required:
                  - message
                  - reason
                  - service
                  type: object
                type: array
              refusedServices:
                description: How many Services did not get what they asked of it.
                  One that names no existing pool counts in every pool.
                maximum: 4294967295
                minimum: 0
                type: integer
              resting:
                description: The addresses that are resting, up to 5,000.
                items:
                  description: An address that only its last Service can have for
                    now.
                  properties:
                    address:
                      description: The address.
                      maxLength: 15
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv4 address with no length, like 192.0.2.1
                        rule: isIP(self) && !self.contains(':')
                    service:
                      description: That Service's namespace and name.
                      type: string
                    until:
                      description: When any Service can have it.
                      format: date-time
                      type: string
                  required:
                  - address
                  - service
                  - until
                  type: object
                maxItems: 5000
                type: array
            type: object
        required:
        - spec
        title: IPv4Pool
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: fibulanodes.fibula.dev
spec:
  group: fibula.dev
  names:
    categories:
    - fibula
    kind: FibulaNode
    plural: fibulanodes
    shortNames:
    - fnode
    singular: fibulanode
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.objects.selected
      name: Objects
      type: integer
    - jsonPath: .status.objects.ready
      name: Installed
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.kernel
      name: Kernel
      type: string
    - jsonPath: .status.agentVersion
      name: Agent
      type: string
    - jsonPath: .status.warnings[0]
      name: Warning
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One node's report, written only by its agent. The controller
          sums these into every other status.
        properties:
          spec:
            description: 'Nothing: a FibulaNode is all status.'
            type: object
          status:
            description: What the agent found.
            properties:
              advisories:
                description: What may stop packets where Fibula cannot tell, such
                  as a firewall's policy. These leave the node Ready.
                items:
                  type: string
                type: array
              agentVersion:
                description: The agent's version.
                type: string
              bgp:
                description: The node's BGP speaker.
                properties:
                  drain:
                    description: Draining or Drained, and why.
                    type: string
                  established:
                    description: How many sessions are up.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  installedRoutes:
                    default: 0
                    description: How many learned routes the kernel has.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  peers:
                    description: An entry for each of its peers. A FibulaNode has
                      the first 50, with any that are down first.
                    items:
                      description: One peer, or the sum of a range of them.
                      properties:
                        address:
                          description: Its address, or its range.
                          type: string
                        bfd:
                          description: 'The state of BFD, if it runs: Up, Init or
                            Down. A range is Up only if all its members are.'
                          type: string
                        established:
                          description: 'How many sessions are up: 0 or 1, or for a
                            range any number.'
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        establishedAt:
                          description: When the session came up.
                          format: date-time
                          type: string
                        ignored:
                          description: The routes that were not accepted. `fibula
                            show ignored` on the node says why.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        lastError:
                          description: Why a session last ended, or could not start.
                          type: string
                        name:
                          description: Its name in the spec.
                          type: string
                        node:
                          description: The node that has this peer.
                          type: string
                        received:
                          description: The routes that were accepted from it.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        sent:
                          description: The routes that it has been sent.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        state:
                          description: Idle, Active, OpenSent, OpenConfirm, Established
                            or Shutdown. A range is Listening.
                          type: string
                      required:
                      - address
                      - established
                      - ignored
                      - name
                      - received
                      - sent
                      - state
                      type: object
                    type: array
                  routerID:
                    description: Its BGP identifier.
                    type: string
                required:
                - established
                - routerID
                type: object
              conditions:
                description: 'Ready: every object is ready here, and there is no warning.'
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: The aspect.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
              exchange:
                description: The node on its emergency exchange.
                properties:
                  candidates:
                    description: Who answered in this emergency, or the last check.
                    items:
                      description: Another speaker on the exchange.
                      properties:
                        address:
                          description: The address that it peers from.
                          type: string
                        asn:
                          description: Its global AS number.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        memberASN:
                          description: Its number within its confederation.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        pathLength:
                          description: How many ASes lie on a candidate's way to the
                            upstream, its own and the upstream's included.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        state:
                          description: |-
                            A candidate is Asked, Offered, Chosen, Closed, Failed, NotAllowed or NoCommonSubnet, or has declined: Unlisted,
                            Taken or Unable. A guest is Invited, Established or OverLimit.
                          type: string
                      required:
                      - address
                      - asn
                      - memberASN
                      - state
                      type: object
                    type: array
                  check:
                    description: 'On standby with `checkInterval`: Pending, Passed
                      if an allowed provider would help, or Failed.'
                    type: string
                  guests:
                    description: The first 32 sites that this node is helping.
                    items:
                      description: Another speaker on the exchange.
                      properties:
                        address:
                          description: The address that it peers from.
                          type: string
                        asn:
                          description: Its global AS number.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        memberASN:
                          description: Its number within its confederation.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        pathLength:
                          description: How many ASes lie on a candidate's way to the
                            upstream, its own and the upstream's included.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        state:
                          description: |-
                            A candidate is Asked, Offered, Chosen, Closed, Failed, NotAllowed or NoCommonSubnet, or has declined: Unlisted,
                            Taken or Unable. A guest is Invited, Established or OverLimit.
                          type: string
                      required:
                      - address
                      - asn
                      - memberASN
                      - state
                      type: object
                    type: array
                  message:
                    description: The same in words.
                    type: string
                  node:
                    description: The node.
                    type: string
                  peering:
                    description: The OnDemandPeering's name.
                    type: string
                  phase:
                    description: Starting, Standby, Searching, Choosing, Peered or
                      Returning. With no `request`, Standby.
                    type: string
                  provider:
                    description: The AS of the provider in use.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                required:
                - message
                - peering
                - phase
                type: object
              failedSet:
                description: 'For the controller: the same for each failing object.'
                type: string
              failures:
                description: The first 100 failing objects.
                items:
                  description: Why one object is not ready on this node.
                  properties:
                    generation:
                      description: The generation that failed.
                      format: int64
                      type: integer
                    kind:
                      description: The object's kind.
                      type: string
                    message:
                      description: What went wrong and what to do, with the kernel's
                        own words if it refused.
                      type: string
                    name:
                      description: The object's name.
                      type: string
                    reason:
                      description: The cause in one word, like Conflict.
                      type: string
                  required:
                  - generation
                  - kind
                  - message
                  - name
                  - reason
                  type: object
                type: array
              features:
                additionalProperties:
                  type: boolean
                description: The kernel options that objects on this node have needed,
                  and whether each is there.
                type: object
              format:
                description: The version of this report's format, now 1.
                maximum: 4294967295
                minimum: 0
                type: integer
              kernel:
                description: The kernel's release.
                type: string
              links:
                description: The node's dynamic one-way links.
                items:
                  description: One node's end of a dynamic link.
                  properties:
                    address:
                      description: Its address on the link. A receiver has one only
                        while it has a lease.
                      type: string
                    feeds:
                      description: The feeds that a receiver hears, or a feed's fellows.
                      items:
                        description: A feed, as another node sees it.
                        properties:
                          address:
                            description: Its address on the link.
                            type: string
                          state:
                            description: 'To a receiver: Heard, Registered, or a denial
                              (PoolEmpty, Taken, Unsuitable). To a feed: Unknown until
                              it answers, then Known.'
                            type: string
                          tunnelAddress:
                            description: Its address on the return network.
                            type: string
                        required:
                        - address
                        - state
                        - tunnelAddress
                        type: object
                      type: array
                    freeAddresses:
                      description: How many more addresses a feed can assign. With
                        none, it still serves fixed addresses.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    leases:
                      description: How many leases a feed has given.
                      maximum: 4294967295
                      minimum: 0
                      type: integer
                    link:
                      description: The UnidirectionalLink's name.
                      type: string
                    node:
                      description: The node.
                      type: string
                    receivers:
                      description: A feed's first 20 leases. `fibula show leases`
                        there has them all, with the time left.
                      items:
                        description: One receiver's lease.
                        properties:
                          address:
                            description: Its address on the link.
                            type: string
                          mac:
                            description: Its MAC address.
                            type: string
                          type:
                            description: '`static` or `assigned`.'
                            type: string
                        required:
                        - address
                        - mac
                        - type
                        type: object
                      type: array
                    role:
                      description: Feed or Receiver.
                      type: string
                  required:
                  - link
                  - role
                  type: object
                type: array
              objects:
                description: How many objects apply to this node, and how many are
                  ready.
                properties:
                  ready:
                    description: Those that were read back from the kernel.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                  selected:
                    description: The objects that apply to this node.
                    maximum: 4294967295
                    minimum: 0
                    type: integer
                required:
                - ready
                - selected
                type: object
              readySet:
                description: 'For the controller: eight characters for each ready
                  object, made from its UID and generation.'
                type: string
              srv6:
                description: The node's SRv6 links and computed paths.
                properties:
                  exits:
                    description: The SIDs in its kernel that a computed path may end
                      at.
                    items:
                      type: string
                    type: array
                  links:
                    description: Its links, in the direction away from it.
                    items:
                      description: One direction of a link.
                      properties:
                        capacity:
                          description: In bit/s. It is absent if neither the spec
                            nor the device gives one.
                          minimum: 0
                          type: integer
                        device:
                          description: The sending device.
                          type: string
                        mtu:
                          description: The device's MTU.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        sid:
                          description: The End.X SID that sends over it.
                          type: string
                        up:
                          description: The device has a carrier, and the SID is in
                            the kernel.
                          type: boolean
                        used:
                          description: What the device sends, in bit/s, to within
                            a tenth of the capacity.
                          minimum: 0
                          type: integer
                      required:
                      - device
                      - mtu
                      - sid
                      - up
                      - used
                      type: object
                    type: array
                  paths:
                    description: The first 200 paths that start here, by their routes'
                      names.
                    items:
                      description: The path that one node has chosen for one route.
                      properties:
                        bandwidth:
                          description: What the route asks for, in bit/s.
                          minimum: 0
                          type: integer
                        bottleneck:
                          description: The link with the least room, like `r1 -> r3`.
                            It is absent if no link on the way has a capacity.
                          type: string
                        changedAt:
                          description: When it last changed.
                          type: string
                        free:
                          description: Roughly the room there for this route, in bit/s.
                          minimum: 0
                          type: integer
                        links:
                          description: The End.X SID of each link on the way.
                          items:
                            type: string
                          type: array
                        measured:
                          description: False when running from files, where only capacities
                            are known.
                          type: boolean
                        message:
                          description: The same in full.
                          type: string
                        nodes:
                          description: The nodes on the way, from the ingress.
                          items:
                            type: string
                          type: array
                        rate:
                          description: What it sends, in bit/s, to within a tenth
                            of the bottleneck's capacity. A route's status leaves
                            it out.
                          minimum: 0
                          type: integer
                        reason:
                          description: 'Why it last changed: Placed, Edited, PathLost,
                            Congestion, ShorterPath or Recomputed.'
                          type: string
                        route:
                          description: The SRv6Route's name.
                          type: string
                        segments:
                          description: The SIDs that packets carry, in travel order.
                          items:
                            type: string
                          type: array
                        unusableLinks:
                          description: The first 5 links that it could not have used,
                            each with the reason.
                          items:
                            type: string
                          type: array
                      required:
                      - bandwidth
                      - changedAt
                      - links
                      - measured
                      - message
                      - nodes
                      - reason
                      - route
                      - segments
                      type: object
                    type: array
                type: object
              translator:
                description: The node's translator.
                properties:
                  digest:
                    description: A hash of all that the kernel holds, for comparing
                      relays.
                    type: string
                  fastPath:
                    description: The mode that each of its fast path's devices has
                      got.
                    items:
                      description: What became of one of a fast path's devices.
                      properties:
                        device:
                          description: The device.
                          type: string
                        mode:
                          description: XDP, TC or Off.
                          type: string
                        nodes:
                          description: In a Translator's status, on how many nodes
                            that is so.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        reason:
                          description: Why it has that mode.
                          type: string
                      required:
                      - device
                      - mode
                      - reason
                      type: object
                    type: array
                  learnedMappings:
                    description: The first 1,000 learned mappings, by their IPv4 sides.
                    items:
                      description: A mapping that was learned over BGP.
                      properties:
                        ipv4:
                          description: The address or prefix that IPv4 hosts see.
                          type: string
                        ipv6:
                          description: The address or prefix of the server.
                          type: string
                        localPreference:
                          description: Its LOCAL_PREF. Of two servers for one IPv4
                            address, the higher wins.
                          maximum: 4294967295
                          minimum: 0
                          type: integer
                        originator:
                          description: The router ID of the speaker that announced
                            it.
                          type: string
                      required:
                      - ipv4
                      - ipv6
                      - localPreference
                      - originator
                      type: object
                    type: array
                  learnedMappingsTruncated:
                    description: Whether there are more.
                    type: boolean
                  mappings:
                    description: How many mappings it has.
                    properties:
                      ignored:
                        description: From BGP, but not used because of a clash. `fibula
                          show ignored` on a relay lists them.
                        maximum: 4294967295
                        minimum: 0
                        type: integer
                      learned:
                        description: From BGP, and in use.
                        maximum: 4294967295
                        minimum: 0
                        type: integer
                      static:
                        description: From ExplicitAddressMappings.
                        maximum: 4294967295
                        minimum: 0
                        type: integer
                    required:
                    - ignored
                    - learned
                    - static
                    type: object
                required:
                - digest
                - mappings
                type: object
              waitingSet:
                description: 'For the controller: the same for each edit that waits
                  for its turn in a rollout.'
                type: string
              warnings:
                description: Problems that belong to no one object.
                items:
                  type: string
                type: array
            required:
            - agentVersion
            - format
            - kernel
            - objects
            type: object
        required:
        - spec
        title: FibulaNode
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
# GKE admits critical pods outside kube-system only where a quota names their class.
apiVersion: v1
kind: ResourceQuota
metadata: {name: fibula-critical-pods, namespace: fibula-system}
spec:
  hard: {pods: 1G}
  scopeSelector:
    matchExpressions: [{scopeName: PriorityClass, operator: In, values: ["system-node-critical","system-cluster-critical"]}]
---
# All that the agent and the controller may do. The cluster tests run under exactly these rules.
apiVersion: v1
kind: ServiceAccount
metadata: {name: fibula-agent, namespace: fibula-system}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: fibula-controller, namespace: fibula-system}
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: fibula-agent, namespace: fibula-system}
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
metadata: {name: fibula-controller, namespace: fibula-system}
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
subjects: [{kind: ServiceAccount, name: fibula-agent, namespace: fibula-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: fibula-controller}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: fibula-controller}
subjects: [{kind: ServiceAccount, name: fibula-controller, namespace: fibula-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: fibula-agent, namespace: fibula-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fibula-agent}
subjects: [{kind: ServiceAccount, name: fibula-agent, namespace: fibula-system}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: fibula-controller, namespace: fibula-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: fibula-controller}
subjects: [{kind: ServiceAccount, name: fibula-controller, namespace: fibula-system}]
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
subjects: [{kind: ServiceAccount, name: fibula-controller, namespace: fibula-system}]
