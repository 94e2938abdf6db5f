//! Keeping the node's BGP speaker in line with its objects, and collecting what it learns.

mod announce;
mod answer;
mod drain;
mod local;
mod peering;
mod report;
mod restart;
mod route_options;
mod rows;
mod servers;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use ipnet::{Ipv4Net, Ipv6Net};

use self::announce::Announced;
pub use self::drain::DrainState;
pub use self::report::PeerRow;
use self::restart::{Restart, Stored};
pub use self::rows::AdvertisedRow;
use crate::api::{
    Announce, BGPSpeakerSpec, ExplicitAddressMappingSpec, Kind, Node, Object, Problem, Reason, SecretKeyRef, Spec,
};
use crate::intent::Reservation;
use crate::kernel::model::Mapping;
use crate::kernel::{Error, Journal};
use crate::plan::{NextHops, SelectedObjects};
use crate::subsystems::bgp::peering::Settings;
use crate::subsystems::bgp::speaker::{Speaker, Start};
use crate::subsystems::bgp::{Advertised, Config, Local, Password, Running};
use crate::subsystems::resync::Resync;
use crate::subsystems::siit::SharedMappings;
use crate::subsystems::{Answer, CatchingUp, Context, Keyring, Query, Sections, Subsystem, Waker, bfd};
use crate::support::metrics::Metrics;

const KINDS: &[Kind] = &[Kind::BGPSpeaker, Kind::OnDemandPeering, Kind::ExplicitAddressMapping, Kind::Translator];
/// A full table is taken in parts, so that the agent stays responsive.
const ROUTES_PER_PASS: usize = 16_384;

pub struct Bgp {
    running: Option<Running>,
    bfd: bfd::Service,
    learned: SharedMappings,
    waker: Waker,
    stored: Journal<Stored>,
    restart: Restart,
    drain_cause: Option<drain::Cause>,
    installs_routes: bool,
    advertised: BTreeMap<Ipv4Net, Advertised>,
    announced: Announced,
    /// The revision of the gateways' costs that the speaker has.
    told_costs: Option<u64>,
    /// What is wrong with the speaker's configuration.
    problem: Option<Problem>,
    /// The OnDemandPeering as the speaker has it, or why it has not.
    peering: Option<Result<Settings, Problem>>,
    /// The revisions of the objects, the keyring and the devices, as last synced.
    resync: Resync<[u64; 3]>,
    /// The node as last synced.
    node: Node,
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
        health_check: advertise.health_check.clone(),
    })
}

fn mapping_prefix(spec: &BGPSpeakerSpec, objects: &SelectedObjects) -> Option<Ipv6Net> {
    let of_translator = || match &objects.singleton(Kind::Translator)?.spec {
        Ok(Spec::Translator(translator)) => Some(translator.prefix).filter(|prefix| prefix.0.prefix_len() == 96),
        _ => None,
    };
    spec.mapping_prefix.or_else(of_translator).map(|prefix| prefix.0)
}

impl Subsystem for Bgp {
    fn collect(&mut self, cx: &mut Context<'_>) {
        if let Some(speaker) = cx.objects.singleton(Kind::BGPSpeaker) {
            cx.routes.set_owner(speaker);
        }
        let Some(running) = &self.running else { return };
        // Under one lock, so that what the last run left is not let go before its successors are in.
        let (changes, has_more, caught_up) = running.with_speaker(|speaker, _| {
            (speaker.take_changes(ROUTES_PER_PASS), speaker.has_changes(), speaker.caught_up())
        });
        if let Some(gateways) = changes.gateways {
            cx.routes.list_gateways(gateways);
        }
        for (prefix, next_hops) in changes.routes {
            cx.routes.offer(prefix, &if self.installs_routes { next_hops } else { NextHops::new() });
        }
        // Paths whose next hops have no cost yet have still to become routes.
        if !has_more && self.told_costs == Some(cx.routes.cost_revision()) {
            self.restart.caught_up = caught_up;
        }
        (self.restart.caught_up.can_select.mappings, self.restart.caught_up.has_all.mappings) =
            (caught_up.can_select.mappings, caught_up.has_all.mappings);
        self.restart.offer(changes.mappings, &mut self.learned.borrow_mut(), cx);
        cx.routes.defer_selection(!self.restart.caught_up.can_select.routes);
        if has_more {
            self.waker.wake();
        }
    }

