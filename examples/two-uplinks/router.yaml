# A router with two uplinks. The office uses the fibre and falls back on LTE. Guests only ever use LTE.
#
#   198.51.100.0/25    office ---+          +--- fibre  192.0.2.1 ---+
#                                +- router -+                        +--- 203.0.113.1
#   198.51.100.128/25  guests ---+          +--- lte    192.0.2.5 ---+
#
# The router forwards already (net.ipv4.ip_forward=1), and any NAT is its firewall's.
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata: {name: fibre}
spec:
  destinations: [0.0.0.0/0]
  nextHops:
  - via: 192.0.2.1
    probe: {address: 203.0.113.1}  # beyond the gateway, so that a fault at the provider shows too
---
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata: {name: lte}
spec:
  destinations: [0.0.0.0/0]
  metric: 20  # above the default of 10, which makes it the backup
  nextHops: [{via: 192.0.2.5}]
---
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata: {name: guests}
spec:
  destinations: [0.0.0.0/0]
  match: {sources: [198.51.100.128/25]}
  nextHops: [{via: 192.0.2.5}]
---
# Linux deletes a route when its device is set down. This keeps guests off the fibre even then.
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata: {name: guests-or-nothing}
spec:
  destinations: [0.0.0.0/0]
  match: {sources: [198.51.100.128/25]}
  metric: 20
  type: Unreachable
