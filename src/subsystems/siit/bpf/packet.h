// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Reading a packet on any of the three hooks. Helpers copy its bytes, because a kernel may refuse to compare packet
// pointers without CAP_PERFMON.

#define DONT_FRAGMENT 0x4000
#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff
#define MINIMUM_IPV6_MTU 1280
// The longest payload that can be summed or fragmented here.
#define MAX_COPIED 9216
#define OFFSET_MASK 0x3fff
#define SUMMED_AT_ONCE 512

// Keeps the compiler from reasoning about a number, so that the verifier sees its bounds being checked.
#define OPAQUE(number) asm volatile("" : "+r"(number))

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

struct fragment_header {
	__u8 next_header;
	__u8 reserved;
	__be16 offset_and_more;
	__be32 id;
};

union ip_header {
	struct ipv4_header ipv4;
	struct {
		struct ipv6_header ipv6;
		struct fragment_header fragment;
	};
};

// The start of TCP, UDP or an ICMP echo.
union transport_header {
	struct {
		__be16 source_port, destination_port;
		__be16 udp_length;
		__u16 udp_checksum;
		__u8 unused[4];
		__u8 tcp_length;
		__u8 more_unused[3];
		__u16 tcp_checksum;
		__u16 urgent;
	};
	struct {
		__u8 echo_type, echo_code;
		__u16 echo_checksum;
	};
};

// Mirrored in ../counters.rs.
enum hook { TUN, TC, XDP, HOOKS };

// Each of its fields but the last two is a constant where it is made, and so folds away.
struct frame {
	void *context;
	enum hook hook;
	bool is_ipv6;
	__u32 start; // Of the IP header.
	__u32 length; // From there on.
	__u32 gso_size;
};

struct packet {
	union ip_header header;
	union transport_header transport; // Zeros in a later fragment.
	__u32 header_length, payload_length;
	__u32 largest_payload; // Differs from the payload's length only under GSO.
	__u32 offset_and_more; // As IPv6 writes them. Zero in a whole packet.
	__u32 protocol;
};

struct scratch {
	volatile __u32 offset;
	__u8 bytes[OFFSET_MASK + 1 + MAX_COPIED];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct scratch);
} scratch SEC(".maps");

// Without CAP_PERFMON, Linux 7.3 does not count what a helper fills in as written, so each buffer must start as zeros.
static __always_inline long load(const struct frame *frame, __u32 offset, void *to, __u64 length)
{
	offset += frame->start;
	return frame->hook == XDP ? bpf_xdp_load_bytes(frame->context, offset, to, length) :
				    bpf_skb_load_bytes(frame->context, offset, to, length);
}

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 sum_words(const void *start, const int count)
{
	__u64 sum = 0;
#pragma unroll
	for (int at = 0; at < count; at++)
		sum += ((const __u32 *)start)[at];
	return sum;
}

static __always_inline __u16 sum_addresses(const union ip_header *header, bool is_ipv6)
{
	return fold(is_ipv6 ? sum_words(&header->ipv6.source, 8) : sum_words(&header->ipv4.source, 2));
}

static __always_inline __u16 sum_pseudo_header(__u16 addresses, __u32 protocol, __u32 length)
{
	return fold((__u64)addresses + bpf_htons(protocol) + bpf_htons(length));
}

// Zeros follow the copy, so that it can be summed in whole words.
static __always_inline struct scratch *copy_payload(const struct frame *frame, __u32 offset, __u64 length)
{
	__u32 only = 0;
	struct scratch *copy = bpf_map_lookup_elem(&scratch, &only);
	OPAQUE(length);
	if (!copy || length < 1 || length > MAX_COPIED || load(frame, offset, copy->bytes, length))
		return 0;
	copy->offset = length;
	__u8 *end = copy->bytes + (copy->offset & OFFSET_MASK);
	end[0] = end[1] = end[2] = 0;
	return copy;
}

static __noinline __u16 sum_copy(struct scratch *copy, __u64 length)
{
	__u32 sum = 0;
	length = (length + 3) & ~3;
#pragma unroll
	for (int at = 0; at < MAX_COPIED; at += SUMMED_AT_ONCE) {
		__u64 rest = length - at;
		OPAQUE(rest);
		if (rest <= SUMMED_AT_ONCE)
			return fold((__u32)bpf_csum_diff(0, 0, (__be32 *)(copy->bytes + at), rest, sum));
		sum = bpf_csum_diff(0, 0, (__be32 *)(copy->bytes + at), SUMMED_AT_ONCE, sum);
	}
	return 0;
}

static __always_inline bool is_first_piece(const struct packet *packet)
{
	return packet->offset_and_more < 8;
}