    fn sync(&mut self, cx: &mut Context<'_>, keyring: &Keyring) {
        self.follow_objects(cx, keyring);
        self.follow_drain(cx);
        let (Some(running), Some(speaker)) = (&self.running, cx.objects.singleton(Kind::BGPSpeaker).cloned()) else {
            return;
        };
        let Ok(Spec::BGPSpeaker(spec)) = &speaker.spec else { return };
        let (unset, caught_up) = (Announce::default(), self.restart.caught_up);
        let wanted = spec.announce.as_ref().unwrap_or(&unset);
        let has_lost = |speaker: &mut Speaker, _| speaker.has_lost_its_mappings(|| announce::has_static_mappings(cx));
        let lacks_mappings = match wanted.translator == Some(true) && running.with_speaker(has_lost) {
            true => Some("no peer that it imports mappings from has sent them: see `fibula show peers`"),
            false => (!caught_up.can_select.mappings).then_some("it is still learning its mappings"),
        };
        let routes = self.announced.update(wanted, lacks_mappings, cx);
        // Until then the translator may be waiting to replace an earlier run's program.
        let is_settled = wanted.translator != Some(true) || (caught_up.has_all.mappings && !cx.delta.has_work());
        let revision = cx.routes.cost_revision();
        let is_behind = running.with_speaker(|speaker, now| {
            speaker.announce(routes);
            if self.told_costs.replace(revision) != Some(revision) {
                speaker.set_costs(|gateway| cx.routes.cost(gateway).or((!self.installs_routes).then_some(u32::MAX)));
            }
            if is_settled {
                speaker.own_routes_are_known(now);
            }
            speaker.caught_up() != caught_up
        });
        if is_behind {
            self.waker.wake();
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.resync.deadline()
    }

    /// Any mapping or learned route that an earlier run left may be one that a peer has yet to send again.
    fn catching_up(&self, objects: &SelectedObjects) -> Option<CatchingUp> {
        objects.singleton(Kind::BGPSpeaker).and_then(|_| self.restart.catching_up())
    }

    fn problem(&self, object: &Object, cx: &Context<'_>) -> Option<Problem> {
        match object.spec.as_ref().ok()? {
            _ if cx.objects.has_agent() => self.problem_of(object, cx.routes),
            Spec::BGPSpeaker(_) | Spec::OnDemandPeering(_) | Spec::ExplicitAddressMapping(_) => {
                Some(Problem::needs_agent("BGP"))
            }
            _ => None,
        }
    }

    fn report(&self, sections: &mut Sections, cx: &mut Context<'_>) {
        let Some(running) = &self.running else { return };
        sections.bgp = Some(report::speaker(running, self.drain_cause, cx.routes));
        sections.exchange = report::exchange(running, cx.objects);
        sections.refused_connections = Some(running.with_speaker(|speaker, _| speaker.refused_connections()));
    }

    fn metrics(&self, sections: &Sections, metrics: &mut Metrics) {
        report::metrics(sections, self.running.as_ref(), metrics);
    }

    fn answer(&mut self, query: &Query, cx: &mut Context<'_>) -> Option<Answer> {
        self.answer_query(query, cx)
    }

    fn clean_up(&mut self) -> Result<(), Error> {
        self.stored.edit(|stored| *stored = Stored::default())
    }
}

impl Bgp {
    pub fn open(
        state_folder: &Path,
        bfd: &bfd::Service,
        learned: &SharedMappings,
        waker: &Waker,
    ) -> Result<Self, Error> {
        Ok(Self {
            running: None,
            bfd: bfd.clone(),
            learned: learned.clone(),
            waker: waker.clone(),
            stored: Journal::open(state_folder, "-bgp")?,
            restart: Restart::default(),
            drain_cause: None,
            installs_routes: true,
            advertised: BTreeMap::new(),
            announced: Announced::default(),
            told_costs: None,
            problem: None,
            peering: None,
            resync: Resync::default(),
            node: Node::default(),
        })
    }

    /// What cannot be stored costs at most a graceful restart, so the speaker goes on.
    fn store(&mut self, edit: impl FnOnce(&mut Stored)) {
        let mut stored = self.stored.entries.clone();
        edit(&mut stored);
        if stored != self.stored.entries
            && let Err(error) = self.stored.edit(|entries| *entries = stored)
        {
            tracing::warn!("{error}");
        }
    }

    fn follow_drain(&mut self, cx: &mut Context<'_>) {
        let Some((running, Ok(Spec::BGPSpeaker(spec)))) =
            self.running.as_ref().zip(cx.objects.singleton(Kind::BGPSpeaker).map(|speaker| &speaker.spec))
        else {
            return;
        };
        let (unset, is_commanded) = (Announce::default(), self.stored.entries.is_drained);
        let cause =
            drain::Cause::find(spec.announce.as_ref().unwrap_or(&unset), cx.objects.node(), is_commanded, cx.kernel);
        running.with_speaker(|speaker, now| speaker.set_drain(cause.is_some(), now));
        match (std::mem::replace(&mut self.drain_cause, cause), cause) {
            (before, Some(now)) if before != cause => tracing::info!("draining this node, because {now}"),
            (Some(_), None) => tracing::info!("this node is no longer drained"),
            _ => {}
        }
    }

