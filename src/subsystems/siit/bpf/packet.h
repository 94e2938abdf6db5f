// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Reading a packet on any of the three hooks. Helpers copy its bytes, because a kernel may refuse to compare packet
// pointers without CAP_PERFMON.

#define DONT_FRAGMENT 0x4000
#define MORE_FRAGMENTS 0x2000
#define FRAGMENT_OFFSET 0x1fff
#define MINIMUM_IPV6_MTU 1280
#define SUMMED_AT_ONCE 512

// Keeps the compiler from reasoning about a number, so that the verifier sees its bounds being checked.
#define OPAQUE(number) asm volatile("" : "+r"(number))

// Older verifiers learn a range only from this form of the check.
static __always_inline bool is_within(__u64 *number, const __u64 least, const __u64 most)
{
	__u64 excess = *number - least;
	OPAQUE(excess);
	if (excess > most - least)
		return false;
	OPAQUE(excess);
	*number = excess + least;
	return true;
}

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

static __always_inline __u64 sum_four_words(const void *start)
{
	const __u32 *words = start;
	return (__u64)words[0] + words[1] + words[2] + words[3];
}

static __always_inline __u16 sum_ipv4_header(const struct ipv4_header *ipv4)
{
	return fold(sum_four_words(ipv4) + ipv4->destination);
}

static __always_inline __u16 sum_addresses(const union ip_header *header, bool is_ipv6)
{
	return fold(is_ipv6 ? sum_four_words(&header->ipv6.source) + sum_four_words(&header->ipv6.destination) :
			      (__u64)header->ipv4.source + header->ipv4.destination);
}

static __always_inline __u16 sum_pseudo_header(__u16 addresses, __u32 protocol, __u32 length)
{
	return fold((__u64)addresses + bpf_htons(protocol) + bpf_htons(length));
}

// Zeros follow the copy, so that it can be summed in whole words.
static __always_inline bool copy_payload(const struct frame *frame, __u32 offset, __u64 length)
{
	struct copy *copy = &frame->work->copy;
	if (!is_within(&length, 1, MAX_COPIED) || load(frame, offset, copy->bytes, length))
		return false;
	copy->offset = length;
	__u8 *end = copy->bytes + (copy->offset & OFFSET_MASK);
	end[0] = end[1] = end[2] = 0;
	return true;
}

static __noinline __u16 sum_copy(struct copy *copy, __u64 length)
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
	if (ipv4->version_and_length != 0x45 || bpf_ntohs(ipv4->total_length) < sizeof *ipv4)
		return false;
	__u16 flags = bpf_ntohs(ipv4->fragment);
	packet->header_length = sizeof *ipv4;
	packet->payload_length = bpf_ntohs(ipv4->total_length) - sizeof *ipv4;
	packet->offset_and_more = (flags & FRAGMENT_OFFSET) << 3 | (flags & MORE_FRAGMENTS) >> 13;
	packet->protocol = ipv4->protocol;
	// Before the TUN, the kernel has checked this.
	return frame->hook == TUN || sum_ipv4_header(ipv4) == 0xffff;
}

static __always_inline bool read_ipv6(const struct frame *frame, struct packet *packet)
{
	struct ipv6_header *ipv6 = &packet->header.ipv6;
	struct fragment_header *fragment = &packet->header.fragment;
	if (bpf_ntohl(ipv6->version_class_flow) >> 28 != 6)
		return false;
	packet->header_length = sizeof *ipv6;
	packet->payload_length = bpf_ntohs(ipv6->payload_length);
	packet->offset_and_more = 0;
	packet->protocol = ipv6->next_header;
	if (ipv6->next_header != IPPROTO_FRAGMENT)
		return true;
	if (packet->payload_length < sizeof *fragment)
		return false;
	packet->header_length += sizeof *fragment;
	packet->payload_length -= sizeof *fragment;
	packet->offset_and_more = bpf_ntohs(fragment->offset_and_more) & 0xfff9;
	packet->protocol = fragment->next_header;
	return packet->offset_and_more && packet->protocol != IPPROTO_AH;
}

static __always_inline bool has_transport(const struct packet *packet, const __u32 length)
{
	return !is_first_piece(packet) || packet->payload_length >= length;
}

// The length is read again, because without CAP_PERFMON one instruction may not add different known numbers to a pointer.
static __always_inline union transport_header *behind_header(__u32 *words, const volatile __u32 *header_length)
{
	return (void *)words + (*header_length & 0x3c);
}

static __always_inline bool read_transport(const struct frame *frame, struct packet *packet)
{
	__u32 header_length = 8;
	packet->transport = *behind_header(packet->words, &packet->header_length);
	if (!is_first_piece(packet))
		__builtin_memset(&packet->transport, 0, sizeof packet->transport);
	switch (packet->protocol) {
	case IPPROTO_TCP:
		if (!has_transport(packet, 20))
			return false;
		header_length = (packet->transport.tcp_length >> 4) * 4;
		break;
	case IPPROTO_UDP:
		if (!has_transport(packet, 8))
			return false;
		break;
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6:
		// A fragment does not say how long its echo is, and ICMPv6's checksum covers that.
		if (frame->is_ipv6 != (packet->protocol == IPPROTO_ICMPV6) || frame->gso_size || packet->offset_and_more ||
		    !has_transport(packet, 8))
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

// Comes before `read_packet`. What lies beyond a short packet is left from an earlier one, and counts for nothing.
static __always_inline bool load_headers(const struct frame *frame, struct packet *packet)
{
	const __u64 most = sizeof packet->header + sizeof packet->transport, link = frame->hook == XDP ? ETH_HLEN : 0;
	__u64 length = frame->length < most ? frame->length : most;
	return is_within(&length, sizeof packet->header.ipv4, most) &&
	       !load(frame, -link, (void *)&packet->header - link, link + length);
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
	struct workspace *work = frame->work;
	load(frame, 2, &work->before, 2);
	bpf_l4_csum_replace(frame->context, frame->start + 2, 0, 1, 0);
	load(frame, 2, &work->after, 2);
	bpf_skb_store_bytes(frame->context, frame->start + 2, &work->before, 2, 0);
	return work->before == work->after;
}
