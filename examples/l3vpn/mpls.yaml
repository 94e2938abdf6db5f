# Two tenants with the same addresses, each with a site behind pe-1 and a site behind pe-2, over MPLS.
#
#   blue --+                      +-- blue
#          pe-1 ---- core ---- pe-2
#   red ---+                      +-- red
#   192.0.2.0/24                  198.51.100.0/24
#   2001:db8:a::/64               2001:db8:b::/64
#
# Both edges already have the VRFs blue and red. Their eth0 leads to the core.
# The core knows only the outer label, and pops it.
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: to-pe-2}
spec:
  hops: [{nodeName: core, inLabel: 200, inDevices: [eth0], via: "2001:db8:23::3"}]
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: to-pe-1}
spec:
  hops: [{nodeName: core, inLabel: 100, inDevices: [eth1], via: "2001:db8:12::1"}]
---
# The inner label names the tenant.
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: blue-to-b}
spec:
  destinations: [198.51.100.0/24, 2001:db8:b::/64]
  hops:
  - {nodeName: pe-1, vrf: blue, outLabels: [200, 1001], via: "2001:db8:12::2"}
  - {nodeName: pe-2, inLabel: 1001, inDevices: [eth0], vrf: blue}
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: blue-to-a}
spec:
  destinations: [192.0.2.0/24, 2001:db8:a::/64]
  hops:
  - {nodeName: pe-2, vrf: blue, outLabels: [100, 1001], via: "2001:db8:23::2"}
  - {nodeName: pe-1, inLabel: 1001, inDevices: [eth0], vrf: blue}
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: red-to-b}
spec:
  destinations: [198.51.100.0/24, 2001:db8:b::/64]
  hops:
  - {nodeName: pe-1, vrf: red, outLabels: [200, 1002], via: "2001:db8:12::2"}
  - {nodeName: pe-2, inLabel: 1002, inDevices: [eth0], vrf: red}
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: red-to-a}
spec:
  destinations: [192.0.2.0/24, 2001:db8:a::/64]
  hops:
  - {nodeName: pe-2, vrf: red, outLabels: [100, 1002], via: "2001:db8:23::2"}
  - {nodeName: pe-1, inLabel: 1002, inDevices: [eth0], vrf: red}
---
# With no route, Linux would go on to the main table. These keep each tenant in.
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata: {name: blue-closed}
spec:
  nodeSelector: {matchLabels: {role: edge}}
  vrf: blue
  destinations: [0.0.0.0/0, "::/0"]
  type: Unreachable
  metric: 4278198272
---
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata: {name: red-closed}
spec:
  nodeSelector: {matchLabels: {role: edge}}
  vrf: red
  destinations: [0.0.0.0/0, "::/0"]
  type: Unreachable
  metric: 4278198272
