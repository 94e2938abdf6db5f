// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The headers, and all that a program notes down about one packet.

// The longest payload that can be summed or fragmented here.
#define MAX_COPIED 9216
#define OFFSET_MASK 0x3fff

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
	__u32 words[5];
};

struct ethernet_header {
	__u16 to[3], from[3];
	__be16 type;
};

// A packet's first bytes in their own order, so that one call of a helper reads or writes them all.
#define LEADING_HEADERS                  \
	__u16 padding;                   \
	struct ethernet_header ethernet; \
	union {                          \
		union ip_header header;  \
		__u32 words[20];         \
	}

struct packet {
	LEADING_HEADERS;
	union transport_header transport; // Zeros in a later fragment.
	__u32 header_length, payload_length;
	__u32 largest_payload; // Differs from the payload's length only under GSO.
	__u32 offset_and_more; // As IPv6 writes them. Zero in a whole packet.
	__u32 protocol;
};

struct arp_party {
	__u16 mac[3];
	__u16 address[2];
};

struct arp_frame {
	struct ethernet_header ethernet;
	__be16 hardware, protocol, lengths, operation;
	struct arp_party sender, target;
};

// Mirrored in ../counters.rs.
enum outcome { TO_IPV6, TO_IPV4, HAIRPINNED, LOOPED, NO_MEMORY, OUTCOMES };

struct translation {
	LEADING_HEADERS;
	struct fragment_header fragment; // Also for a whole packet, in case it must be cut.
	__u32 header_length;
	enum outcome direction;
	// Two words of the transport header go here. The second is the checksum, and only an echo's first is new.
	__u32 checksum_offset; // Zero if there is none to change.
	__u16 echo_type_and_code, checksum;
	__u16 difference; // That the new addresses make to the sum.
	bool looks_unfinished; // The checksum is just the pseudo-header's sum, as when it is left to the card.
	bool may_fragment;
};

struct copy {
	volatile __u32 offset;
	__u8 bytes[OFFSET_MASK + 1 + MAX_COPIED];
};

// This is not on the stack, because without CAP_PERFMON Linux 6.1 refuses most writes there of less than eight bytes.
// One for each processor is enough: none of the programs can interrupt another.
struct workspace {
	struct packet packet __attribute__((aligned(8)));
	struct translation translation __attribute__((aligned(8)));
	struct bpf_fib_lookup route __attribute__((aligned(8)));
	struct bpf_redir_neigh neighbor;
	struct keys keys;
	__u32 index; // Into some other map.
	__be32 ipv4_source, ipv4_destination;
	__u16 before, after;
	bool must_find_neighbors; // This kernel cannot skip that step of a route lookup.
	bool checks_neighbor;
	__u8 moved[20];
	struct arp_frame request, reply;
	struct copy copy __attribute__((aligned(8)));
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct workspace);
} workspaces SEC(".maps");

static __always_inline void *look_up(void *map, struct workspace *work, __u32 index)
{
	work->index = index;
	return bpf_map_lookup_elem(map, &work->index);
}

// Mirrored in ../counters.rs.
enum hook { TUN, TC, XDP, HOOKS };

// Its hook, family and start are constants where it is made, and so fold away.
struct frame {
	void *context;
	struct workspace *work;
	enum hook hook;
	bool is_ipv6;
	__u32 start; // Of the IP header.
	__u32 length; // From there on.
	__u32 gso_size;
};
