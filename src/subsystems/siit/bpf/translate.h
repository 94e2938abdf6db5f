// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// RFC 7915 for every hook: the new headers of a packet, and how to write them into an skb. ../translate/ is its twin.

// An IPv6 host may send 1280 bytes whatever the path's MTU, so IPv4 must be able to fragment that.
#define LARGEST_FRAGMENTABLE 1260

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, HOOKS * OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} counters SEC(".maps");

static __always_inline void count(struct workspace *work, enum hook hook, enum outcome outcome)
{
	__u64 *packets = look_up(&counters, work, hook * OUTCOMES + outcome);
	if (packets)
		*packets += 1;
}

static __always_inline __u8 next_ttl(const struct frame *frame, __u8 ttl)
{
	// The kernel forwards a packet on each side of the TUN, and we must count as one hop.
	return frame->hook != TUN ? ttl - 1 : ttl == 255 ? ttl : ttl + 1;
}

// All of it but the addresses.
static __always_inline void make_ipv6_header(const struct packet *packet, __u8 traffic_class, __u8 hop_limit, __u16 id,
					     struct translation *new)
{
	__u8 protocol = packet->protocol == IPPROTO_ICMP ? IPPROTO_ICMPV6 : packet->protocol;
	new->header_length = packet->offset_and_more ? sizeof new->header : sizeof new->header.ipv6;
	new->header.ipv6.version_class_flow = bpf_htonl(6 << 28 | traffic_class << 20);
	new->header.ipv6.payload_length = bpf_htons(packet->payload_length + new->header_length - sizeof new->header.ipv6);
	new->header.ipv6.next_header = packet->offset_and_more ? IPPROTO_FRAGMENT : protocol;
	new->header.ipv6.hop_limit = hop_limit;
	new->fragment = (struct fragment_header){ protocol, 0, bpf_htons(packet->offset_and_more), bpf_htonl(id) };
	new->header.fragment = new->fragment;
}

static __always_inline bool header_from_ipv4(const struct frame *frame, const struct config *config,
					     const struct packet *packet, struct translation *new)
{
	const struct ipv4_header *ipv4 = &packet->header.ipv4;
	if (!to_ipv6(config, &frame->work->keys, ipv4->source, &new->header.ipv6.source) ||
	    !to_ipv6(config, &frame->work->keys, ipv4->destination, &new->header.ipv6.destination))
		return false;
	make_ipv6_header(packet, ipv4->tos, next_ttl(frame, ipv4->ttl), bpf_ntohs(ipv4->id), new);
	new->direction = TO_IPV6;
	new->may_fragment = !(ipv4->fragment & bpf_htons(DONT_FRAGMENT));
	return true;
}

static __always_inline bool header_from_ipv6(const struct frame *frame, const struct config *config,
					     const struct packet *packet, struct translation *new)
{
	const struct ipv6_header *ipv6 = &packet->header.ipv6;
	struct workspace *work = frame->work;
	if (!to_ipv4(config, &work->keys, &ipv6->source, &work->ipv4_source))
		return false;
	enum method method = to_ipv4(config, &work->keys, &ipv6->destination, &work->ipv4_destination);
	if (method == UNTRANSLATABLE)
		return false;
	__be32 source = work->ipv4_source, destination = work->ipv4_destination;
	__u8 traffic_class = bpf_ntohl(ipv6->version_class_flow) >> 20, ttl = next_ttl(frame, ipv6->hop_limit);
	__u16 id = bpf_ntohl(packet->header.fragment.id);

	// RFC 7757, section 4.2: the packet would come straight back, so make both translations at once.
	// The source takes its IPv4 form under the prefix, so that the answer comes through us too.
	if (method == BY_PREFIX && config->hairpinning && mapping_for_ipv4(&work->keys, destination)) {
		make_ipv6_header(packet, traffic_class, ttl, id, new);
		new->direction = HAIRPINNED;
		new->may_fragment = packet->offset_and_more;
		return embed(config, bpf_ntohl(source), &new->header.ipv6.source) &&
		       to_ipv6(config, &frame->work->keys, destination, &new->header.ipv6.destination);
	}

	struct ipv4_header *ipv4 = &new->header.ipv4;
	__u16 flags = packet->offset_and_more >> 3 | (packet->offset_and_more & 1) << 13;
	if (!packet->offset_and_more) {
		id = bpf_get_prandom_u32();
		flags = sizeof *ipv4 + packet->largest_payload > LARGEST_FRAGMENTABLE ? DONT_FRAGMENT : 0;
	}
	*ipv4 = (struct ipv4_header){
		.version_and_length = 0x45,
		.tos = traffic_class,
		.total_length = bpf_htons(sizeof *ipv4 + packet->payload_length),
		.id = bpf_htons(id),
		.fragment = bpf_htons(flags),
		.ttl = ttl,
		.protocol = packet->protocol == IPPROTO_ICMPV6 ? IPPROTO_ICMP : packet->protocol,
		.source = source,
		.destination = destination,
	};
	ipv4->checksum = ~sum_ipv4_header(ipv4);
	new->header_length = sizeof *ipv4;
	new->direction = TO_IPV4;
	return true;
}

