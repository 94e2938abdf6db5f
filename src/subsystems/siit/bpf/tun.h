// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The egress of the TUN, where the routes lead. What is translated goes back to the same device's ingress, through one
// queue and so in order. What is passed on untouched goes through the TUN to the agent.

#define TO_AGENT TC_ACT_OK
// Enough for the longest copy at the lowest MTU.
#define MAX_FRAGMENTS 8
// The most that one call of bpf_skb_adjust_room adds or removes.
#define MAX_ROOM 4088
// For a tunnel's inner headers, which GSO repeats in each segment.
#define INNER_HEADERS 160
// Since Linux 6.3.
#define DECAP_IPV4 (1ULL << 7)
#define DECAP_IPV6 (1ULL << 8)

// Zero on a TUN device. Tests run the program behind an Ethernet header.
const volatile __u32 LINK_HEADER = 0;

static __always_inline int hand_back(const struct frame *frame, bool is_whole, enum outcome direction)
{
	struct __sk_buff *skb = frame->context;
	count(frame->work, TUN, is_whole ? direction : NO_MEMORY);
	return is_whole ? bpf_redirect(skb->ifindex, BPF_F_INGRESS) : TC_ACT_SHOT;
}

static __always_inline long resize(struct __sk_buff *skb, int bytes, __u64 flags)
{
	return bpf_skb_adjust_room(skb, bytes, BPF_ADJ_ROOM_NET, flags | BPF_F_ADJ_ROOM_FIXED_GSO);
}

// Linux lets a program change the size of segments only if they are TCP's.
static __always_inline bool is_tcp_in_udp(const struct frame *frame, const struct packet *packet)
{
	return frame->gso_size && packet->protocol == IPPROTO_UDP &&
	       !bpf_skb_adjust_room(frame->context, 0, BPF_ADJ_ROOM_NET, 0);
}

// bpf_skb_change_proto would take the inner TCP for the one that changes its family, and the batch could not be cut.
static __always_inline int rewrite_tunnel(const struct frame *frame, const struct packet *packet, struct translation *new)
{
	struct __sk_buff *skb = frame->context;
	__u8 *moved = frame->work->moved;
	bool is_whole = true;
	if (new->direction == TO_IPV6) {
		if (resize(skb, 24, 0))
			return TO_AGENT;
		if (resize(skb, -4, DECAP_IPV6))
			return resize(skb, -24, 0) ? hand_back(frame, false, NO_MEMORY) : TO_AGENT;
	} else if (new->direction == TO_IPV4) {
		// The room is taken from behind the old header.
		if (load(frame, sizeof(struct ipv6_header), moved, 20) || resize(skb, -20, DECAP_IPV4))
			return TO_AGENT;
		is_whole = !store(frame, sizeof(struct ipv4_header), moved, 20);
	}
	return hand_back(frame, is_whole && store_headers(frame, packet, new), new->direction);
}

// A batch of TCP needs no fragments: it can be cut into shorter segments. Making room shortens them, and giving the room
// back does not lengthen them. After false the packet is damaged.
static __always_inline bool shorten_segments(struct __sk_buff *skb, __u32 excess)
{
	int half = (excess + 7) / 8 * 4;
	return !bpf_skb_adjust_room(skb, half, BPF_ADJ_ROOM_NET, 0) && !resize(skb, -half, 0) &&
	       !bpf_skb_adjust_room(skb, half, BPF_ADJ_ROOM_NET, 0) && !resize(skb, -half, 0);
}

// Makes the packet into one fragment of the copy. Returns where the next starts, or zero if it fails.
static __noinline __u32 make_fragment(struct __sk_buff *skb, union ip_header *header, struct copy *copy,
				      const struct packet *packet, __u64 size)
{
	__u64 offset = copy->offset & OFFSET_MASK, rest = packet->payload_length - offset;
	__u64 length = rest < size ? rest : size, start = LINK_HEADER;
	if (!is_within(&length, 1, MAX_COPIED))
		return 0;
	header->ipv6.payload_length = bpf_htons(sizeof header->fragment + length);
	header->fragment.offset_and_more = bpf_htons((packet->offset_and_more + offset) | (length < rest));
	if (bpf_skb_change_tail(skb, start + sizeof *header + length, 0) ||
	    bpf_skb_store_bytes(skb, start, header, sizeof *header, 0) ||
	    bpf_skb_store_bytes(skb, start + sizeof *header, copy->bytes + offset, length, 0))
		return 0;
	return offset + length;
}

