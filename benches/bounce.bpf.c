// SPDX-License-Identifier: Apache-2.0
//
// Turns UDP for port 9 round in XDP, so that a few packets keep a relay busy and its neighbours cost next to nothing.
// The client counts each packet's trips down, aims it at the next of SPREAD addresses, and lets it in after its last.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// The addresses are 198.18.0.0 and every STRIDE'th after it.
#define FIRST_SERVER 0xc6120000
#define STRIDE 13

#define SWAP(a, b)                       \
	do {                             \
		__typeof__(a) kept = a;  \
		a = b, b = kept;         \
	} while (0)

struct ethernet {
	struct {
		__u16 words[3];
	} to, from;
	__be16 type;
};

struct datagram {
	struct udphdr udp;
	__be32 trips_left;
};

static __always_inline void amend(__sum16 *checksum, __u32 old, __u32 new)
{
	__u64 sum = (__u64)(__u16)~*checksum + (__u32)~old + new;
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	*checksum = (__u16)~(sum + (sum >> 16)) ?: 0xffff;
}

static __always_inline void start_next_trip(struct iphdr *ipv4, struct datagram *datagram)
{
	__be32 trips_left = bpf_htonl(bpf_ntohl(datagram->trips_left) - 1);
	__be32 server = bpf_htonl(FIRST_SERVER + (bpf_ntohl(ipv4->saddr) - FIRST_SERVER + 131 * STRIDE) % (SPREAD * STRIDE));
	amend(&datagram->udp.check, datagram->trips_left, trips_left);
	amend(&datagram->udp.check, ipv4->saddr, server);
	amend(&ipv4->check, ipv4->saddr, server);
	amend(&ipv4->check, bpf_htons(ipv4->ttl << 8), bpf_htons(64 << 8));
	datagram->trips_left = trips_left, ipv4->saddr = server, ipv4->ttl = 64;
}

SEC("xdp")
int bounce(struct xdp_md *xdp)
{
	void *end = (void *)(long)xdp->data_end;
	struct ethernet *ethernet = (void *)(long)xdp->data;
	struct iphdr *ipv4 = (void *)(ethernet + 1);
	struct ipv6hdr *ipv6 = (void *)(ethernet + 1);
	struct datagram *datagram;
	if ((void *)(ipv6 + 1) + sizeof *datagram > end)
		return XDP_PASS;

	if (ethernet->type == bpf_htons(ETH_P_IP) && ipv4->protocol == IPPROTO_UDP) {
		datagram = (void *)(ipv4 + 1);
		if (datagram->udp.dest != bpf_htons(9) && datagram->udp.source != bpf_htons(9))
			return XDP_PASS;
		if (datagram->udp.source == bpf_htons(9)) {
			if (!datagram->trips_left)
				return XDP_PASS;
			start_next_trip(ipv4, datagram);
		}
		SWAP(ipv4->saddr, ipv4->daddr);
	} else if (ethernet->type == bpf_htons(ETH_P_IPV6) && ipv6->nexthdr == IPPROTO_UDP) {
		datagram = (void *)(ipv6 + 1);
		SWAP(ipv6->saddr, ipv6->daddr);
	} else {
		return XDP_PASS;
	}
	SWAP(datagram->udp.source, datagram->udp.dest);
	SWAP(ethernet->to, ethernet->from);
	return XDP_TX;
}

char LICENSE[] SEC("license") = "Apache-2.0";
