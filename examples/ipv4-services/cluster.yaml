# IPv4 for an IPv6-only cluster, in and out. docs/services.md and docs/nat64.md explain it.
apiVersion: fibula.dev/v1alpha1
kind: IPv4Pool
metadata: {name: public}
spec:
  addresses: [192.0.2.0/28]
---
apiVersion: fibula.dev/v1alpha1
kind: Translator
metadata: {name: cluster-border}
spec:
  nodeSelector: {matchLabels: {role: cluster-border}}
  prefix: 2001:db8:64::/96
  nat64: {sources: ["2001:db8:cafe::/64"]}   # the pods
---
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: cluster-border}
spec:
  nodeSelector: {matchLabels: {role: cluster-border}}
  asn: 64501
  announce: {translator: true}
  peers:
  - name: upstream
    address: 198.51.100.2
    asn: 64500
    export: {routes: [192.0.2.0/28]}
