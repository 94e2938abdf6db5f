//! Keeping the node's BGP speaker in line with its objects, and collecting what it learns.

mod announce;
mod peering;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::{Ipv4Net, Ipv6Net};
use tokio::sync::Notify;

use self::announce::Announced;
use super::Reconciler;
use super::keyring::Keyring;
use crate::api::{Announce, BGPSpeakerSpec, ExplicitAddressMappingSpec, Kind, Problem, Reason, SecretKeyRef, Spec};
use crate::intent::Reservation;
use crate::kernel::model::Mapping;
use crate::plan::SelectedObjects;
use crate::subsystems::bfd;
use crate::subsystems::bgp::peering::Settings;
use crate::subsystems::bgp::{Advertised, Config, Password, Running};

const KINDS: &[Kind] = &[Kind::BGPSpeaker, Kind::OnDemandPeering, Kind::ExplicitAddressMapping, Kind::Translator];
/// A full table is taken in parts, so that the agent stays responsive.
const ROUTES_PER_PASS: usize = 16_384;

#[derive(Default)]
pub struct Bgp {
    running: Option<Running>,
    bfd: bfd::Service,
    /// Rung when the speaker has something new.
    pub news: Arc<Notify>,
    /// It has rung since the last pass.
    pub has_changed: bool,
    advertised: BTreeMap<Ipv4Net, Advertised>,
    announced: Announced,
    /// The revision of the gateways' costs that the speaker has.
    told_costs: Option<u64>,
    /// What is wrong with the speaker's configuration.
    problem: Option<Problem>,
    /// The OnDemandPeering as the speaker has it, or why it has not.
    peering: Option<Result<Settings, Problem>>,
    /// The revisions of the planner's reservations and of the keyring, as last followed.
    seen: Option<[u64; 2]>,
}

fn advertised_mappings(objects: &SelectedObjects) -> impl Iterator<Item = &ExplicitAddressMappingSpec> {
    objects.holders().filter_map(|(reservation, holder)| match (reservation, &holder.spec) {
        (Reservation::Announcement(_), Ok(Spec::ExplicitAddressMapping(spec))) => Some(spec.as_ref()),
        _ => None,
    })
}

fn advertised(spec: &ExplicitAddressMappingSpec) -> Option<Advertised> {
    let advertise = spec.advertise.as_ref()?;
    Some(Advertised {
        mapping: Mapping { ipv4: spec.ipv4.0, ipv6: spec.ipv6.0 },
        local_preference: advertise.local_preference.unwrap_or(100),
        communities: advertise.communities.iter().map(|community| community.0).collect(),
        health_check: advertise.health_check.as_ref().map(|check| (check.tcp_port, check.period())),
    })
}

fn mapping_prefix(spec: &BGPSpeakerSpec, objects: &SelectedObjects) -> Option<Ipv6Net> {
    let of_translator = || match &objects.singleton(Kind::Translator)?.spec {
        Ok(Spec::Translator(translator)) => Some(translator.prefix).filter(|prefix| prefix.0.prefix_len() == 96),
        _ => None,
    };
    spec.mapping_prefix.or_else(of_translator).map(|prefix| prefix.0)
}

impl Bgp {
    pub fn new(bfd: bfd::Service) -> Self {
        Self { bfd, ..Self::default() }
    }

    /// Tells the speaker what a pass has changed.
    pub fn follow(&mut self, reconciler: &mut Reconciler, keyring: &Keyring) {
        self.has_changed = false;
        self.follow_objects(reconciler, keyring);
        let (Some(running), Some(speaker)) = (&self.running, reconciler.objects.singleton(Kind::BGPSpeaker).cloned())
        else {
            return;
        };
        let Ok(Spec::BGPSpeaker(spec)) = &speaker.spec else { return };
        let has_all_mappings = running.with_speaker(|speaker, _| speaker.has_all_mappings());
        let routes =
            self.announced.update(spec.announce.as_ref().unwrap_or(&Announce::default()), has_all_mappings, reconciler);
        let revision = reconciler.routes.cost_revision();
        running.with_speaker(|speaker, now| {
            speaker.announce(routes);
            if self.told_costs.replace(revision) != Some(revision) {
                speaker.set_costs(|gateway| reconciler.routes.cost(gateway));
            }
            speaker.ready_to_finish_starting(now);
        });
    }