static __always_inline bool read_ipv4(const struct frame *frame, struct packet *packet)
{
	struct ipv4_header *ipv4 = &packet->header.ipv4;
	if (load(frame, 0, ipv4, sizeof *ipv4) || ipv4->version_and_length != 0x45 ||
	    bpf_ntohs(ipv4->total_length) < sizeof *ipv4)
		return false;
	__u16 flags = bpf_ntohs(ipv4->fragment);
	packet->header_length = sizeof *ipv4;
	packet->payload_length = bpf_ntohs(ipv4->total_length) - sizeof *ipv4;
	packet->offset_and_more = (flags & FRAGMENT_OFFSET) << 3 | (flags & MORE_FRAGMENTS) >> 13;
	packet->protocol = ipv4->protocol;
	// Before the TUN, the kernel has checked this.
	return frame->hook == TUN || fold(sum_words(ipv4, 5)) == 0xffff;
}

static __always_inline bool read_ipv6(const struct frame *frame, struct packet *packet)
{
	struct ipv6_header *ipv6 = &packet->header.ipv6;
	struct fragment_header *fragment = &packet->header.fragment;
	if (load(frame, 0, ipv6, sizeof *ipv6) || bpf_ntohl(ipv6->version_class_flow) >> 28 != 6)
		return false;
	packet->header_length = sizeof *ipv6;
	packet->payload_length = bpf_ntohs(ipv6->payload_length);
	packet->protocol = ipv6->next_header;
	if (ipv6->next_header != IPPROTO_FRAGMENT)
		return true;
	if (packet->payload_length < sizeof *fragment || load(frame, sizeof *ipv6, fragment, sizeof *fragment))
		return false;
	packet->header_length += sizeof *fragment;
	packet->payload_length -= sizeof *fragment;
	packet->offset_and_more = bpf_ntohs(fragment->offset_and_more) & 0xfff9;
	packet->protocol = fragment->next_header;
	return packet->offset_and_more && packet->protocol != IPPROTO_AH;
}

static __always_inline bool load_transport(const struct frame *frame, struct packet *packet, const __u32 length)
{
	return !is_first_piece(packet) ||
	       (packet->payload_length >= length && !load(frame, packet->header_length, &packet->transport, length));
}

static __always_inline bool read_transport(const struct frame *frame, struct packet *packet)
{
	__u32 header_length = 8;
	switch (packet->protocol) {
	case IPPROTO_TCP:
		if (!load_transport(frame, packet, 20))
			return false;
		header_length = (packet->transport.tcp_length >> 4) * 4;
		break;
	case IPPROTO_UDP:
		if (!load_transport(frame, packet, 8))
			return false;
		break;
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		// A fragment does not say how long its echo is, and ICMPv6's checksum covers that.
		if (frame->is_ipv6 != (packet->protocol == IPPROTO_ICMPV6) || frame->gso_size || packet->offset_and_more ||
		    !load_transport(frame, packet, 8))
			return false;
		if (frame->is_ipv6 ? (packet->transport.echo_type & ~1) != 128 : (packet->transport.echo_type & ~8) != 0)
			return false;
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
		if (frame->gso_size)
			return false;
	}
	packet->largest_payload = frame->gso_size ? header_length + frame->gso_size : packet->payload_length;
	return true;
}

// False for what only the agent can translate, or name the fault of.
static __always_inline bool read_packet(const struct frame *frame, struct packet *packet)
{
	if (!(frame->is_ipv6 ? read_ipv6(frame, packet) : read_ipv4(frame, packet)))
		return false;
	__u32 length = packet->header_length + packet->payload_length;
	bool is_padded = frame->hook != TUN && length < frame->length && frame->length <= ETH_ZLEN - ETH_HLEN;
	if (length != frame->length && !is_padded)
		return false;
	if (packet->offset_and_more && (frame->gso_size || (packet->offset_and_more & 1 && packet->payload_length & 7)))
		return false;
	return (packet->offset_and_more & ~7) + sizeof(struct ipv4_header) + packet->payload_length <= 0xffff &&
	       read_transport(frame, packet);
}

// Whether the kernel has left some checksum to the card. This helper changes nothing in such a packet.
static __always_inline bool has_unfinished_checksum(const struct frame *frame)
{
	__u16 before = 0, after = 0;
	load(frame, 2, &before, 2);
	bpf_l4_csum_replace(frame->context, frame->start + 2, 0, 1, 0);
	load(frame, 2, &after, 2);
	bpf_skb_store_bytes(frame->context, frame->start + 2, &before, 2, 0);
	return before == after;
}