// IPv6 has no UDP without a checksum.
static __always_inline bool make_udp_checksum(const struct frame *frame, const struct config *config,
					      const struct packet *packet, __u16 addresses, struct translation *new)
{
	if (config->drop_zero_udp_checksum || packet->offset_and_more || frame->gso_size ||
	    bpf_ntohs(packet->transport.udp_length) != packet->payload_length)
		return false;
	// A tunnel's inner checksum would change after we had summed it.
	if (frame->hook != XDP && has_unfinished_checksum(frame))
		return false;
	if (!copy_payload(frame, packet->header_length, packet->payload_length))
		return false;
	__u16 pseudo_header = sum_pseudo_header(addresses, IPPROTO_UDP, packet->payload_length);
	new->checksum = (__u16)~fold((__u64)pseudo_header + sum_copy(&frame->work->copy, packet->payload_length)) ?: 0xffff;
	new->checksum_offset = 6;
	return true;
}

static __always_inline bool make_checksum(const struct frame *frame, const struct config *config,
					  const struct packet *packet, struct translation *new)
{
	const union transport_header *transport = &packet->transport;
	__u16 removed = sum_addresses(&packet->header, frame->is_ipv6), old;
	__u16 added = sum_addresses(&new->header, new->direction != TO_IPV4);
	__u16 pseudo_header = sum_pseudo_header(removed, packet->protocol, packet->payload_length);
	if (!is_first_piece(packet))
		return true;

	switch (packet->protocol) {
	case IPPROTO_TCP:
		new->checksum_offset = 16, old = transport->tcp_checksum;
		new->looks_unfinished = old == pseudo_header;
		break;
	case IPPROTO_UDP:
		if (!transport->udp_checksum)
			return frame->is_ipv6 ? new->direction == TO_IPV4 : make_udp_checksum(frame, config, packet, added, new);
		new->checksum_offset = 6, old = transport->udp_checksum;
		new->looks_unfinished = old == pseudo_header;
		break;
	case IPPROTO_ICMP:
	case IPPROTO_ICMPV6: {
		// Only ICMPv6 has a pseudo-header.
		bool is_request = transport->echo_type == (frame->is_ipv6 ? 128 : 8);
		__u8 type = new->direction == TO_IPV4 ? (is_request ? 8 : 0) : (is_request ? 128 : 129);
		added = new->direction == TO_IPV4 ? 0 : sum_pseudo_header(added, IPPROTO_ICMPV6, packet->payload_length);
		added = fold((__u64)added + bpf_htons(type << 8));
		removed = fold((__u64)(frame->is_ipv6 ? pseudo_header : 0) + bpf_htons(transport->echo_type << 8));
		new->echo_type_and_code = bpf_htons(type << 8 | transport->echo_code);
		new->checksum_offset = 2, old = transport->echo_checksum;
		break;
	}
	default:
		return true;
	}
	new->difference = fold((__u64)added + (__u16)~removed);
	new->checksum = ~fold((__u64)new->difference + (__u16)~old);
	if (!new->checksum && packet->protocol == IPPROTO_UDP)
		new->checksum = 0xffff;
	return true;
}

// It changes nothing in the packet.
static __always_inline bool translate(const struct frame *frame, const struct config *config,
				      const struct packet *packet, struct translation *new)
{
	new->checksum_offset = 0;
	new->looks_unfinished = new->may_fragment = false;
	if (!(frame->is_ipv6 ? header_from_ipv6(frame, config, packet, new) : header_from_ipv4(frame, config, packet, new)) ||
	    !make_checksum(frame, config, packet, new))
		return false;
	// A batch with a finished checksum is a list of whole packets (rx-gro-list), each with a header that we cannot reach.
	return !frame->gso_size || new->looks_unfinished || has_unfinished_checksum(frame);
}

