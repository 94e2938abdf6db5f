// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Address translation: explicit mappings (RFC 7757), then the prefix (RFC 6052).
// ../address.rs is its twin, and ../maps.rs writes these structures.

struct ipv6_address {
	__be32 words[4];
};

struct config {
	struct ipv6_address prefix;
	__be32 icmp_source; // For the slow path.
	__u16 lowest_ipv6_mtu;
	__u16 errors_per_second; // For the slow path.
	__u8 prefix_length;
	__u8 hairpinning;
	__u8 only_global;
	__u8 drop_zero_udp_checksum;
	__u32 tun; // Its index.
};

struct mapping {
	struct ipv6_address ipv6;
	__be32 ipv4;
	__u8 ipv6_length, ipv4_length;
	__u8 padding[2];
};

struct ipv4_key {
	__u32 length;
	__be32 address;
};

struct ipv6_key {
	__u32 length;
	struct ipv6_address address;
};

// Room for the lookups below.
struct keys {
	struct ipv4_key ipv4;
	struct ipv6_key ipv6;
};

// A hash map, because unlike an array it replaces its value atomically.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct config);
} settings SEC(".maps");

// Tries take memory only for what they hold. The loader sets their capacity.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct ipv4_key);
	__type(value, struct mapping);
} by_ipv4 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct ipv6_key);
	__type(value, struct mapping);
} by_ipv6 SEC(".maps");

// A large trie is slow, so a fast path finds single addresses in these first. ../host_index.rs sizes and fills them.
#define HOST_INDEX(name, size)                                \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);     \
		__uint(max_entries, 1);                       \
		__type(key, __u32);                           \
		__array(values, struct {                      \
			__uint(type, BPF_MAP_TYPE_HASH);      \
			__uint(map_flags, BPF_F_NO_PREALLOC); \
			__uint(max_entries, 1);               \
			__uint(key_size, size);               \
			__uint(value_size, sizeof(struct mapping)); \
		});                                           \
	} name SEC(".maps")

HOST_INDEX(ipv4_hosts, 4);
HOST_INDEX(ipv6_hosts, 16);

// The values that each bit has in any mapping. ../mapped_bits.rs fills it.
struct mapped_bits {
	struct ipv6_address ipv6_ones, ipv6_zeros;
	__be32 ipv4_ones, ipv4_zeros;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct mapped_bits);
} mapped_bits SEC(".maps");

#define STRAY_BITS(address, ones, zeros) (((address) & ~(ones)) | ~((address) | (zeros)))

static __always_inline void *only_value(void *map)
{
	__u64 only = 0;
	return bpf_map_lookup_elem(map, &only);
}

static __always_inline const struct mapping *find_host(void *index, const void *address)
{
	void *hosts = only_value(index);
	return hosts ? bpf_map_lookup_elem(hosts, address) : 0;
}

enum method { UNTRANSLATABLE, BY_MAPPING, BY_PREFIX };

static __always_inline __u64 half(const struct ipv6_address *address, int which)
{
	return (__u64)bpf_ntohl(address->words[2 * which]) << 32 | bpf_ntohl(address->words[2 * which + 1]);
}

static __always_inline void join(struct ipv6_address *address, __u64 high, __u64 low)
{
	*address = (struct ipv6_address){ { bpf_htonl(high >> 32), bpf_htonl(high), bpf_htonl(low >> 32), bpf_htonl(low) } };
}

#define WITHIN(address, a, b, c, length) ((address) >> (32 - (length)) == ((__u32)(a) << 24 | (b) << 16 | (c) << 8) >> (32 - (length)))

static __always_inline bool is_legal_ipv4(__u32 address)
{
	return !(WITHIN(address, 0, 0, 0, 8) || WITHIN(address, 127, 0, 0, 8) || WITHIN(address, 169, 254, 0, 16) ||
		 WITHIN(address, 224, 0, 0, 3));
}

#define NAT64_IPV4 0xc0000006

// Not inlined: each of its many branches would multiply the verifier's work in the caller.
static __noinline bool is_global(__u32 address)
{
	if (address == NAT64_IPV4)
		return true;
	return !(WITHIN(address, 10, 0, 0, 8) || WITHIN(address, 100, 64, 0, 10) || WITHIN(address, 172, 16, 0, 12) ||
		 WITHIN(address, 192, 0, 0, 24) || WITHIN(address, 192, 0, 2, 24) || WITHIN(address, 192, 88, 99, 24) ||
		 WITHIN(address, 192, 168, 0, 16) || WITHIN(address, 198, 18, 0, 15) ||
		 WITHIN(address, 198, 51, 100, 24) || WITHIN(address, 203, 0, 113, 24));
}

static __always_inline bool is_legal_ipv6(__u64 high, __u64 low)
{
	return !((high == 0 && low <= 1) || high >> 56 == 0xff || high >> 54 == 0xfe80 >> 6);
}

