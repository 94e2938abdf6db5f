// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The translator's fast path (RFC 7915), on the egress of its TUN device.
//
// It translates ordinary packets and hands them back to the same device's ingress. Whatever it
// passes on untouched goes through the TUN to the agent, whose Rust code handles every case and
// names every drop. For any packet that this program takes, both give the same bytes.
//
// `make bpf` compiles this into siit.bpf.o, which is committed.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "address.h"

#define DONT_FRAGMENT 0x4000
#define FRAGMENT_BITS 0x3fff
// An IPv6 host may send 1280 bytes whatever the path's MTU, so IPv4 must be able to fragment that.
#define LARGEST_FRAGMENTABLE 1260
#define SLOW_PATH TC_ACT_OK

// Zero on a TUN device. Tests run the program behind an Ethernet header.
const volatile __u32 LINK_HEADER = 0;

struct ipv4_header {
	__u8 version_and_length;
	__u8 tos;
	__be16 total_length;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__u16 checksum;
	__be32 source, destination;
};

struct ipv6_header {
	__be32 version_class_flow;
	__be16 payload_length;
	__u8 next_header;
	__u8 hop_limit;
	struct ipv6_address source, destination;
};

// Mirrored in ../counters.rs.
enum counter { TO_IPV6, TO_IPV4, HAIRPINNED, LOOPED, NO_MEMORY, COUNTERS };

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, COUNTERS);
	__type(key, __u32);
	__type(value, __u64);
} counters SEC(".maps");

static __always_inline void count(__u32 counter)
{
	__u64 *packets = bpf_map_lookup_elem(&counters, &counter);
	if (packets)
		*packets += 1;
}

