# A single-homed site that finds a provider on an emergency exchange when it loses AS 300.
#
#   site (65002) --- site-border (65001) -------------.     confederation 200
#    |                                                |
#    |-- near (65002) --- near-border (65001) ---- AS 300   confederation 100
#    |                                                |
#    '-- far (65002) ------------------------------ AS 301  confederation 400
#   the exchange, on eth9
#
# Only site, near and far run Fibula. Each also needs the Secret `emergency`, with the members' key as `key`.
apiVersion: fibula.dev/v1alpha1
kind: OnDemandPeering
metadata: {name: ask}
spec:
  nodeName: site
  device: eth9
  keySecretRef: {name: emergency, key: key}
  request: {upstreamASN: 300, allowedASNs: [400, 100], returnAfter: 15s}
---
apiVersion: fibula.dev/v1alpha1
kind: OnDemandPeering
metadata: {name: help}
spec:
  nodeSelector: {matchLabels: {role: provider}}
  device: eth9
  keySecretRef: {name: emergency, key: key}
  offer:
    sites:
    - {asn: 200, prefixes: [203.0.113.0/25, 2001:db8:200::/48]}
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: site}
spec:
  nodeName: site
  asn: 65002
  confederation: {id: 200, members: [65001]}
  announce: {prefixes: [203.0.113.0/25, 2001:db8:200::/48]}
  peers:
  - name: border
    address: 198.51.100.2
    asn: 65001
    nextHopSelf: true
    nextHops: [2001:db8:0::1]
    import: {routes: [0.0.0.0/0, "::/0"]}
    export: {routes: [0.0.0.0/0, "::/0"]}
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: near}
spec:
  nodeName: near
  asn: 65002
  confederation: {id: 100, members: [65001]}
  peers:
  - name: border
    address: 198.51.100.10
    asn: 65001
    nextHopSelf: true
    nextHops: [2001:db8:2::1]
    import: {routes: [0.0.0.0/0, "::/0"]}
    export: {routes: [0.0.0.0/0, "::/0"]}  # a guest's routes go only where export allows
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: far}
spec:
  nodeName: far
  asn: 65002
  confederation: {id: 400}
  peers:
  - name: transit
    address: 198.51.100.18
    asn: 301
    nextHops: [2001:db8:4::1]
    import: {routes: [0.0.0.0/0, "::/0"]}
    export: {routes: [203.0.113.0/25, 2001:db8:200::/48]}
