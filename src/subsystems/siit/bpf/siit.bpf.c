// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The translator in the kernel (RFC 7915): three programs with one body and one set of maps.
//
// The agent's Rust code handles every case and names every drop. For any packet that a program takes, both give the
// same bytes.
//
// `make bpf` compiles this into siit.bpf.o, which is committed.

#include <linux/bpf.h>
#include <linux/errno.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define AF_INET 2
#define AF_INET6 10

// Each needs those above it.
#include "address.h"
#include "workspace.h"
#include "packet.h"
#include "translate.h"
#include "tun.h"
#include "fast_path.h"
#include "arp.h"

SEC("classifier")
int fibula_siit(struct __sk_buff *skb)
{
	struct workspace *work = only_value(&workspaces);
	if (!work)
		return TO_AGENT;
	// We give back a hop on each pass, so the TTL would never end a loop through us.
	if (skb->ingress_ifindex == skb->ifindex) {
		count(work, TUN, LOOPED);
		return TC_ACT_SHOT;
	}
	const struct config *config = only_value(&settings);
	if (config && skb->protocol == bpf_htons(ETH_P_IP))
		return leave_tun(skb, work, config, false);
	if (config && skb->protocol == bpf_htons(ETH_P_IPV6))
		return leave_tun(skb, work, config, true);
	return TO_AGENT;
}

SEC("classifier")
int fibula_siit_tc(struct __sk_buff *skb)
{
	struct workspace *work = only_value(&workspaces);
	const struct port *port = work ? look_up(&ports, work, skb->ifindex) : 0;
	// A tagged frame comes round again on its VLAN's device.
	if (!port || skb->vlan_present || skb->pkt_type > PACKET_BROADCAST)
		return TC_ACT_UNSPEC;
	if (skb->protocol == bpf_htons(ETH_P_ARP) && port->answers_arp)
		return answer_arp(skb, work, port);
	if (!port->translates || skb->pkt_type != PACKET_HOST)
		return TC_ACT_UNSPEC;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		return arrive_on_tc(skb, work, port, false);
	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		return arrive_on_tc(skb, work, port, true);
	return TC_ACT_UNSPEC;
}

SEC("xdp.frags")
int fibula_siit_xdp(struct xdp_md *xdp)
{
	struct workspace *work = only_value(&workspaces);
	const struct port *port = work ? look_up(&ports, work, xdp->ingress_ifindex) : 0;
	if (!port || !port->has_xdp)
		return XDP_PASS;
	struct frame frame = { xdp, work, XDP, false, ETH_HLEN, bpf_xdp_get_buff_len(xdp) - ETH_HLEN, 0 };
	const struct ethernet_header *ethernet = &work->packet.ethernet;
	if (!load_headers(&frame, &work->packet) || !is_same_mac(ethernet->to, port->mac))
		return XDP_PASS;
	if (ethernet->type == bpf_htons(ETH_P_IP))
		return arrive_in_xdp(&frame, port, false);
	if (ethernet->type == bpf_htons(ETH_P_IPV6))
		return arrive_in_xdp(&frame, port, true);
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "GPL and additional rights";
