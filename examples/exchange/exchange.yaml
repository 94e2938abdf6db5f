# An Internet exchange over MPLS. Three members peer across two core routers, which have no routes and no IPv6.
#
#   AS 64501                                                                     AS 64502
#   edge-a  eth1 .1 ------- .2 a1          trunk .13 --- .14 trunk         b .6 ---- .5 eth1  edge-b
#           eth2 .17 ----- .18 a2  core-1                           core-2
#                                                                          c .10 --- .9 eth1  edge-c
#                                                                                AS 64503, not Fibula
# The links are in 198.51.100.0/24. Member n peers from 192.0.2.n, an address on its `lo`.
# Label 1xy is core-1's for the path from member x to member y, 2xy is core-2's, and 9xy is the far member's.
# `propagateTTL: false` lets BGP's packets, whose TTL is 1, cross the core.
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: a-to-b}
spec:
  destinations: [192.0.2.2]
  propagateTTL: false
  hops:
  - {nodeName: edge-a, outLabels: [112], via: 198.51.100.2, backup: {via: 198.51.100.18}}
  - {nodeName: core-1, inLabel: 112, inDevices: [a1, a2], outLabels: [212], via: 198.51.100.14}
  - {nodeName: core-2, inLabel: 212, inDevices: [trunk], outLabels: [912], via: 198.51.100.5}
  - {nodeName: edge-b, inLabel: 912, inDevices: [eth1]}  # the member pops the label itself, so it can count
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: b-to-a}
spec:
  destinations: [192.0.2.1]
  propagateTTL: false
  hops:
  - {nodeName: edge-b, outLabels: [221], via: 198.51.100.6}
  - {nodeName: core-2, inLabel: 221, inDevices: [b], outLabels: [121], via: 198.51.100.13}
  - {nodeName: core-1, inLabel: 121, inDevices: [trunk], outLabels: [921], via: 198.51.100.1, backup: {via: 198.51.100.17}}
  - {nodeName: edge-a, inLabel: 921, inDevices: [eth1, eth2]}
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: a-to-c}
spec:
  destinations: [192.0.2.3]
  propagateTTL: false
  hops:  # edge-c pops 913
  - {nodeName: edge-a, outLabels: [113], via: 198.51.100.2, backup: {via: 198.51.100.18}}
  - {nodeName: core-1, inLabel: 113, inDevices: [a1, a2], outLabels: [213], via: 198.51.100.14}
  - {nodeName: core-2, inLabel: 213, inDevices: [trunk], outLabels: [913], via: 198.51.100.9}
---
apiVersion: fibula.dev/v1alpha1
kind: StaticLSP
metadata: {name: c-to-a}
spec:
  propagateTTL: false
  hops:  # edge-c pushes 231
  - {nodeName: core-2, inLabel: 231, inDevices: [c], outLabels: [131], via: 198.51.100.13}
  - {nodeName: core-1, inLabel: 131, inDevices: [trunk], outLabels: [931], via: 198.51.100.1, backup: {via: 198.51.100.17}}
  - {nodeName: edge-a, inLabel: 931, inDevices: [eth1, eth2]}
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: member-a}
spec:
  nodeName: edge-a
  asn: 64501
  announce: {prefixes: [203.0.113.0/26, 2001:db8:a::/48]}
  peers:
  - name: b
    address: 192.0.2.2
    sourceAddress: 192.0.2.1
    asn: 64502
    import: {routes: [203.0.113.64/26, 2001:db8:b::/48 le 64]}
    export: {routes: [203.0.113.0/26, 2001:db8:a::/48]}
  - name: c
    address: 192.0.2.3
    sourceAddress: 192.0.2.1
    asn: 64503
    import: {routes: [203.0.113.128/26]}
    export: {routes: [203.0.113.0/26]}
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: member-b}
spec:
  nodeName: edge-b
  asn: 64502
  announce: {prefixes: [203.0.113.64/26, 2001:db8:b::/48]}
  peers:
  - name: a
    address: 192.0.2.1
    sourceAddress: 192.0.2.2
    asn: 64501
    import: {routes: [203.0.113.0/26, 2001:db8:a::/48 le 64]}
    export: {routes: [203.0.113.64/26, 2001:db8:b::/48]}
