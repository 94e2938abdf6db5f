//! Objects that must be refused, from files and by the API server alike.

pub struct BadObject {
    pub kind: &'static str,
    pub spec: &'static str,
    /// The start of Fibula's own message.
    pub from_files: &'static str,
    /// Part of the API server's.
    pub from_server: &'static str,
}

const fn bad(kind: &'static str, spec: &'static str, from_files: &'static str, from_server: &'static str) -> BadObject {
    BadObject { kind, spec, from_files, from_server }
}

#[rustfmt::skip]
pub const BAD_OBJECTS: &[BadObject] = &[
    bad("StaticRoute", "destinations: [192.0.2.1/24], type: Blackhole",
        r#"spec.destinations[0]: "192.0.2.1/24" has host bits set: did you mean 192.0.2.0/24?"#, "did you mean 192.0.2.0/24?"),
    bad("StaticRoute", "destinations: [storage], type: Blackhole", r#"spec.destinations[0]: "storage" is not an address"#, "must be an address or a prefix"),
    bad("StaticRoute", "destinations: [], type: Blackhole", "spec.destinations: list at least one", "should have at least 1 items"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], nexthops: []", "spec.nexthops: unknown field `nexthops`: did you mean `nextHops`?", r#"unknown field "spec.nexthops""#),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: blackhole", "spec.type: unknown value `blackhole`: did you mean `Blackhole`?", r#"supported values: "Unicast", "Blackhole""#),
    bad("StaticRoute", "destinations: [192.0.2.0/24]", "spec.nextHops: a Unicast route needs nextHops", "a Unicast route needs nextHops"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], nextHops: [{via: 'fe80::1'}]", "spec.nextHops[0].device: a link-local next hop needs", "a link-local next hop needs a device"),
    bad("StaticRoute", "destinations: ['2001:db8::/32'], nextHops: [{via: 192.0.2.1}]", "spec.nextHops[0].via: IPv6 destinations cannot go via IPv4", "IPv6 destinations cannot go via IPv4"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], nextHops: [{device: a/b}]", r#"spec.nextHops[0].device: "a/b" is not a device name"#, "spec.nextHops[0].device"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, nodeName: a, nodeSelector: {}", "spec.nodeSelector: set nodeName or nodeSelector, not both", "not both"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, nodeSelector: {rack: a}", "spec.nodeSelector.rack: unknown field `rack`", r#"unknown field "spec.nodeSelector.rack""#),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, table: 255", "spec.table: 0 is no table and 255 is the kernel's own", "255 is the kernel's own"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, table: 7, match: {mark: 1}", "spec.table: remove it", "Fibula allocates the table"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, match: {destinationPorts: [80]}", "spec.match.protocol: ports need a protocol", "ports need a protocol"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, match: {protocol: TCP, sourcePorts: [20-10]}", r#"spec.match.sourcePorts[0]: "20-10" is not a port"#, "a rising range"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, match: {protocol: TCP, sourcePorts: [70000]}", r#"spec.match.sourcePorts[0]: "70000" is not a port"#, "from 1 to 65534"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], type: Blackhole, table: 7, vrf: blue", "spec.vrf: vrf takes the place of table", "vrf takes the place of table"),
    bad("StaticRoute", "destinations: [192.0.2.0/24], nextHops: [{via: 198.51.100.1, onLink: true}]", "spec.nextHops[0].onLink: onLink needs via and device", "onLink needs via and device"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], type: Blackhole, except: [192.0.2.0/24]", "spec.except: except needs match, or a table", "except needs match, or a table"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], type: Blackhole, match: {protocol: TCP, markMask: 240}", "spec.match.markMask: markMask needs mark", "markMask needs mark"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], type: Blackhole, match: {mark: 0}", "spec.match.mark: 0 is no mark", "0 is no mark"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], type: Blackhole, match: {mark: 0, markMask: 0}", "spec.match.markMask: 0 compares no bits", "should be greater than or equal to 1"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], type: Blackhole, match: {priority: 1}", "spec.match: set at least one field", "set at least one field"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], nextHops: [{via: 192.0.2.1, probe: {}, bfd: {}}]", "spec.nextHops[0].bfd: set probe or bfd", "set probe or bfd"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], nextHops: [{device: wg0, probe: {}}]", "spec.nextHops[0].probe.address: with no via", "a probe needs an address"),
    bad("StaticRoute", "destinations: [0.0.0.0/0], nextHops: [{device: wg0, bfd: {}}]", "spec.nextHops[0].bfd: bfd needs via", "bfd needs via"),
    bad("SRv6Route", "destinations: [192.0.2.0/24], segments: ['2001:db8::1'], mode: Inline", "spec.mode: Inline inserts a header into IPv6 packets only", "IPv6 packets only"),
    bad("SRv6Route", "destinations: [192.0.2.0/24], segments: [192.0.2.1]", r#"spec.segments[0]: "192.0.2.1" must be an IPv6 address"#, "must be an IPv6 address"),
    bad("SRv6Route", "destinations: [192.0.2.0/24], segments: ['2001:db8::1'], path: {to: r5}", "spec.path: set segments to list the SIDs or path", "not both"),
    bad("SRv6Route", "destinations: [192.0.2.0/24], path: {to: r5}, device: eth0", "spec.path: a computed path chooses its own device", "chooses its own device"),
    bad("SRv6Route", "destinations: [192.0.2.0/24], path: {to: r5, bandwidth: 5Gi}", r#"spec.path.bandwidth: "5Gi" is not a rate"#, "spec.path.bandwidth"),
    bad("SRv6Route", "destinations: [192.0.2.0/24], segments: []", "spec.segments: list at least one SID", "should have at least 1 items"),
    bad("SRv6Node", "sids: [{sid: '2001:db8::1', behavior: End.X}]", "spec.sids[0].nextHop: End.X, End.DX4 and End.DX6 need nextHop", "need nextHop"),
    bad("SRv6Node", "sids: [{sid: '2001:db8::1', behavior: End.DT4}]", "spec.sids[0].table: End.T, End.DT4", "one of table (254 is main) and vrf"),
    bad("SRv6Node", "sids: [{sid: '2001:db8::1', behavior: End.DT6, table: 1, flavors: [PSP]}]", "spec.sids[0].flavors: Linux has PSP for End", "Linux has PSP for End"),
    bad("StaticLSP", "hops: [{nodeName: a, inLabel: 3}]", "spec.hops[0].inLabel: label 3 is reserved (RFC 3032): use 16 to 1048575", "reserved (RFC 3032)"),
    bad("StaticLSP", "hops: [{nodeName: a, inLabel: 16, outLabels: [1048576], via: 192.0.2.1}]", "spec.hops[0].outLabels[0]: label 1048576 does not fit in 20 bits", "does not fit in 20 bits"),
    bad("StaticLSP", "hops: [{nodeName: a, inLabel: 16}, {nodeName: a, inLabel: 16}]", "spec.hops[1].inLabel: label 16 is claimed twice on a", "claimed twice"),
    bad("StaticLSP", "hops: [{nodeName: a, outLabels: [16], via: 192.0.2.1}]", "spec.destinations: an ingress hop needs destinations", "an ingress hop needs destinations"),
    bad("Translator", "prefix: '2001:db8:64::/80'", "spec.prefix: RFC 6052 allows", "RFC 6052 allows"),
    bad("Translator", "prefix: '2001:db8:64::/96', lowestIPv6MTU: 1000", "spec.lowestIPv6MTU: use 1280 or more", "greater than or equal to 1280"),
    bad("ExplicitAddressMapping", "ipv4: 192.0.2.0/24, ipv6: '2001:db8::1'", "spec.ipv6: ipv6 must have at least as many host bits", "at least as many host bits"),
    bad("ExplicitAddressMapping", "ipv4: '2001:db8::1', ipv6: 192.0.2.1", r#"spec.ipv4: "2001:db8::1" must be IPv4"#, "and IPv4"),
    bad("ExplicitAddressMapping", "ipv4: 192.0.2.1, ipv6: '2001:db8::/64', advertise: {}", "spec.ipv6: BGP carries one length", "BGP carries one length"),
    bad("BGPSpeaker", "asn: 1, peers: [{name: a, asn: 1}]", "spec.peers[0].address: set address for one peer or range", "set address for one peer or range"),
    bad("BGPSpeaker", "asn: 1, peers: [{name: a, asn: 2, address: 192.0.2.1, routeReflectorClient: true}]", "spec.peers[0].routeReflectorClient: only a peer in the same AS", "only a peer in the same AS"),
    bad("BGPSpeaker", "asn: 1, mappingPrefix: '2001:db8::/64'", "spec.mappingPrefix: mappingPrefix must be a /96", "must be a /96"),
    bad("BGPSpeaker", "asn: 1, timers: {hold: 9}", r#"spec.timers.hold: "9" is not a duration"#, "spec.timers.hold"),
    bad("BGPSpeaker", "asn: 1, peers: [{name: a, asn: 2, address: 192.0.2.1, import: {routes: [0.0.0.0/0 upto 24]}}]", "spec.peers[0].import.routes[0]: \"0.0.0.0/0 upto 24\" needs rising bounds", "spec.peers[0].import.routes[0]"),
    bad("OnDemandPeering", "device: eth9, keySecretRef: {name: a, key: b}", "spec.request: set request to look for help", "set request to look for help"),
    bad("OnDemandPeering", "device: eth9, keySecretRef: {name: a, key: b}, request: {upstreamASN: 1, allowedASNs: []}", "spec.request.allowedASNs: list at least one", "should have at least 1 items"),
    bad("UnidirectionalLink", "feeds: [{nodeName: a, device: sat0, address: 198.51.100.1/24, tunnelAddress: 192.0.2.1}], receivers: {device: sat0}",
        "spec.feeds[0].mac: without dynamic, every feed needs mac", "every feed needs mac"),
    bad("UnidirectionalLink", "receivers: {device: sat0}", "spec.feeds: list at least one feed, or set dynamic", "or set dynamic"),
    bad("UnidirectionalLink", "receivers: {device: sat0, address: 192.0.2.1, nodeSelector: {}}, dynamic: {}", "spec.receivers.address: receivers.address needs dynamic", "is one node's"),
];
