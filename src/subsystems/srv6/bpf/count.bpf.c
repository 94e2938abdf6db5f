// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Counts the bytes that leave a device under each SRv6 tag, because Linux has no counters for a route.
// It is the filter of a packet socket and accepts nothing, so it cannot change or hold up a packet.
//
// `make bpf` compiles this into count.bpf.o, which is committed.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define SEGMENT_ROUTING 4

struct headers {
	__u8 before_next_header[6];
	__u8 next_header;
	__u8 rest_of_ipv6[33];
	__u8 before_routing_type[2];
	__u8 routing_type;
	__u8 before_tag[3];
	__be16 tag;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << 16);
	__type(key, __u32);
	__type(value, __u64);
} bytes_by_tag SEC(".maps");

SEC("socket")
int count(struct __sk_buff *skb)
{
	// Without CAP_PERFMON, Linux 7.3 does not count what a helper fills in as written.
	struct headers headers = {};

	if (skb->pkt_type != PACKET_OUTGOING || skb->protocol != bpf_htons(ETH_P_IPV6))
		return 0;
	if (bpf_skb_load_bytes_relative(skb, 0, &headers, sizeof(headers), BPF_HDR_START_NET))
		return 0;
	if (headers.next_header != IPPROTO_ROUTING || headers.routing_type != SEGMENT_ROUTING || !headers.tag)
		return 0;

	__u32 tag = bpf_ntohs(headers.tag);
	__u64 *bytes = bpf_map_lookup_elem(&bytes_by_tag, &tag);
	if (bytes)
		__sync_fetch_and_add(bytes, skb->len);
	return 0;
}

char LICENSE[] SEC("license") = "GPL and additional rights";