static __always_inline const struct mapping *mapping_for_ipv4(struct keys *keys, __be32 address)
{
	const struct mapped_bits *bits = only_value(&mapped_bits);
	if (!bits || STRAY_BITS(address, bits->ipv4_ones, bits->ipv4_zeros))
		return 0;
	keys->ipv4.length = 32, keys->ipv4.address = address;
	return find_host(&ipv4_hosts, &keys->ipv4.address) ?: bpf_map_lookup_elem(&by_ipv4, &keys->ipv4);
}

static __always_inline const struct mapping *mapping_for_ipv6(struct keys *keys, const struct ipv6_address *address)
{
	const struct mapped_bits *bits = only_value(&mapped_bits);
	if (!bits)
		return 0;
	__u32 stray = 0;
#pragma unroll
	for (int word = 0; word < 4; word++)
		stray |= STRAY_BITS(address->words[word], bits->ipv6_ones.words[word], bits->ipv6_zeros.words[word]);
	if (stray)
		return 0;
	keys->ipv6.length = 128, keys->ipv6.address = *address;
	return find_host(&ipv6_hosts, address) ?: bpf_map_lookup_elem(&by_ipv6, &keys->ipv6);
}

// How far above the end of the IPv6 address a mapping's suffix stands.
static __always_inline __u32 suffix_shift(const struct mapping *mapping)
{
	return (128 - mapping->ipv6_length) - (32 - mapping->ipv4_length);
}

static __always_inline __u64 suffix_mask(const struct mapping *mapping)
{
	return 0xffffffffULL >> mapping->ipv4_length;
}

// Below /96, the address follows the prefix but skips bits 64 to 71.
static __always_inline bool embed(const struct config *config, __u32 address, struct ipv6_address *result)
{
	__u64 high = half(&config->prefix, 0), low = half(&config->prefix, 1);
	if (config->prefix_length == 96) {
		low |= address;
	} else {
		__u32 bits_in_low = config->prefix_length - 32;
		high |= (__u64)address >> bits_in_low;
		low = ((__u64)address & ((1ULL << bits_in_low) - 1)) << (56 - bits_in_low);
	}
	join(result, high, low);
	return !config->only_global || is_global(address);
}

static __always_inline bool extract(const struct config *config, __u64 high, __u64 low, __u32 *result)
{
	__u64 high_difference = high ^ half(&config->prefix, 0);
	if (config->prefix_length == 96) {
		if (high_difference || (low ^ half(&config->prefix, 1)) >> 32)
			return false;
		*result = low;
	} else {
		__u32 bits_in_low = config->prefix_length - 32;
		if (high_difference >> (32 - bits_in_low))
			return false;
		*result = high << bits_in_low | (low << 8 >> 8) >> (56 - bits_in_low);
	}
	return !config->only_global || is_global(*result);
}

static __noinline enum method to_ipv6(const struct config *config, struct keys *keys, __be32 wire,
				      struct ipv6_address *result)
{
	__u32 address = bpf_ntohl(wire);
	if (!is_legal_ipv4(address))
		return UNTRANSLATABLE;
	const struct mapping *mapping = mapping_for_ipv4(keys, wire);
	if (!mapping)
		return embed(config, address, result) ? BY_PREFIX : UNTRANSLATABLE;

	__u64 suffix = address & suffix_mask(mapping), high = half(&mapping->ipv6, 0), low = half(&mapping->ipv6, 1);
	__u32 shift = suffix_shift(mapping);
	if (shift >= 64) {
		high |= suffix << (shift - 64);
	} else {
		high |= suffix >> 1 >> (63 - shift);
		low |= suffix << shift;
	}
	join(result, high, low);
	return is_legal_ipv6(high, low) ? BY_MAPPING : UNTRANSLATABLE;
}

static __noinline enum method to_ipv4(const struct config *config, struct keys *keys, const struct ipv6_address *address,
				      __be32 *wire)
{
	__u64 high = half(address, 0), low = half(address, 1);
	if (!is_legal_ipv6(high, low))
		return UNTRANSLATABLE;
	const struct mapping *mapping = mapping_for_ipv6(keys, address);

	__u32 result = 0;
	if (mapping) {
		__u32 shift = suffix_shift(mapping);
		__u64 suffix = shift >= 64 ? high >> (shift - 64) : high << 1 << (63 - shift) | low >> shift;
		result = bpf_ntohl(mapping->ipv4) | (suffix & suffix_mask(mapping));
	} else if (!extract(config, high, low, &result)) {
		return UNTRANSLATABLE;
	}
	*wire = bpf_htonl(result);
	return !is_legal_ipv4(result) ? UNTRANSLATABLE : mapping ? BY_MAPPING : BY_PREFIX;
}
