//! Which routes this node's speaker originates.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::mpsc;

use ipnet::{IpNet, Ipv4Net};

use super::servers::Servers;
use crate::api::{Announce, BGPSpeakerSpec, Kind, Role, Spec};
use crate::intent::{DEFAULT_METRIC, Reservation};
use crate::kernel::model::{Class, Host, Interest, Key, MAIN_TABLE, NAT64_IPV4, RouteKey, Value};
use crate::net::is_link_local;
use crate::subsystems::Context;
use crate::subsystems::bgp::Running;

/// How many mappings a report follows to the peers. What stops one stops all, unless it is an export list.
const MAX_CHECKED: usize = 100;

#[derive(Default)]
pub struct Announced {
    /// What `announce.addresses` comes to on this node.
    host_routes: Vec<IpNet>,
    /// Those, `announce.prefixes`, and the translator's own prefix.
    listed: BTreeSet<IpNet>,
    /// None while the translator is not announced.
    relay: Option<Relay>,
    /// Why it is not, if it should be.
    pub withheld: Option<&'static str>,
}

struct Relay {
    prefix: IpNet,
    servers: Servers,
    /// What has changed in the kernel since `servers` was brought up to date.
    changes: mpsc::Receiver<Key>,
}

fn ipv4_prefix(key: &Key) -> Option<Ipv4Net> {
    match key {
        Key::Mapping(ipv4) | Key::Route(RouteKey { destination: IpNet::V4(ipv4), .. }) => Some(*ipv4),
        _ => None,
    }
}

/// The prefix of this node's border relay, if nothing is wrong with that.
fn working_translator(cx: &Context<'_>) -> Option<IpNet> {
    let translator = cx.objects.singleton(Kind::Translator)?;
    let Ok(Spec::Translator(spec)) = &translator.spec else { return None };
    let works = spec.role.unwrap_or_default() == Role::BorderRelay
        && cx.delta.observed(&Key::Translator).is_some()
        && !cx.delta.problems().by_object.contains_key(&translator.id);
    works.then_some(spec.prefix.0.into())
}

fn has_nat64(cx: &Context<'_>) -> bool {
    let spec = cx.objects.singleton(Kind::Translator).map(|translator| &translator.spec);
    matches!(spec, Some(Ok(Spec::Translator(spec))) if spec.nat64.is_some())
}

pub(super) fn has_static_mappings(cx: &Context<'_>) -> bool {
    cx.objects.holders().any(|(reservation, _)| matches!(reservation, Reservation::MappingSide(_)))
}

/// The IPv6 side of a mapping that the kernel translates, and that other nodes may hear of.
fn server_of(ipv4: Ipv4Net, cx: &Context<'_>) -> Option<Ipv6Addr> {
    let in_force = |key: Key| cx.delta.winner(&key).and(cx.delta.observed(&key));
    in_force(Key::Route(RouteKey::new(MAIN_TABLE, ipv4.into(), DEFAULT_METRIC)))
        .filter(|_| ipv4 != NAT64_IPV4.into())?;
    if let Value::Mapping(ipv6) = in_force(Key::Mapping(ipv4))? { Some(ipv6.network()) } else { None }
}

impl Announced {
    pub fn follow_addresses(&mut self, spec: &BGPSpeakerSpec, host: &mut impl Host) {
        let within = spec.announce.as_ref().map_or(&[][..], |announce| &announce.addresses);
        let is_wanted = |own: &IpAddr| {
            !own.is_loopback() && !is_link_local(*own) && within.iter().any(|prefix| prefix.0.contains(own))
        };
        self.host_routes = host.local_addresses().into_iter().filter(is_wanted).map(IpNet::from).collect();
    }

