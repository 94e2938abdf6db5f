// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Translating a packet as it arrives, in XDP or on tc ingress. What cannot be finished goes on unchanged: from XDP to tc,
// and from there by the routes to the TUN.

#define SLOT_BITS 10
// Times are in units of 2^20 ns, about a millisecond.
#define NEIGHBOR_PERIOD_BITS 12
#define DETOUR_TIME 10
// UDP with room for an IP packet inside.
#define SHORTEST_TUNNEL (8 + 20 + 8)
// Since Linux 6.3.
#define SKIP_NEIGHBOR (1U << 2)

// In nanoseconds. Reading the count of jiffies costs no call.
const volatile __u32 JIFFY = 0;

// A device that the Translator names, or a member of one. Mirrored in ../ports.rs.
struct port {
	__u32 routed_as; // Its own index, or its bond's.
	__u8 mac[ETH_ALEN];
	__u16 longest_xdp_frame; // That it can send.
	__u8 translates;
	__u8 answers_arp;
	__u8 has_xdp;
	__u8 hears_unfinished_checksums;
	__u16 ipv4_route_mtu, ipv6_route_mtu; // The lowest that a route lookup would not tell of.
	__u8 waits_for_answers;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 256);
	__type(key, __u32);
	__type(value, struct port);
} ports SEC(".maps");

// Found by a hash, so that a collision only sends a packet the usual way.
struct slot {
	__u32 detour_began; // For a pair of addresses.
	__u32 neighbor_period[2]; // In which a next hop was last left to the kernel, by tc and by XDP.
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << SLOT_BITS);
	__type(key, __u32);
	__type(value, struct slot);
} slots SEC(".maps");

struct flows {
	// Each has a flow's hash, with the directions in which it has been seen in the two lowest bits.
	__u32 slots[1 << 16];
	// Each has the hash of an IPv4 host's address and port, and then that of its last flow if that has had no answer.
	__u64 unanswered[1 << 14];
};

enum seen { ARRIVING = 1, LEAVING = 2, BOTH_WAYS };

// Only a node with NAT needs them, so ../ports.rs makes the inner map.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(max_entries, 1);
		__uint(key_size, sizeof(__u32));
		__uint(value_size, sizeof(struct flows));
	});
} flows SEC(".maps");

static __always_inline struct slot *slot_for(const struct frame *frame, __u32 hash)
{
	return look_up(&slots, frame->work, hash * 0x9e3779b1 >> (32 - SLOT_BITS));
}

static __always_inline bool is_same_mac(const void *first, const void *second)
{
	const __u16 *a = first, *b = second;
	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]));
}

// The TUN has no neighbours, so the lookup ends there or one step before.
static __always_inline bool leads_to_tun(long outcome, const struct bpf_fib_lookup *route, const struct config *config)
{
	return (outcome == BPF_FIB_LKUP_RET_SUCCESS || outcome == BPF_FIB_LKUP_RET_NO_NEIGH) && route->ifindex == config->tun;
}

// The kernel checks on a neighbour only when it sends it something itself, so it gets one packet every four seconds.
// That must not go the usual way: conntrack would take it for a connection that never ends.
static __always_inline bool is_neighbor_due(const struct frame *frame, const struct bpf_fib_lookup *route, __u32 now)
{
	__u32 period = (now >> NEIGHBOR_PERIOD_BITS) + 1;
	__u32 address = route->family == AF_INET ? route->ipv4_dst : route->ipv6_dst[1] ^ route->ipv6_dst[2] ^ route->ipv6_dst[3];
	// Neighbours that share a slot in one period do not in the next.
	struct slot *slot = slot_for(frame, (bpf_ntohl(address) ^ route->ifindex << 24) * (2 * period + 1));
	if (!slot || slot->neighbor_period[frame->hook - TC] == period)
		return false;
	slot->neighbor_period[frame->hook - TC] = period;
	return true;
}

