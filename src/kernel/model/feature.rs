//! Parts of the kernel that may have been left out of its build.

use crate::api::{Problem, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Feature {
    Srv6,
    Mpls,
    Ipip,
    Gre,
    Gates,
    Vrf,
    Dummy,
    Tun,
    Rules,
    Redirect,
    Bpf,
    Nftables,
    Reroute,
}

/// How to tell whether a kernel has a feature, and who needs it.
pub struct Parts {
    pub needed_by: &'static str,
    pub options: &'static str,
    pub modules: &'static str,
    /// A function of each part, which `/proc/kallsyms` lists once that part is built in or loaded.
    pub symbols: &'static str,
}

impl Feature {
    pub const ALL: &[Self] = &[
        Self::Srv6,
        Self::Mpls,
        Self::Ipip,
        Self::Gre,
        Self::Gates,
        Self::Vrf,
        Self::Dummy,
        Self::Tun,
        Self::Rules,
        Self::Redirect,
        Self::Bpf,
        Self::Nftables,
        Self::Reroute,
    ];

    #[rustfmt::skip]
    pub fn parts(self) -> Parts {
        let [needed_by, options, modules, symbols] = match self {
            Self::Srv6 => ["SRv6Node and SRv6Route", "CONFIG_IPV6_SEG6_LWTUNNEL", "", "seg6_build_state"],
            Self::Mpls => ["StaticLSP", "CONFIG_MPLS_ROUTING, CONFIG_MPLS_IPTUNNEL",
                "mpls_router mpls_iptunnel mpls_gso", "mpls_forward mpls_build_state mpls_gso_segment"],
            Self::Ipip => ["UnidirectionalLink with IPIP", "CONFIG_NET_IPIP", "ipip", "ipip_newlink"],
            Self::Gre => ["UnidirectionalLink with GRE", "CONFIG_NET_IPGRE", "ip_gre", "ipgre_tap_setup"],
            Self::Gates => ["a feed that knows its receivers", "CONFIG_XFRM_USER", "xfrm_user", "xfrm_add_policy"],
            Self::Vrf => ["SIDs that unwrap IP packets", "CONFIG_NET_VRF", "vrf", "vrf_newlink"],
            Self::Dummy => ["SRv6Node, StaticLSP and vrf", "CONFIG_DUMMY", "dummy", "dummy_setup"],
            Self::Tun => ["Translator", "CONFIG_TUN", "tun", "tun_chr_open"],
            Self::Rules => ["match and UnidirectionalLink", "CONFIG_IP_MULTIPLE_TABLES, CONFIG_IPV6_MULTIPLE_TABLES",
                "", "fib4_rule_configure fib6_rule_configure"],
            Self::Redirect => ["StaticLSP, UnidirectionalLink and SIDs with table 254",
                "CONFIG_NET_SCH_INGRESS, CONFIG_NET_CLS_FLOWER, CONFIG_NET_ACT_MIRRED, CONFIG_NET_ACT_VLAN, CONFIG_NET_ACT_GACT, CONFIG_NET_ACT_MPLS",
                "sch_ingress cls_flower act_mirred act_vlan act_gact act_mpls", "clsact_init fl_classify tcf_mirred_init tcf_vlan_init tcf_gact_init tcf_mpls_init"],
            Self::Bpf => ["Translator", "CONFIG_BPF_SYSCALL, CONFIG_NET_SCH_INGRESS, CONFIG_NET_CLS_BPF",
                "sch_ingress cls_bpf", "bpf_prog_get_type_dev clsact_init cls_bpf_classify"],
            Self::Nftables => ["a node with a firewall, and SIDs with table 254", "CONFIG_NF_TABLES, CONFIG_NFT_NAT, CONFIG_NFT_FIB_IPV4, CONFIG_NFT_FIB_IPV6, CONFIG_NFT_DUP_IPV4, CONFIG_NFT_DUP_IPV6", "nf_tables nft_nat nft_chain_nat nft_ct nft_fib_ipv4 nft_fib_ipv6 nft_dup_ipv4 nft_dup_ipv6", "nft_do_chain nft_nat_eval nft_fib4_eval nft_fib6_eval nft_dup_ipv4_eval nft_dup_ipv6_eval"],
            Self::Reroute => ["SRv6Route, and StaticLSP with vrf", "CONFIG_LWTUNNEL_BPF", "", "bpf_build_state"],
        };
        Parts { needed_by, options, modules, symbols }
    }

    pub fn missing(self) -> Problem {
        let message = match self.parts() {
            Parts { options, .. } if self == Self::Reroute => {
                format!("this needs CAP_BPF, and a kernel with {options}: grant the one, or boot the other")
            }
            Parts { options, modules: "", .. } => format!("this kernel lacks {options}: boot one that has it"),
            Parts { options, modules, .. } => {
                format!("this kernel lacks {options}: run `modprobe -a {modules}`, or boot a kernel that has it")
            }
        };
        Problem::new(Reason::Unsupported, message)
    }
}
