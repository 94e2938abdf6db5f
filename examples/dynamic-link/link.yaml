# Two feeds announce themselves, and every ship that hears one gets an address and a way back.
#
#   uplink-1, uplink-2  sat0 - - - - - - - - - > sat0  ships
#   192.0.2.1, 192.0.2.65 <----- internet <-----------
#
# It needs a key: kubectl create secret generic satellite --namespace fibula-system --from-literal key=...
apiVersion: fibula.dev/v1alpha1
kind: UnidirectionalLink
metadata: {name: satellite}
spec:
  encapsulation: GRE
  feeds:
  - {nodeName: uplink-1, device: sat0, address: 198.51.100.1/24, tunnelAddress: 192.0.2.1}
  - {nodeName: uplink-2, device: sat0, address: 198.51.100.2/24, tunnelAddress: 192.0.2.65}
  receivers:
    nodeSelector: {matchLabels: {site: remote}}
    device: sat0
    static:  # this one always gets the same address
    - {address: 198.51.100.10, mac: "02:00:00:00:00:10"}
  dynamic:
    helloInterval: 5s
    addressPool: 198.51.100.128/25
    keySecretRef: {name: satellite, key: key}
