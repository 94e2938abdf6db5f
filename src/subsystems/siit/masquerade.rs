//! Which IPv6 sources a CNI's masquerade, and our own NAT64, must leave alone on their way into the translator.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};

use super::learned::{LearnedMappings, static_sides, translator};
use crate::api::Kind;
use crate::intent::{Input, InputKey, Inputs};
use crate::kernel::model::Host;
use crate::subsystems::Context;

#[derive(Default)]
pub(super) struct MappedSources {
    synced: Option<Basis>,
}

/// All that the input is made from.
#[derive(PartialEq)]
struct Basis {
    objects: u64,
    /// None without NAT64.
    learned: Option<u64>,
    /// The node's own, if something masquerades.
    addresses: Option<BTreeSet<IpAddr>>,
}

impl MappedSources {
    pub fn update(&mut self, learned: &LearnedMappings, cx: &mut Context<'_>) {
        let Some(spec) = translator(cx.objects) else { return };
        let basis = Basis {
            objects: cx.objects.revision_of(&[Kind::Translator, Kind::ExplicitAddressMapping]),
            learned: spec.nat64.as_ref().and(Some(learned.revision())),
            addresses: cx.kernel.firewall().has_ipv6_source_nat.then(|| cx.kernel.local_addresses()),
        };
        if self.synced.as_ref() == Some(&basis) || (basis.learned.is_none() && basis.addresses.is_none()) {
            return;
        }
        let mapped =
            || static_sides(cx.objects).filter_map(|side| if let IpNet::V6(side) = side { Some(side) } else { None });
        let mut kept = Vec::new();
        if let Some(nat64) = &spec.nat64 {
            let overlaps =
                |side: &Ipv6Net| nat64.sources.iter().any(|source| source.0.contains(side) || side.contains(&source.0));
            kept.extend(mapped().chain(learned.ipv6_sides()).chain([spec.prefix.0]).filter(overlaps));
        }
        // Masquerading leads somewhere only if the node's own address is mapped. Then other pods may rely on it.
        let maps_node = basis.addresses.as_ref().map(|own| {
            mapped().any(|side| own.range(IpAddr::V6(side.network())..=IpAddr::V6(side.broadcast())).next().is_some())
        });
        if maps_node == Some(true) {
            kept.extend(mapped());
        }
        let mut kept = Ipv6Net::aggregate(&kept);
        kept.extend((maps_node == Some(false)).then(Ipv6Net::default));
        let inputs = Inputs::from([(InputKey::MappedSources, Input::Prefixes(kept))]);
        cx.objects.set_inputs(|key| *key == InputKey::MappedSources, inputs);
        self.synced = Some(basis);
    }
}
