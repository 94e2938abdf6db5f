//! What the agent says about the translator's mappings, and about a packet that reaches it.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::Siit;
use crate::api::{FastPathStatus, Kind, LearnedMapping, MappingCounts, MappingTable, Object, Role, short};
use crate::intent::Reservation;
use crate::kernel::model::{Host, Key, Mapping, NAT64_IPV4, NAT64_IPV6, TRANSLATOR_DEVICE};
use crate::subsystems::siit::learned::{Learned, static_sides, translator};
use crate::subsystems::siit::maps::Maps;
use crate::subsystems::{Context, Explained, Lookup};

const MAX_LISTED_MAPPINGS: usize = 1000;
const MAX_CHECKED_SERVERS: usize = 100;

/// One row of `fibula show mappings`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MappingRow {
    pub ipv4: String,
    pub ipv6: String,
    /// `static`, `bgp`, or `stale` for one that an earlier run left.
    pub source: String,
    /// The name of a static one's object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub originator: Option<Ipv4Addr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_preference: Option<u32>,
}

fn fast_path<'a>(cx: &'a Context<'_>) -> &'a [FastPathStatus] {
    let intent = cx.objects.singleton(Kind::Translator).and_then(|translator| cx.objects.intent(&translator.id));
    intent.map_or(&[], |intent| &intent.fast_path)
}

/// What else may become of a packet that is translated.
pub(super) fn caveats(lookup: &Lookup, is_sent_on: bool, cx: &mut Context<'_>) -> Vec<String> {
    let firewall = cx.kernel.firewall();
    let nat = "this node has NAT, which is not followed here. If that turns the translated packet elsewhere, as from a ClusterIP to \
               a pod, the packet needs no route of its own and goes the usual way";
    let mut caveats =
        Vec::from_iter((firewall.has_destination_nat && lookup.destination.is_ipv4()).then(|| nat.to_owned()));
    if let Some(bypass) = firewall_bypass(lookup, cx).filter(|_| is_sent_on) {
        caveats.extend([bypass].into_iter().chain(firewall.fast_path_warnings()));
    }
    caveats
}

/// Only some are looked up, because a fault in the routes seldom concerns just one. NAT may need no route.
pub(super) fn unreachable_server(cx: &mut Context<'_>) -> Option<String> {
    translator(cx.objects)
        .filter(|spec| spec.role != Some(Role::EdgeRelay) && !cx.kernel.firewall().has_destination_nat)?;
    let servers = static_sides(cx.objects).filter(|side| side.addr().is_ipv6()).take(MAX_CHECKED_SERVERS);
    let server = Vec::from_iter(servers).into_iter().find(|side| cx.kernel.path_to(side.addr()).is_none())?;
    let mapping = cx.objects.holders().find(|(held, _)| *held == Reservation::MappingSide(server))?.1;
    Some(format!("this node has no route to {}, so packets for {} are dropped: add one", short(server), mapping.id))
}

fn firewall_bypass(lookup: &Lookup, cx: &Context<'_>) -> Option<String> {
    let device = lookup.input_device?.to_string();
    let capture = match fast_path(cx).iter().find(|row| row.device == device)?.mode.as_str() {
        "XDP" => "tcpdump does not see it either: capture it with xdpdump, or set spec.fastPath.mode to TC",
        "TC" => "tcpdump sees it there and on the device that it leaves by",
        _ => return None,
    };
    Some(format!(
        "the fast path on {device} takes it unless it needs the kernel's help. Then no firewall, conntrack, reverse-path \
         filter or IPsec policy sees it. {capture}"
    ))
}

fn nat64_step(translator: &str, mapping: Mapping) -> String {
    let then = if mapping.ipv4 == NAT64_IPV4.into() { ", and then leaves with this node's own address" } else { "" };
    format!("the NAT64 of Translator/{translator}{then}")
}