    /// Starts, changes or stops the speaker, if the objects that concern it have changed.
    fn follow_objects(&mut self, reconciler: &mut Reconciler, keyring: &Keyring) {
        let (peering, objects) = (peering::settings(reconciler, keyring), &reconciler.objects);
        let revisions = [objects.revision_of(KINDS), keyring.revision];
        if self.seen.replace(revisions) == Some(revisions) && peering == self.peering {
            return;
        }
        self.peering = peering;
        match self.config(objects, keyring) {
            Some(config) => self.problem = self.configure(config).err().or(self.problem.take()),
            None => {
                self.running.take().into_iter().for_each(Running::shut_down);
                self.advertised.clear();
                self.announced = Announced::default();
                reconciler.learned.forget_all();
                reconciler.routes.forget_all();
            }
        }
        let Some(running) = &mut self.running else { return };
        let wanted = advertised_mappings(objects).filter_map(advertised).map(|own| (own.mapping.ipv4, own)).collect();
        let old = std::mem::replace(&mut self.advertised, wanted);
        for prefix in old
            .keys()
            .chain(self.advertised.keys())
            .filter(|prefix| old.get(prefix) != self.advertised.get(prefix))
            .collect::<BTreeSet<_>>()
        {
            running.advertise(*prefix, self.advertised.get(prefix).cloned());
        }
    }

    fn configure(&mut self, config: Config) -> Result<(), Problem> {
        let cannot_start = |error: std::io::Error| {
            Problem::new(Reason::KernelError, format_args!("cannot start the speaker: {error}"))
        };
        let running = match &mut self.running {
            Some(running) => running,
            idle => idle.insert(Running::start(config.clone(), &self.bfd, self.news.clone()).map_err(cannot_start)?),
        };
        if let Err(error) = running.configure(config, self.peering.clone().and_then(Result::ok)) {
            let advice = format_args!("cannot listen for Neighbor Advertisements: {error}: grant CAP_NET_RAW");
            self.peering = Some(Err(Problem::new(Reason::PortUnavailable, advice)));
        }
        Ok(())
    }

    fn config(&mut self, objects: &SelectedObjects, keyring: &Keyring) -> Option<Config> {
        let spec = objects.singleton(Kind::BGPSpeaker).and_then(|speaker| match &speaker.spec {
            Ok(Spec::BGPSpeaker(spec)) => Some(spec),
            _ => None,
        });
        self.problem = None;
        let prefix = mapping_prefix(spec?, objects);
        if prefix.is_none() && spec?.carries_mappings() {
            self.problem = Some(Problem::new(
                Reason::Mismatch,
                "this node has no Translator with a /96 prefix: set spec.mappingPrefix",
            ));
        }
        let password = |reference: &SecretKeyRef| {
            let found = keyring
                .get(reference, SecretKeyRef::MAX_PASSWORD_BYTES)
                .map_err(|problem| self.problem = Some(problem));
            found.map_or(Password::Missing, Password::Key)
        };
        Some(Config::new(spec?, &objects.node().name, prefix, password))
    }

    /// Passes the speaker's latest best paths to the planner.
    pub fn collect(&self, reconciler: &mut Reconciler) {
        let Some(running) = &self.running else { return };
        // Under one lock, so that what the last run left is not let go before its successors are in.
        let (changes, has_more, is_starting) = running.with_speaker(|speaker, _| {
            (speaker.take_changes(ROUTES_PER_PASS), speaker.has_changes(), speaker.is_starting())
        });
        changes.mappings.into_iter().for_each(|(ipv4, learned)| reconciler.learned.offer(ipv4, learned));
        changes.routes.into_iter().for_each(|(prefix, next_hop)| reconciler.routes.offer(prefix, next_hop));
        changes.gateways.into_iter().for_each(|gateways| reconciler.routes.list_gateways(gateways));
        // Paths whose next hops have no cost yet have still to become routes.
        let has_all = !has_more && self.told_costs == Some(reconciler.routes.cost_revision());
        if has_more || (!has_all && reconciler.is_relearning()) {
            self.news.notify_one();
        }
        if !is_starting && has_all {
            reconciler.finish_relearning();
        }
    }
}
