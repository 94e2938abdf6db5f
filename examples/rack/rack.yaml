# A rack with two switches. Every node has an unnumbered link to each, and its own address on `lo`.
#
#                 border            203.0.113.0/24, the IPv4 clients
#                 /    \
#             tor-a    tor-b        FRR, with switch.conf
#               |   ><   |
#     relay-1, relay-2, web-1, web-2
#
# The servers tell the relays their mappings, and both relays announce them to the switches. Relays and servers share
# one AS, so they need allowOwnAS to hear of each other. They tag what they send and never export a tagged route, so
# none carries traffic between the switches.
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: relays}
spec:
  nodeSelector: {matchLabels: {role: rack-relay}}
  asn: 64501
  gracefulRestart: true
  multipath: 2
  timers: {connectRetry: 2s}
  kernel: {preferredSource: ["2001:db8:f::/64"]}
  announce: {addresses: ["2001:db8:f::/64"], translator: true, drainOnCordon: true}
  peers:
  - &switch
    name: tor-a
    device: eth0
    anyExternalAS: true
    allowOwnAS: 1
    set: {communities: ["64501:1"]}
    bfd: {}
    import: {routes: [203.0.113.0/24, "2001:db8:f::/64", "2001:db8:5::/64"]}
    export: {routes: [198.51.100.0/24, "2001:db8:64::/96", "2001:db8:f::/64"], rejectCommunities: ["64501:1"]}
  - {<<: *switch, name: tor-b, device: eth1}
  - name: servers
    range: 2001:db8:5::/64
    asn: 64501
    import: {mappings: [198.51.100.0/24]}
---
apiVersion: fibula.dev/v1alpha1
kind: Translator
metadata: {name: rack}
spec:
  nodeSelector: {matchLabels: {role: rack-relay}}
  prefix: 2001:db8:64::/96
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: rack-servers}
spec:
  nodeSelector: {matchLabels: {role: rack-server}}
  asn: 64501
  gracefulRestart: true
  multipath: 2
  timers: {connectRetry: 1s}  # sooner than the relays', which wait for their range
  mappingPrefix: 2001:db8:64::/96
  kernel: {preferredSource: ["2001:db8:5::/64"]}
  announce: {addresses: ["2001:db8:5::/64"]}
  peers:
  - &switch
    name: tor-a
    device: eth0
    anyExternalAS: true
    allowOwnAS: 1
    set: {communities: ["64501:1"]}
    bfd: {}
    import: {routes: ["2001:db8:64::/96", "2001:db8:f::/64"]}
    export: {routes: ["2001:db8:5::/64"]}
  - {<<: *switch, name: tor-b, device: eth1}
  - {name: relay-1, address: "2001:db8:f::1", asn: 64501, export: {mappings: [198.51.100.0/24]}}
  - {name: relay-2, address: "2001:db8:f::2", asn: 64501, export: {mappings: [198.51.100.0/24]}}
---
apiVersion: fibula.dev/v1alpha1
kind: ExplicitAddressMapping
metadata: {name: web-1}
spec: {ipv4: 198.51.100.1, ipv6: "2001:db8:5::1", advertise: {nodeName: web-1}}
---
apiVersion: fibula.dev/v1alpha1
kind: ExplicitAddressMapping
metadata: {name: web-2}
spec: {ipv4: 198.51.100.2, ipv6: "2001:db8:5::2", advertise: {nodeName: web-2}}
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: rack-border}
spec:
  nodeName: border
  asn: 64496
  gracefulRestart: true
  multipath: 2
  announce: {prefixes: [203.0.113.0/24]}
  peers:
  - &switch
    name: tor-a
    device: eth0
    anyExternalAS: true
    bfd: {}
    import: {routes: [198.51.100.0/24]}
    export: {routes: [203.0.113.0/24]}
  - {<<: *switch, name: tor-b, device: eth1}