static __always_inline __u16 fold(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

// The kernel forwards the packet twice, once on each side of us, and we must count as one hop.
static __always_inline __u8 give_back_a_hop(__u8 ttl)
{
	return ttl == 255 ? ttl : ttl + 1;
}

// What the fast path needs to know of the transport header.
struct transport {
	__u32 checksum_offset; // Zero if the checksum does not cover the addresses.
	__u32 checksum_flags;
	__u32 largest_segment; // Header included. Differs from the payload's length only under GSO.
	__u8 echo_type;
};

static __always_inline bool read_transport(struct __sk_buff *skb, __u32 offset, __u8 protocol, bool is_ipv6,
					   struct transport *transport)
{
	__u32 length = skb->len - offset, header_length = 8;
	// Without CAP_PERFMON, Linux 7.3 does not count what a helper fills in as written, so each buffer starts as zeros.
	__u8 header[20] = {};

	switch (protocol) {
	case IPPROTO_TCP:
		if (bpf_skb_load_bytes(skb, offset, header, 20))
			return false;
		header_length = (header[12] >> 4) * 4;
		transport->checksum_offset = 16;
		break;
	case IPPROTO_UDP:
		if (bpf_skb_load_bytes(skb, offset, header, 8) || !(header[6] | header[7]))
			return false;
		transport->checksum_offset = 6;
		transport->checksum_flags = BPF_F_MARK_MANGLED_0;
		break;
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		if (is_ipv6 != (protocol == IPPROTO_ICMPV6) || skb->gso_size || bpf_skb_load_bytes(skb, offset, header, 8))
			return false;
		if (is_ipv6 ? header[0] != 128 && header[0] != 129 : header[0] != 8 && header[0] != 0)
			return false;
		transport->checksum_offset = 2;
		transport->echo_type = header[0];
		break;
	case IPPROTO_HOPOPTS:
	case IPPROTO_ROUTING:
	case IPPROTO_FRAGMENT:
	case IPPROTO_DSTOPTS:
	case IPPROTO_IGMP:
	case IPPROTO_DCCP:
	case IPPROTO_UDPLITE:
		return false;
	default:
		if (skb->gso_size)
			return false;
	}
	transport->largest_segment = skb->gso_size ? header_length + skb->gso_size : length;
	return true;
}

// `addresses` is the difference that the new addresses make to the pseudo-header's sum.
static __always_inline long fix_checksum(struct __sk_buff *skb, __u32 offset, const struct transport *transport,
					 __s64 addresses)
{
	if (!transport->checksum_offset)
		return 0;
	return bpf_l4_csum_replace(skb, offset + transport->checksum_offset, 0, (__u32)addresses,
				   BPF_F_PSEUDO_HDR | transport->checksum_flags);
}

static __always_inline long retype_echo(struct __sk_buff *skb, __u32 offset, __u8 from, __u8 to)
{
	return bpf_skb_store_bytes(skb, offset, &to, 1, 0) ||
	       bpf_l4_csum_replace(skb, offset + 2, bpf_htons(from << 8), bpf_htons(to << 8), 2);
}

// The sum of ICMPv6's pseudo-header, which ICMP for IPv4 does not have.
static __always_inline __u32 echo_pseudo_header(struct ipv6_header *ipv6)
{
	__u32 rest = (__u32)ipv6->payload_length + bpf_htons(IPPROTO_ICMPV6);
	return bpf_csum_diff(0, 0, ipv6->source.words, 32, rest);
}

static __always_inline int hand_back(struct __sk_buff *skb, bool failed, enum counter counter)
{
	count(failed ? NO_MEMORY : counter);
	return failed ? TC_ACT_SHOT : bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}

static __always_inline int from_ipv4(struct __sk_buff *skb, const struct config *config)
{
	struct ipv4_header ipv4 = {};
	struct transport transport = {};
	__u32 start = LINK_HEADER;

	if (bpf_skb_load_bytes(skb, start, &ipv4, sizeof ipv4) || ipv4.version_and_length != 0x45 ||
	    ipv4.fragment & bpf_htons(FRAGMENT_BITS) || bpf_ntohs(ipv4.total_length) != skb->len - start ||
	    !read_transport(skb, start + sizeof ipv4, ipv4.protocol, false, &transport))
		return SLOW_PATH;
	if (!(ipv4.fragment & bpf_htons(DONT_FRAGMENT)) &&
	    sizeof(struct ipv6_header) + transport.largest_segment > config->lowest_ipv6_mtu)
		return SLOW_PATH;

	bool is_echo = ipv4.protocol == IPPROTO_ICMP;
	struct ipv6_header ipv6 = {
		.version_class_flow = bpf_htonl(6 << 28 | ipv4.tos << 20),
		.payload_length = bpf_htons(bpf_ntohs(ipv4.total_length) - sizeof ipv4),
		.next_header = is_echo ? IPPROTO_ICMPV6 : ipv4.protocol,
		.hop_limit = give_back_a_hop(ipv4.ttl),
	};
	if (!to_ipv6(config, ipv4.source, &ipv6.source) || !to_ipv6(config, ipv4.destination, &ipv6.destination) ||
	    bpf_skb_change_proto(skb, bpf_htons(ETH_P_IPV6), 0))
		return SLOW_PATH;

	__u32 payload = start + sizeof ipv6;
	__s64 addresses = is_echo ? echo_pseudo_header(&ipv6) : bpf_csum_diff(&ipv4.source, 8, ipv6.source.words, 32, 0);
	bool failed = bpf_skb_store_bytes(skb, start, &ipv6, sizeof ipv6, 0) ||
		      fix_checksum(skb, payload, &transport, addresses) ||
		      (is_echo && retype_echo(skb, payload, transport.echo_type, transport.echo_type ? 128 : 129));
	return hand_back(skb, failed, TO_IPV6);
}

// RFC 7757, section 4.2: the packet would come straight back, so make both translations at once.
// The source takes its IPv4 form under the prefix, so that the answer comes through us too.
static __always_inline int hairpin(struct __sk_buff *skb, const struct config *config, struct ipv6_header *ipv6,
				   const struct transport *transport, __be32 source, __be32 destination)
{
	__u32 start = LINK_HEADER;
	struct ipv6_header turned = {
		.version_class_flow = ipv6->version_class_flow & bpf_htonl(0xfff00000),
		.payload_length = ipv6->payload_length,
		.next_header = ipv6->next_header,
		.hop_limit = give_back_a_hop(ipv6->hop_limit),
	};
	if (!embed(config, bpf_ntohl(source), &turned.source) || !to_ipv6(config, destination, &turned.destination))
		return SLOW_PATH;

	__s64 addresses = bpf_csum_diff(ipv6->source.words, 32, turned.source.words, 32, 0);
	bool failed = bpf_skb_store_bytes(skb, start, &turned, sizeof turned, 0) ||
		      fix_checksum(skb, start + sizeof turned, transport, addresses);
	return hand_back(skb, failed, HAIRPINNED);
}

static __always_inline int from_ipv6(struct __sk_buff *skb, const struct config *config)
{
	struct ipv6_header ipv6 = {};
	struct ipv4_header ipv4 = { .version_and_length = 0x45 };
	struct transport transport = {};
	__u32 start = LINK_HEADER;

	if (bpf_skb_load_bytes(skb, start, &ipv6, sizeof ipv6) || bpf_ntohl(ipv6.version_class_flow) >> 28 != 6)
		return SLOW_PATH;
	__u32 payload_length = bpf_ntohs(ipv6.payload_length);
	if (payload_length != skb->len - start - sizeof ipv6 || payload_length + sizeof ipv4 > 0xffff ||
	    !read_transport(skb, start + sizeof ipv6, ipv6.next_header, true, &transport) ||
	    !to_ipv4(config, &ipv6.source, &ipv4.source))
		return SLOW_PATH;
	enum method method = to_ipv4(config, &ipv6.destination, &ipv4.destination);
	if (method == UNTRANSLATABLE)
		return SLOW_PATH;
	if (method == BY_PREFIX && config->hairpinning && mapping_for_ipv4(ipv4.destination))
		return hairpin(skb, config, &ipv6, &transport, ipv4.source, ipv4.destination);

	bool is_echo = ipv6.next_header == IPPROTO_ICMPV6;
	ipv4.tos = bpf_ntohl(ipv6.version_class_flow) >> 20;
	ipv4.total_length = bpf_htons(payload_length + sizeof ipv4);
	ipv4.id = bpf_get_prandom_u32();
	ipv4.fragment = sizeof ipv4 + transport.largest_segment > LARGEST_FRAGMENTABLE ? bpf_htons(DONT_FRAGMENT) : 0;
	ipv4.ttl = give_back_a_hop(ipv6.hop_limit);
	ipv4.protocol = is_echo ? IPPROTO_ICMP : ipv6.next_header;
	ipv4.checksum = fold(bpf_csum_diff(0, 0, (__be32 *)&ipv4, sizeof ipv4, 0));
	if (bpf_skb_change_proto(skb, bpf_htons(ETH_P_IP), 0))
		return SLOW_PATH;

	__u32 payload = start + sizeof ipv4;
	__s64 addresses = is_echo ? ~echo_pseudo_header(&ipv6) : bpf_csum_diff(ipv6.source.words, 32, &ipv4.source, 8, 0);
	bool failed = bpf_skb_store_bytes(skb, start, &ipv4, sizeof ipv4, 0) ||
		      fix_checksum(skb, payload, &transport, addresses) ||
		      (is_echo && retype_echo(skb, payload, transport.echo_type, transport.echo_type == 128 ? 8 : 0));
	return hand_back(skb, failed, TO_IPV4);
}

SEC("classifier")
int fibula_siit(struct __sk_buff *skb)
{
	// We give back a hop on each pass, so the TTL would never end a loop through us.
	if (skb->ingress_ifindex == skb->ifindex) {
		count(LOOPED);
		return TC_ACT_SHOT;
	}

	__u32 only = 0;
	const struct config *config = bpf_map_lookup_elem(&settings, &only);
	if (config && skb->protocol == bpf_htons(ETH_P_IP))
		return from_ipv4(skb, config);
	if (config && skb->protocol == bpf_htons(ETH_P_IPV6))
		return from_ipv6(skb, config);
	return SLOW_PATH;
}

char LICENSE[] SEC("license") = "GPL and additional rights";