static __always_inline int send_fragments(const struct frame *frame, const struct packet *packet,
					  struct translation *new, __u32 mtu)
{
	struct __sk_buff *skb = frame->context;
	bool is_unfinished = has_unfinished_checksum(frame);
	// If it is a tunnel's inner checksum, there is no telling where it is.
	if (packet->payload_length > MAX_COPIED || (is_unfinished && !new->looks_unfinished))
		return TO_AGENT;
	// Nor can a packet be shortened that a tunnel on this machine has wrapped.
	if (bpf_skb_change_tail(skb, skb->len, 0))
		return TO_AGENT;
	struct copy *copy = &frame->work->copy;
	if (!rewrite_skb(frame, packet, new) || !copy_payload(frame, new->header_length, packet->payload_length))
		return hand_back(frame, false, NO_MEMORY);
	if (is_unfinished) {
		__u16 checksum = (__u16)~sum_copy(copy, packet->payload_length) ?: 0xffff;
		copy->offset = new->checksum_offset;
		*(__u16 *)(copy->bytes + (copy->offset & OFFSET_MASK & ~1)) = checksum;
		// The kernel forgets that it is to be finished once more is removed than comes before it.
		if (resize(skb, -128, 0))
			return hand_back(frame, false, NO_MEMORY);
	}
	new->header.ipv6.next_header = IPPROTO_FRAGMENT;
	new->header.fragment = new->fragment;
	copy->offset = 0;
#pragma unroll
	for (int sent = 0; sent < MAX_FRAGMENTS; sent++) {
		__u32 next = make_fragment(skb, &new->header, copy, packet, (mtu - sizeof new->header) & ~7);
		if (!next || next == packet->payload_length)
			return hand_back(frame, next, new->direction);
		copy->offset = next;
		bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);
	}
	return hand_back(frame, false, NO_MEMORY);
}

// What may be fragmented must also fit the node's own link.
static __always_inline __u32 fragmenting_mtu(const struct frame *frame, const struct config *config,
					     const struct packet *packet, const struct translation *new)
{
	struct bpf_fib_lookup *route = &frame->work->route;
	__u32 mtu = config->lowest_ipv6_mtu;
	if (mtu > MINIMUM_IPV6_MTU &&
	    find_route(frame, &new->header, true, packet, config->tun, mtu, 0) == BPF_FIB_LKUP_RET_FRAG_NEEDED)
		mtu = route->mtu_result;
	return mtu > MINIMUM_IPV6_MTU ? mtu : MINIMUM_IPV6_MTU;
}

static __always_inline int leave_tun(struct __sk_buff *skb, struct workspace *work, const struct config *config,
				     const bool is_ipv6)
{
	const struct frame *frame = &(struct frame){ skb, work, TUN, is_ipv6, LINK_HEADER, skb->len - LINK_HEADER, skb->gso_size };
	struct packet *packet = &work->packet;
	struct translation *new = &work->translation;
	if (!load_headers(frame, packet) || !read_packet(frame, packet) || !translate(frame, config, packet, new))
		return TO_AGENT;

	bool is_tunnel = is_tcp_in_udp(frame, packet);
	__u32 size = new->header_length + packet->largest_payload + (is_tunnel ? INNER_HEADERS : 0);
	__u32 mtu = new->may_fragment && size > MINIMUM_IPV6_MTU ? fragmenting_mtu(frame, config, packet, new) : size;
	if (size > mtu) {
		if (!frame->gso_size)
			return send_fragments(frame, packet, new, mtu);
		// In one piece, because some kernels cannot cut a chain of buffers at other places than it was joined.
		if (!(is_tunnel || packet->protocol == IPPROTO_TCP) || size - mtu > 2 * MAX_ROOM || bpf_skb_pull_data(skb, skb->len))
			return TO_AGENT;
		if (!shorten_segments(skb, size - mtu))
			return hand_back(frame, false, NO_MEMORY);
	}
	return is_tunnel ? rewrite_tunnel(frame, packet, new) :
			   hand_back(frame, rewrite_skb(frame, packet, new), new->direction);
}
