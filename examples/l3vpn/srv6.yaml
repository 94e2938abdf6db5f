# Two tenants with the same addresses, each with a site behind pe-1 and a site behind pe-2, over SRv6.
#
#   blue --+                      +-- blue
#          pe-1 ---- core ---- pe-2
#   red ---+                      +-- red
#   192.0.2.0/24                  198.51.100.0/24
#   2001:db8:a::/64               2001:db8:b::/64
#
# Both edges already have the VRFs blue and red. The core routes each edge's locator, 2001:db8:f:N::/64.
apiVersion: fibula.dev/v1alpha1
kind: SRv6Node
metadata: {name: pe-1}
spec:
  nodeName: pe-1
  sids:
  - {sid: "2001:db8:f:1::b", behavior: End.DT46, vrf: blue}
  - {sid: "2001:db8:f:1::e", behavior: End.DT46, vrf: red}
---
apiVersion: fibula.dev/v1alpha1
kind: SRv6Node
metadata: {name: pe-2}
spec:
  nodeName: pe-2
  sids:
  - {sid: "2001:db8:f:2::b", behavior: End.DT46, vrf: blue}
  - {sid: "2001:db8:f:2::e", behavior: End.DT46, vrf: red}
---
apiVersion: fibula.dev/v1alpha1
kind: SRv6Route
metadata: {name: blue-to-b}
spec:
  nodeName: pe-1
  vrf: blue
  destinations: [198.51.100.0/24, 2001:db8:b::/64]
  segments: ["2001:db8:f:2::b"]
---
apiVersion: fibula.dev/v1alpha1
kind: SRv6Route
metadata: {name: blue-to-a}
spec:
  nodeName: pe-2
  vrf: blue
  destinations: [192.0.2.0/24, 2001:db8:a::/64]
  segments: ["2001:db8:f:1::b"]
---
apiVersion: fibula.dev/v1alpha1
kind: SRv6Route
metadata: {name: red-to-b}
spec:
  nodeName: pe-1
  vrf: red
  destinations: [198.51.100.0/24, 2001:db8:b::/64]
  segments: ["2001:db8:f:2::e"]
---
apiVersion: fibula.dev/v1alpha1
kind: SRv6Route
metadata: {name: red-to-a}
spec:
  nodeName: pe-2
  vrf: red
  destinations: [192.0.2.0/24, 2001:db8:a::/64]
  segments: ["2001:db8:f:1::e"]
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