    /// Why something that the spec announces draws no traffic.
    pub fn problem(&self, spec: &BGPSpeakerSpec, running: &Running) -> Option<String> {
        let wanted = spec.announce.as_ref()?;
        if let Some(why) = self.withheld {
            return Some(format!("the translator is not announced, because {why}"));
        }
        if !wanted.addresses.is_empty() && self.host_routes.is_empty() {
            return Some(
                "this node has no address within spec.announce.addresses: add one, or correct the list".to_owned(),
            );
        }
        let unreachable = self.relay.as_ref().map(|relay| relay.servers.unreachable());
        if let Some((all, (ipv4, ipv6))) = unreachable.and_then(|all| Some((all, all.first_key_value()?))) {
            let others = if all.len() > 1 { format!(" (one of {})", all.len()) } else { String::new() };
            return Some(format!(
                "{ipv4}{others} is withdrawn, because this node has no working route to {ipv6}: check its links and routes"
            ));
        }
        running.with_speaker(|speaker, _| {
            let unheard =
                |prefix: IpNet| Some(format!("no peer can use {prefix}, because {}", speaker.why_unheard(prefix)?));
            // The translator's prefix may be routed by other means, and is then not exported.
            let is_exported = |prefix: &IpNet| {
                let config = speaker.config();
                config.peers.iter().any(|peer| peer.outbound.policy.allows_prefix(*prefix, config.identity))
            };
            let of_relay = self.relay.iter().flat_map(|relay| {
                std::iter::once(relay.prefix).chain(relay.servers.mappings().take(MAX_CHECKED).map(IpNet::from))
            });
            wanted
                .prefixes
                .iter()
                .map(|prefix| prefix.0)
                .chain(self.host_routes.iter().copied())
                .chain(of_relay.filter(is_exported))
                .find_map(unheard)
        })
    }

    /// Returns each prefix that may have changed, with whether to announce it. `lacks_mappings` says why a relay would
    /// drop the traffic that it drew.
    pub fn update(
        &mut self,
        wanted: &Announce,
        lacks_mappings: Option<&'static str>,
        cx: &mut Context<'_>,
    ) -> Vec<(IpNet, bool)> {
        let prefix = (wanted.translator == Some(true)).then(|| match lacks_mappings {
            Some(why) => Err(why),
            None => working_translator(cx).ok_or("this node has no BorderRelay that is ready: see its Translator"),
        });
        self.withheld = prefix.and_then(Result::err);
        let mut touched: Vec<IpNet> =
            self.follow_relay(prefix.and_then(Result::ok), cx).into_iter().map(IpNet::from).collect();
        let own_prefix =
            self.relay.as_ref().filter(|relay| has_nat64(cx) || !relay.servers.is_cut_off()).map(|relay| relay.prefix);
        let listed: BTreeSet<IpNet> = wanted
            .prefixes
            .iter()
            .map(|prefix| prefix.0)
            .chain(self.host_routes.iter().copied())
            .chain(own_prefix)
            .collect();
        touched.extend(std::mem::replace(&mut self.listed, listed).symmetric_difference(&self.listed));
        let is_mapped = |prefix: IpNet| matches!((prefix, &self.relay), (IpNet::V4(ipv4), Some(relay)) if relay.servers.is_reached(ipv4));
        touched.into_iter().map(|prefix| (prefix, self.listed.contains(&prefix) || is_mapped(prefix))).collect()
    }

    /// Returns the mappings that may have started or stopped working.
    fn follow_relay(&mut self, prefix: Option<IpNet>, cx: &mut Context<'_>) -> Vec<Ipv4Net> {
        let route_changes = cx.route_changes.take(prefix.is_some());
        let ended = self.relay.take_if(|relay| Some(relay.prefix) != prefix);
        let mut touched = Vec::from_iter(ended.iter().flat_map(|relay| relay.servers.mappings()));
        let Some(prefix) = prefix else { return touched };
        let mut to_check = HashSet::new();
        let relay = self.relay.get_or_insert_with(|| {
            to_check.extend(cx.delta.claimed(Class::Mapping).filter_map(ipv4_prefix));
            Relay { prefix, servers: Servers::default(), changes: cx.delta.subscribe(|key| ipv4_prefix(key).is_some()) }
        });
        to_check.extend(relay.changes.try_iter().filter_map(|key| ipv4_prefix(&key)));
        to_check.extend(relay.servers.affected_by(&route_changes, prefix, cx.kernel));
        touched.extend(
            to_check.into_iter().filter(|ipv4| relay.servers.set(*ipv4, server_of(*ipv4, cx), prefix, cx.kernel)),
        );
        touched
    }
}