// XDP cannot see that a veth's peer has left a checksum unfinished, and would lose that fact. tc keeps it.
static __always_inline bool may_be_unfinished(const struct frame *frame, const struct packet *packet)
{
	if (packet->protocol != IPPROTO_UDP)
		return packet->protocol != IPPROTO_TCP && packet->protocol != IPPROTO_ICMP && packet->protocol != IPPROTO_ICMPV6;
	if (packet->payload_length < SHORTEST_TUNNEL)
		return false;
	if (!copy_payload(frame, packet->header_length, packet->payload_length))
		return true;
	__u16 addresses = sum_addresses(&packet->header, frame->is_ipv6);
	__u64 pseudo_header = sum_pseudo_header(addresses, IPPROTO_UDP, packet->payload_length);
	return fold(pseudo_header + sum_copy(&frame->work->copy, packet->payload_length)) != 0xffff;
}

static __always_inline __u64 hash_end(const struct ipv6_address *address, __u16 port)
{
	const __u64 odd = 0x9e3779b97f4a7c15;
	__u64 hash = ((half(address, 0) * odd + half(address, 1)) * odd + port) * odd;
	return (hash ^ hash >> 32) * odd;
}

// Says whether the flow has been seen in the other direction too, and the packet cannot be the answer to another.
static __noinline bool note_flow(const struct packet *packet, const struct ipv6_header *ipv6, enum seen direction)
{
	__u16 port_mask = packet->protocol == IPPROTO_TCP || packet->protocol == IPPROTO_UDP ? 0xffff : 0;
	__u64 from = hash_end(&ipv6->source, packet->transport.source_port & port_mask);
	__u64 to = hash_end(&ipv6->destination, packet->transport.destination_port & port_mask);
	__u64 hash = from + to, caller = direction == LEAVING ? from : to;
	void *inner = only_value(&flows);
	struct flows *all = inner ? only_value(inner) : 0;
	if (!all)
		return false;
	__u32 *slot = &all->slots[hash >> 48], old = *slot, own = hash & ~BOTH_WAYS;
	__u32 new = ((old & ~BOTH_WAYS) == own ? old : own) | direction;
	if (new != old)
		*slot = new;
	bool is_answered = (new & BOTH_WAYS) == BOTH_WAYS;

	__u64 *unanswered = &all->unanswered[caller >> 50], last = *unanswered, this = caller << 32 | own;
	if (direction == LEAVING && !is_answered)
		*unanswered = this;
	else if (direction == ARRIVING && last == this)
		*unanswered = 0;
	else if (direction == ARRIVING && !((last ^ this) >> 32))
		return false;
	return is_answered;
}

// Where this node's NAT turns a flow elsewhere, as to a Service's pod, its answers arrive with other addresses than it
// left with. So only a flow that is answered with its own addresses can do without NAT.
static __always_inline bool may_need_nat(const struct frame *frame, const struct packet *packet, const struct translation *new)
{
	bool is_answered = !frame->is_ipv6 || note_flow(packet, &packet->header.ipv6, ARRIVING);
	return !((new->direction == TO_IPV4 || note_flow(packet, &new->header.ipv6, LEAVING)) && is_answered);
}

// Decides all that the kernel would. After true, `route` says where the translated packet goes.
static __always_inline bool forward(const struct frame *frame, const struct port *port, struct packet *packet,
				    struct translation *new, struct bpf_fib_lookup *route)
{
	const struct config *config = only_value(&settings);
	if (!config || !read_packet(frame, packet) || (frame->is_ipv6 ? packet->header.ipv6.hop_limit : packet->header.ipv4.ttl) <= 1)
		return false;
	__u32 size = packet->header_length + packet->largest_payload;
	if (size > 0xffff - sizeof(struct ipv6_header))
		return false;
	__u32 flags = frame->work->must_find_neighbors ? 0 : SKIP_NEIGHBOR;
	long outcome = find_route(frame, &packet->header, frame->is_ipv6, packet, port->routed_as, size, flags);
	if (outcome == -EINVAL)
		frame->work->must_find_neighbors = true;
	if (!leads_to_tun(outcome, route, config))
		return false;