impl Siit {
    fn mapping_row(&self, mapping: Mapping, cx: &Context<'_>) -> MappingRow {
        let mappings = self.learned.borrow();
        let owner = cx.delta.winner(&Key::Mapping(mapping.ipv4));
        let learned = mappings.get(mapping.ipv4).filter(|_| owner.is_some_and(Object::is_learned_owner));
        MappingRow {
            ipv4: short(mapping.ipv4),
            ipv6: short(mapping.ipv6),
            source: owner.map_or("stale", |owner| if owner.is_learned_owner() { "bgp" } else { "static" }).to_owned(),
            name: owner.filter(|owner| !owner.is_learned_owner()).map(|owner| owner.id.name.to_string()),
            originator: learned.map(|learned| learned.originator),
            local_preference: learned.map(|learned| learned.local_preference),
        }
    }

    pub(super) fn mapping_rows(&self, cx: &Context<'_>) -> Result<Vec<MappingRow>, String> {
        let mut mappings = self.maps.mappings().map_err(|error| error.to_string())?;
        mappings.sort_unstable();
        Ok(mappings.into_iter().map(|mapping| self.mapping_row(mapping, cx)).collect())
    }

    pub(super) fn mapping_table(&self, cx: &Context<'_>) -> Option<MappingTable> {
        let mappings = self.learned.borrow();
        cx.objects.singleton(Kind::Translator)?;
        let describe = |ipv4: Ipv4Net| {
            let Learned { ipv6, originator, local_preference } = *mappings.get(ipv4)?;
            Some(LearnedMapping {
                ipv4: short(ipv4),
                ipv6: short(ipv6),
                originator: originator.to_string(),
                local_preference,
            })
        };
        let learned = mappings.in_use().len();
        let configured = static_sides(cx.objects).filter(|side| side.addr().is_ipv4()).count();
        Some(MappingTable {
            counts: MappingCounts {
                configured: configured as u32,
                learned: learned as u32,
                ignored: mappings.conflicts().len() as u32,
            },
            digest: format!("{:016x}", self.maps.read(Maps::digest).unwrap_or_default()),
            learned_mappings: mappings.in_use().take(MAX_LISTED_MAPPINGS).filter_map(describe).collect(),
            learned_mappings_truncated: learned > MAX_LISTED_MAPPINGS,
            fast_path: fast_path(cx).to_vec(),
        })
    }

    pub(super) fn translate(&self, lookup: &Lookup, explained: &mut Explained, cx: &mut Context<'_>) -> String {
        let describe = |mapping: Mapping| {
            let row = self.mapping_row(mapping, cx);
            let origin = match (row.name, row.originator) {
                (Some(name), _) if mapping.ipv6 == NAT64_IPV6.into() => return nat64_step(&name, mapping),
                (Some(name), _) => format!("ExplicitAddressMapping/{name}"),
                (_, Some(originator)) => format!("a mapping learned from {originator}"),
                _ => "a mapping that an earlier run left".to_owned(),
            };
            format!("{origin} ({} = {})", row.ipv4, row.ipv6)
        };
        let nat64 = translator(cx.objects).and_then(|spec| spec.nat64.as_ref());
        let may_share =
            nat64.is_some_and(|nat64| nat64.sources.iter().any(|source| IpNet::V6(source.0).contains(&lookup.source)));
        explained.addresses = self.maps.with_translator(|translator| {
            let mut addresses = translator.explain(lookup.source, lookup.destination, describe);
            if may_share && addresses.source.error.is_some() {
                addresses = translator.explain(NAT64_IPV6.into(), lookup.destination, describe);
                addresses.source.address = lookup.source;
            }
            addresses
        });
        let Some(addresses) = &explained.addresses else {
            return "unknown: an earlier run's translator is still at work".to_owned();
        };
        let Some(onward) = addresses.destination.translated.filter(|_| addresses.is_translated()) else {
            return "dropped: an address cannot be translated".to_owned();
        };
        match cx.kernel.path_to(onward).map(|path| path.device) {
            None if onward == NAT64_IPV6 => "dropped, unless it answers a flow that left through NAT64".to_owned(),
            None => format!("dropped after translation: this node has no route to {onward}"),
            Some(TRANSLATOR_DEVICE) => {
                format!("dropped after translation: {onward} is routed back into the translator")
            }
            Some(device) => {
                explained.translated = true;
                format!("{} and sent on {device}", if addresses.hairpinned { "hairpinned" } else { "translated" })
            }
        }
    }
}
