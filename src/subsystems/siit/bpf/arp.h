// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Answering ARP for the mappings' IPv4 sides. Linux's own proxy entries are one for each address, and answer late.

#define ARP_REQUEST 1
#define ARP_REPLY 2

static __always_inline __be32 address_of(const struct arp_party *party)
{
	return bpf_htonl((__u32)bpf_ntohs(party->address[0]) << 16 | bpf_ntohs(party->address[1]));
}

static __always_inline int answer_arp(struct __sk_buff *skb, struct workspace *work, const struct port *port)
{
	const struct config *config = only_value(&settings);
	struct arp_frame *request = &work->request, *reply = &work->reply;
	if (!config || bpf_skb_load_bytes(skb, 0, request, sizeof *request) || request->hardware != bpf_htons(1) ||
	    request->protocol != bpf_htons(ETH_P_IP) || request->lengths != bpf_htons(ETH_ALEN << 8 | 4) ||
	    request->operation != bpf_htons(ARP_REQUEST))
		return TC_ACT_UNSPEC;
	// A host that announces or probes an address is not asking for it.
	__be32 asker = address_of(&request->sender), wanted = address_of(&request->target);
	if (!asker || asker == wanted || !mapping_for_ipv4(&work->keys, wanted))
		return TC_ACT_UNSPEC;
	struct bpf_fib_lookup *route = &work->route;
	__builtin_memset(route, 0, sizeof *route);
	route->family = AF_INET, route->ifindex = port->routed_as, route->ipv4_src = asker, route->ipv4_dst = wanted;
	if (!leads_to_tun(bpf_fib_lookup(skb, route, sizeof *route, 0), route, config))
		return TC_ACT_UNSPEC;

	const __u16 *own = (const __u16 *)port->mac;
	*reply = *request;
	reply->operation = bpf_htons(ARP_REPLY);
	reply->sender = request->target;
	reply->target = request->sender;
#pragma unroll
	for (int word = 0; word < 3; word++) {
		reply->ethernet.to[word] = request->sender.mac[word];
		reply->ethernet.from[word] = reply->sender.mac[word] = own[word];
	}
	return bpf_skb_store_bytes(skb, 0, reply, sizeof *reply, 0) ? TC_ACT_SHOT : bpf_redirect(skb->ifindex, 0);
}
