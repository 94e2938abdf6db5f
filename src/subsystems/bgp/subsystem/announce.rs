//! Which routes this node's speaker originates.

use std::collections::BTreeSet;
use std::sync::mpsc;

use ipnet::{IpNet, Ipv4Net};

use crate::api::{Announce, BGPSpeakerSpec, Kind, Prefix, Role, Spec};
use crate::intent::{DEFAULT_METRIC, Reservation};
use crate::kernel::model::{Class, Interest, Key, MAIN_TABLE, RouteKey};
use crate::subsystems::Context;
use crate::subsystems::bgp::Running;

#[derive(Default)]
pub struct Announced {
    /// `announce.prefixes`, and the translator's own prefix.
    listed: BTreeSet<IpNet>,
    /// The IPv4 side of each mapping. None while the translator is not announced.
    mapped: Option<BTreeSet<Ipv4Net>>,
    /// What has changed in the kernel since `mapped` was brought up to date.
    changes: Option<mpsc::Receiver<Key>>,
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

pub(super) fn has_static_mappings(cx: &Context<'_>) -> bool {
    cx.objects.holders().any(|(reservation, _)| matches!(reservation, Reservation::MappingSide(_)))
}

fn translates(ipv4: Ipv4Net, cx: &Context<'_>) -> bool {
    let keys = [Key::Mapping(ipv4), Key::Route(RouteKey::new(MAIN_TABLE, ipv4.into(), DEFAULT_METRIC))];
    keys.iter().all(|key| cx.delta.winner(key).is_some() && cx.delta.observed(key).is_some())
}

impl Announced {
    /// Why something that the spec announces draws no traffic.
    pub fn problem(&self, spec: &BGPSpeakerSpec, running: &Running) -> Option<String> {
        let wanted = spec.announce.as_ref()?;
        if wanted.translator == Some(true) && self.mapped.is_none() {
            return Some(
                "the translator is not announced: this node needs a BorderRelay that is ready, and all its mappings"
                    .to_owned(),
            );
        }
        running.with_speaker(|speaker, _| {
            let unheard =
                |prefix: &Prefix| Some(format!("no peer can use {prefix}, because {}", speaker.why_unheard(prefix.0)?));
            wanted.prefixes.iter().find_map(unheard)
        })
    }

    /// Returns each prefix that may have changed, with whether to announce it. A relay that is still learning its
    /// mappings would drop the traffic that it drew.
    pub fn update(&mut self, wanted: &Announce, has_all_mappings: bool, cx: &mut Context<'_>) -> Vec<(IpNet, bool)> {
        let prefix = (wanted.translator == Some(true) && has_all_mappings).then(|| working_translator(cx)).flatten();
        let listed: BTreeSet<IpNet> = wanted.prefixes.iter().map(|prefix| prefix.0).chain(prefix).collect();
        let mut touched: Vec<IpNet> =
            std::mem::replace(&mut self.listed, listed).symmetric_difference(&self.listed).copied().collect();

        let to_check: Vec<Ipv4Net> = match (prefix, &self.changes) {
            (Some(_), Some(changes)) => changes.try_iter().filter_map(|key| ipv4_prefix(&key)).collect(),
            (Some(_), None) => {
                self.changes = Some(cx.delta.subscribe(|key| ipv4_prefix(key).is_some()));
                cx.delta.claimed(Class::Mapping).filter_map(ipv4_prefix).collect()
            }
            (None, _) => {
                self.changes = None;
                self.mapped.take().into_iter().flatten().collect()
            }
        };
        if prefix.is_some() {
            let mapped = self.mapped.get_or_insert_default();
            let has_changed =
                |ipv4: &Ipv4Net| if translates(*ipv4, cx) { mapped.insert(*ipv4) } else { mapped.remove(ipv4) };
            touched.extend(to_check.into_iter().filter(has_changed).map(IpNet::from));
        } else {
            touched.extend(to_check.into_iter().map(IpNet::from));
        }
        let is_mapped =
            |prefix: &IpNet| matches!((prefix, &self.mapped), (IpNet::V4(ipv4), Some(mapped)) if mapped.contains(ipv4));
        touched.into_iter().map(|prefix| (prefix, self.listed.contains(&prefix) || is_mapped(&prefix))).collect()
    }
}