static __always_inline long store(const struct frame *frame, __u32 offset, const void *from, __u64 length)
{
	offset += frame->start;
	return frame->hook == XDP ? bpf_xdp_store_bytes(frame->context, offset, (void *)from, length) :
				    bpf_skb_store_bytes(frame->context, offset, from, length, BPF_F_RECOMPUTE_CSUM);
}

// The frame has room for them already. In XDP, the Ethernet header goes with them.
static __always_inline bool store_headers(const struct frame *frame, const struct packet *packet, struct translation *new)
{
	const __u64 link = frame->hook == XDP ? ETH_HLEN : 0;
	__u64 length = new->header_length;
	// A tunnel's own checksum is finished although the packet's is not, and the helper would get that wrong.
	bool needs_helper = frame->hook != XDP && (frame->gso_size || new->looks_unfinished);
	if (new->checksum_offset && !needs_helper) {
		union transport_header *transport = behind_header(new->words, &new->header_length);
		*transport = packet->transport;
		if (new->checksum_offset == 2)
			transport->source_port = new->echo_type_and_code, transport->echo_checksum = new->checksum;
		else if (new->checksum_offset == 6)
			transport->udp_checksum = new->checksum;
		else
			transport->tcp_checksum = new->checksum;
		length += new->checksum_offset + 2;
	}
	if (!is_within(&length, sizeof new->header.ipv4, sizeof new->words) ||
	    store(frame, -link, (void *)&new->header - link, link + length))
		return false;
	return !new->checksum_offset || !needs_helper ||
	       !bpf_l4_csum_replace(frame->context, frame->start + length + new->checksum_offset, 0, new->difference,
				    BPF_F_PSEUDO_HDR | (new->checksum_offset == 6 ? BPF_F_MARK_MANGLED_0 : 0));
}

// After false the packet is damaged.
static __always_inline bool rewrite_skb(const struct frame *frame, const struct packet *packet, struct translation *new)
{
	struct __sk_buff *skb = frame->context;
	const int room = sizeof(struct fragment_header);
	const __u64 flags = BPF_F_ADJ_ROOM_NO_CSUM_RESET;
	if (new->direction == TO_IPV4) {
		if ((packet->offset_and_more && bpf_skb_adjust_room(skb, -room, BPF_ADJ_ROOM_NET, flags)) ||
		    bpf_skb_change_proto(skb, bpf_htons(ETH_P_IP), 0))
			return false;
	} else if (new->direction == TO_IPV6) {
		if (bpf_skb_change_proto(skb, bpf_htons(ETH_P_IPV6), 0) ||
		    (packet->offset_and_more && bpf_skb_adjust_room(skb, room, BPF_ADJ_ROOM_NET, flags)))
			return false;
	}
	return store_headers(frame, packet, new);
}

// Asks where the kernel would send a packet that arrived on this device, and whether `size` bytes would fit. The
// answer is the workspace's `route`.
static __always_inline long find_route(const struct frame *frame, const union ip_header *header, bool is_ipv6,
				       const struct packet *packet, __u32 device, __u32 size, __u32 flags)
{
	struct bpf_fib_lookup *route = &frame->work->route;
	__builtin_memset(route, 0, sizeof *route);
	route->tot_len = size, route->ifindex = device;
	if (is_ipv6) {
		route->family = AF_INET6;
		route->l4_protocol = header->ipv6.next_header;
		route->flowinfo = header->ipv6.version_class_flow & bpf_htonl(0x0fffffff);
		*(struct ipv6_address *)route->ipv6_src = header->ipv6.source;
		*(struct ipv6_address *)route->ipv6_dst = header->ipv6.destination;
	} else {
		route->family = AF_INET;
		route->l4_protocol = header->ipv4.protocol;
		route->tos = header->ipv4.tos;
		route->ipv4_src = header->ipv4.source;
		route->ipv4_dst = header->ipv4.destination;
	}
	if (packet->protocol == IPPROTO_TCP || packet->protocol == IPPROTO_UDP)
		route->sport = packet->transport.source_port, route->dport = packet->transport.destination_port;
	return bpf_fib_lookup(frame->context, route, sizeof *route, flags);
}
