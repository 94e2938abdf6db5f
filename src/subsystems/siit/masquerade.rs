//! Which IPv6 sources a CNI's masquerade must leave alone on their way into the translator.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};

use super::learned::static_sides;
use crate::api::Kind;
use crate::intent::{Input, InputKey, Inputs};
use crate::kernel::model::Host;
use crate::subsystems::Context;

#[derive(Default)]
pub(super) struct MappedSources {
    /// The revision of the mappings and the node's addresses that the input is from.
    synced: Option<(u64, BTreeSet<IpAddr>)>,
}

impl MappedSources {
    pub fn update(&mut self, cx: &mut Context<'_>) {
        if cx.objects.singleton(Kind::Translator).is_none() || !cx.kernel.firewall().has_ipv6_source_nat {
            return;
        }
        let now = (cx.objects.revision_of(&[Kind::ExplicitAddressMapping]), cx.kernel.local_addresses());
        if self.synced.as_ref() == Some(&now) {
            return;
        }
        let mapped =
            || static_sides(cx.objects).filter_map(|side| if let IpNet::V6(side) = side { Some(side) } else { None });
        // Masquerading leads somewhere only if the node's own address is mapped. Then other pods may rely on it.
        let maps_node = mapped()
            .any(|side| now.1.range(IpAddr::V6(side.network())..=IpAddr::V6(side.broadcast())).next().is_some());
        let sources = if maps_node { Ipv6Net::aggregate(&mapped().collect()) } else { vec![Ipv6Net::default()] };
        let inputs = Inputs::from([(InputKey::MappedSources, Input::Prefixes(sources))]);
        cx.objects.set_inputs(|key| *key == InputKey::MappedSources, inputs);
        self.synced = Some(now);
    }
}