    /// Starts, changes or stops the speaker, if the objects that concern it have changed.
    fn follow_objects(&mut self, cx: &mut Context<'_>, keyring: &Keyring) {
        let peering = peering::settings(cx, keyring);
        let revisions = [cx.objects.revision_of(KINDS), keyring.revision(), cx.kernel.device_revision()];
        if !self.resync.take_due(revisions, cx.now) && peering == self.peering && self.node == *cx.objects.node() {
            return;
        }
        (self.peering, self.node, self.problem) = (peering, cx.objects.node().clone(), None);
        let speaker = cx.objects.singleton(Kind::BGPSpeaker).cloned();
        match speaker.as_ref().map(|speaker| &speaker.spec) {
            Some(Ok(Spec::BGPSpeaker(spec))) => {
                let (options, problem) = route_options::of(spec, cx.kernel);
                (self.installs_routes, self.problem) = (spec.installs_routes() && options.is_some(), problem);
                cx.routes.set_options(options.unwrap_or(cx.routes.options()));
                self.announced.follow_addresses(spec, cx.kernel);
                let start = self.running.is_none().then(|| self.restart.start(spec, &self.stored.entries, cx));
                // After an error, a speaker that is running goes on as it was.
                let outcome = self.config(spec, cx, keyring).and_then(|config| self.configure(config, start));
                self.problem = outcome.err().or(self.problem.take());
                let is_running = self.running.is_some();
                self.store(|stored| stored.has_run |= is_running);
                self.resync.retry_if(!is_running, cx.now);
            }
            _ => {
                if let Some(running) = self.running.take() {
                    running.shut_down();
                    self.waker.wake();
                }
                // While objects are held back, the speaker may only be unknown.
                let has_had_no_speaker = self.restart.has_had_no_speaker || !cx.retains_everything;
                self.restart = Restart::default();
                self.restart.has_had_no_speaker = has_had_no_speaker;
                self.store(|stored| stored.has_run &= !has_had_no_speaker);
                cx.routes.defer_selection(false);
                self.told_costs = None;
                self.advertised.clear();
                self.announced = Announced::default();
                cx.route_changes.take(false);
                self.learned.borrow_mut().forget_all();
                cx.routes.forget_all();
            }
        }
        let Some(running) = &mut self.running else { return };
        let wanted =
            advertised_mappings(cx.objects).filter_map(advertised).map(|own| (own.mapping.ipv4, own)).collect();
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

    fn configure(&mut self, config: Config, start: Option<Start>) -> Result<(), Problem> {
        let cannot_start = |error: std::io::Error| {
            Problem::new(Reason::KernelError, format_args!("cannot start the speaker: {error}"))
        };
        let running = match &mut self.running {
            Some(running) => running,
            idle => idle.insert(
                Running::start(config.clone(), start.unwrap_or_default(), &self.bfd, self.waker.clone())
                    .map_err(cannot_start)?,
            ),
        };
        if let Err(error) = running.configure(config, self.peering.clone().and_then(Result::ok)) {
            let advice = format_args!("cannot listen for Neighbor Advertisements: {error}: grant CAP_NET_RAW");
            self.peering = Some(Err(Problem::new(Reason::PortUnavailable, advice)));
        }
        Ok(())
    }

    fn config(&mut self, spec: &BGPSpeakerSpec, cx: &mut Context<'_>, keyring: &Keyring) -> Result<Config, Problem> {
        local::check_asn(spec, &self.node)?;
        let sources = spec.peers.iter().filter_map(|peer| Some(peer.source_address?.0));
        let sources = sources.chain(cx.routes.options().sources.into_iter().flatten());
        let local = Local {
            own_addresses: BTreeSet::from_iter(sources.chain(self.node.addresses.iter().copied()))
                .into_iter()
                .collect(),
            node_name: self.node.name.clone(),
            mapping_prefix: mapping_prefix(spec, cx.objects),
            interfaces: Arc::new(local::interfaces(spec, cx.kernel)),
        };
        self.problem = self.problem.take().or_else(|| local::problem(spec, cx.kernel));
        if local.mapping_prefix.is_none() && spec.carries_mappings() {
            let advice = "this node has no Translator with a /96 prefix: set spec.mappingPrefix";
            self.problem = Some(Problem::new(Reason::Mismatch, advice));
        }
        let password = |reference: &SecretKeyRef| {
            let found = keyring.get(reference, SecretKeyRef::MAX_PASSWORD_BYTES);
            found.map_err(|problem| self.problem = Some(problem)).map_or(Password::Missing, Password::Key)
        };
        Ok(Config::new(spec, &local, password))
    }
}