	// Conntrack must see all of a datagram's fragments or none. What follows a packet to the TUN must not overtake it.
	__u32 now = bpf_jiffies64() * JIFFY >> 20;
	struct slot *flow = slot_for(frame, sum_addresses(&packet->header, frame->is_ipv6));
	if (!flow)
		return false;
	bool must_fragment = !frame->is_ipv6 && !(packet->header.ipv4.fragment & bpf_htons(DONT_FRAGMENT)) &&
			     sizeof(struct ipv6_header) + packet->largest_payload > config->lowest_ipv6_mtu;
	bool may_be_too_big = frame->is_ipv6 ? sizeof(struct ipv4_header) + packet->largest_payload > port->ipv4_route_mtu :
					       sizeof(struct ipv6_header) + packet->largest_payload > port->ipv6_route_mtu;
	if (packet->offset_and_more || must_fragment || may_be_too_big || (frame->gso_size && packet->protocol != IPPROTO_TCP)) {
		flow->detour_began = now;
		return false;
	}
	if (now - flow->detour_began <= DETOUR_TIME)
		return false;

	if (frame->hook == XDP && port->hears_unfinished_checksums && may_be_unfinished(frame, packet))
		return false;
	if (!translate(frame, config, packet, new))
		return false;
	if (frame->hook == XDP && port->hears_unfinished_checksums && new->looks_unfinished)
		return false;
	size = new->header_length + packet->largest_payload;
	if ((new->direction == HAIRPINNED && size > port->ipv6_route_mtu) || (port->waits_for_answers && may_need_nat(frame, packet, new)))
		return false;
	if (find_route(frame, &new->header, new->direction != TO_IPV4, packet, config->tun, size, 0) || route->ifindex == config->tun)
		return false;
	if (frame->hook == XDP) {
		const struct port *egress = bpf_map_lookup_elem(&ports, &route->ifindex);
		if (!egress || ETH_HLEN + size > egress->longest_xdp_frame)
			return false;
	}
	frame->work->checks_neighbor = is_neighbor_due(frame, route, now);
	return frame->hook == TC || !frame->work->checks_neighbor;
}

static __always_inline void make_ethernet(const struct bpf_fib_lookup *route, struct translation *new)
{
	const __u16 *to = (const __u16 *)route->dmac, *from = (const __u16 *)route->smac;
	new->ethernet = (struct ethernet_header){
		{ to[0], to[1], to[2] },
		{ from[0], from[1], from[2] },
		bpf_htons(new->direction == TO_IPV4 ? ETH_P_IP : ETH_P_IPV6),
	};
}

static __always_inline int arrive_on_tc(struct __sk_buff *skb, struct workspace *work, const struct port *port,
					const bool is_ipv6)
{
	const struct frame *frame = &(struct frame){ skb, work, TC, is_ipv6, ETH_HLEN, skb->len - ETH_HLEN, skb->gso_size };
	struct packet *packet = &work->packet;
	struct translation *new = &work->translation;
	struct bpf_fib_lookup *route = &work->route;
	if (!load_headers(frame, packet) || !forward(frame, port, packet, new, route))
		return TC_ACT_UNSPEC;
	make_ethernet(route, new);
	bool is_whole = rewrite_skb(frame, packet, new) && !bpf_skb_store_bytes(skb, 0, &new->ethernet, ETH_HLEN, 0);
	count(work, TC, is_whole ? new->direction : NO_MEMORY);
	if (!is_whole)
		return TC_ACT_SHOT;
	if (!work->checks_neighbor)
		return bpf_redirect(route->ifindex, 0);
	work->neighbor.nh_family = route->family;
	*(struct ipv6_address *)work->neighbor.ipv6_nh = *(struct ipv6_address *)route->ipv6_dst;
	return bpf_redirect_neigh(route->ifindex, &work->neighbor, sizeof work->neighbor, 0);
}

// Its headers have been loaded.
static __always_inline int arrive_in_xdp(struct frame *frame, const struct port *port, const bool is_ipv6)
{
	struct packet *packet = &frame->work->packet;
	struct translation *new = &frame->work->translation;
	struct bpf_fib_lookup *route = &frame->work->route;
	frame->is_ipv6 = is_ipv6;
	if (!forward(frame, port, packet, new, route) ||
	    bpf_xdp_adjust_head(frame->context, packet->header_length - new->header_length))
		return XDP_PASS;
	make_ethernet(route, new);
	bool is_whole = store_headers(frame, packet, new);
	count(frame->work, XDP, is_whole ? new->direction : NO_MEMORY);
	return is_whole ? bpf_redirect(route->ifindex, 0) : XDP_DROP;
}
