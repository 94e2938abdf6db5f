//! SRv6's part in the agent: measuring this node's links, and giving its computed routes their segments.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::net::Ipv6Addr;
use std::time::Instant;

use k8s_openapi::jiff::Timestamp;
use kube::Client;

use super::counter::TagCounter;
use super::paths::{Demand, Drawing, Meter, Network, Pathfinder, Snapshot, TICK, Topology, settled_use};
use super::relay::Relay;
use super::watch::NetworkWatch;
use crate::api::{ComputedPath, DeviceName, FibulaNodeStatus, Kind, LinkUse, Rate, SRv6Link, SRv6Report, Spec};
use crate::intent::{DEFAULT_METRIC, Input, InputKey};
use crate::kernel::model::{Host, Key, MAIN_TABLE, RouteKey};
use crate::kernel::{self, Kernel};
use crate::plan::{Delta, Retained, SelectedObjects};
use crate::subsystems::{Answer, CatchingUp, Context, Keyring, Query, Sections, Subsystem, Waker};

const KINDS: &[Kind] = &[Kind::SRv6Node, Kind::SRv6Route];
const MAX_REPORTED_PATHS: usize = 200;

#[derive(Default)]
pub struct Srv6 {
    /// None when running from files.
    client: Option<Client>,
    watch: Option<NetworkWatch>,
    network: Network,
    topology: Topology,
    finder: Pathfinder,
    own_links: Vec<SRv6Link>,
    /// Each device's meter and speed, for as long as it keeps its index and its carrier.
    devices: HashMap<u32, (Meter, Option<u64>)>,
    counter: Option<Result<TagCounter, String>>,
    route_meters: HashMap<u16, Meter>,
    /// What each route sends, by its tag.
    rates: HashMap<u16, u64>,
    has_chosen: bool,
    /// The revision of the objects as last synced.
    synced: Option<u64>,
    next_tick: Option<Instant>,
    relay: Relay,
    relay_error: Option<std::io::Error>,
    waker: Waker,
}

fn has_sid(delta: &Delta, sid: ipnet::Ipv6Net) -> bool {
    delta.observed(&Key::Route(RouteKey::new(MAIN_TABLE, sid.into(), DEFAULT_METRIC))).is_some()
}

fn demands(objects: &SelectedObjects) -> impl Iterator<Item = (String, Demand)> {
    objects.valid(Kind::SRv6Route).filter(|object| object.applies_to(objects.node(), None)).filter_map(|object| {
        let Ok(Spec::SRv6Route(spec)) = &object.spec else { return None };
        Some((object.id.name.to_string(), Demand::of(spec)?))
    })
}

impl Subsystem for Srv6 {
    fn collect(&mut self, cx: &mut Context<'_>) {
        if let Some(watch) = &mut self.watch {
            watch.drain_into(&mut self.network);
        }
        // An edited route must not be written with its old segments.
        let is_edited = self.synced.is_some_and(|synced| synced != cx.objects.revision_anywhere_of(KINDS));
        if is_edited || !cx.objects.has_agent() {
            self.update(cx);
        }
    }

    fn sync(&mut self, cx: &mut Context<'_>, _: &Keyring) {
        self.relay_error = self.relay.serve(cx.objects).err();
        // Paths also depend on this node's own SIDs and routes, which may only just have been written.
        let is_due = self.synced.is_none() || self.next_tick.is_some_and(|tick| tick <= cx.now);
        if is_due && cx.has_read_kernel {
            self.update(cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_tick
    }

    fn connect(&mut self, client: &Client) {
        (self.client, self.network) = (Some(client.clone()), Network::in_cluster());
    }

    /// So a restart moves no path, here or on another node.
    fn resume(&mut self, last_report: &FibulaNodeStatus) {
        self.synced = None;
        self.network.own = last_report.srv6.clone().unwrap_or_default();
        self.finder.inherited.clone_from(&self.network.own.paths);
    }

    /// Until this run has chosen its paths, it cannot tell what the last run's still need.
    fn catching_up(&self, objects: &SelectedObjects) -> Option<CatchingUp> {
        let is_starting = !self.has_chosen && demands(objects).next().is_some();
        is_starting.then(|| CatchingUp { retained: vec![Retained::Everything], not_ready: None })
    }

    fn warnings(&self) -> Vec<String> {
        let counter = self.counter.iter().filter_map(|counter| counter.as_ref().err()).map(|error| {
            format!(
                "cannot count computed routes' own traffic, which needs CAP_BPF and CAP_NET_RAW, so it may count \
                 against them: {error}"
            )
        });
        let relay = self
            .relay_error
            .iter()
            .map(|error| format!("cannot pass on SRv6 path MTU errors, which needs CAP_NET_RAW: {error}"));
        counter.chain(relay).chain(self.watch.iter().flat_map(NetworkWatch::warnings)).collect()
    }

    fn report(&self, sections: &mut Sections, _: &mut Context<'_>) {
        sections.srv6 = Some(self.network.own.clone()).filter(|report| *report != SRv6Report::default());
    }

    fn answer(&mut self, query: &Query, _: &mut Context<'_>) -> Option<Answer> {
        let rate = |route: &str| self.rates.get(&self.finder.tag_of(route)?).copied();
        let with_exact_rate = |path: &ComputedPath| ComputedPath { rate: rate(&path.route), ..path.clone() };
        match query {
            Query::Paths => Some(Answer::rows(self.finder.paths().map(with_exact_rate))),
            Query::Topology => Some(Answer::value(Drawing::new(&self.topology, &self.network, self.finder.paths()))),
            _ => None,
        }
    }
}

impl Srv6 {
    pub fn new(waker: &Waker) -> Self {
        Self { waker: waker.clone(), ..Self::default() }
    }

    fn update(&mut self, cx: &mut Context<'_>) {
        let (Context { kernel, objects, delta, .. }, now) = (cx, Instant::now());
        let revision = objects.revision_anywhere_of(KINDS);
        if self.synced.replace(revision) != Some(revision) {
            self.follow_objects(objects);
        }
        let own = self.topology.on_node(&self.network.node_name).map(|router| &self.topology.routers[router]);
        let exits = own.into_iter().flat_map(|router| router.exits()).filter(|exit| has_sid(delta, exit.sid.0));
        let exits: Vec<String> = exits.map(|exit| exit.sid.0.addr().to_string()).collect();
        let is_active = !self.finder.is_idle() || (self.network.is_measured() && own.is_some());
        self.next_tick = is_active.then(|| now + TICK);

        let before = self.network.own.clone();
        let links = self.measure_links(kernel, delta, now);
        self.network.set_own(SRv6Report { links, exits, paths: before.paths.clone() }, now);
        if !self.finder.is_idle() {
            self.choose(kernel, now);
        }
        self.has_chosen |= self.finder.is_idle() || self.network.is_known();
        let paths = self.finder.paths().take(MAX_REPORTED_PATHS).cloned().collect();
        self.network.set_own(SRv6Report { paths, ..self.network.own.clone() }, now);
        if self.network.own != before {
            self.waker.wake();
        }

        let inputs =
            self.finder.choices().map(|(name, choice)| (InputKey::Path(name.into()), Input::Path(choice.clone())));
        objects.set_inputs(|key| matches!(key, InputKey::Path(_)), inputs.collect());
    }

    fn follow_objects(&mut self, objects: &SelectedObjects) {
        let node = objects.node();
        self.network.node_name.clone_from(&node.name);
        self.topology = Topology::new(objects.valid(Kind::SRv6Node).filter_map(|object| match &object.spec {
            Ok(Spec::SRv6Node(spec)) => Some((&*object.id.name, spec.as_ref())),
            _ => None,
        }));
        let own = self.topology.on_node(&node.name);
        self.own_links = own.into_iter().flat_map(|router| self.topology.links_from(router)).cloned().collect();
        self.finder.follow(demands(objects), &self.topology, &node.name);

        let is_needed = !self.finder.is_idle();
        if !is_needed {
            self.watch = None;
            self.network.forget_others();
        } else if self.watch.is_none() {
            self.watch = self.client.as_ref().map(NetworkWatch::start);
        }
        let tags: BTreeSet<u16> = self.finder.tags().collect();
        self.route_meters.retain(|tag, _| tags.contains(tag));
        self.counter.take_if(|counter| !is_needed || counter.is_err());
    }

    fn measure_links(&mut self, kernel: &mut Kernel, delta: &Delta, now: Instant) -> Vec<LinkUse> {
        let (is_measured, mut known) = (self.network.is_measured(), std::mem::take(&mut self.devices));
        let mut rates = HashMap::new();
        let measure = |link: &SRv6Link| {
            let (sid, device) = (link.sid.to_string(), kernel.device(link.device));
            let working = device.filter(|device| device.link.up && device.has_carrier);
            let (rate, speed) = working.map_or((Some(0), None), |device| {
                let first_sight =
                    || known.remove(&device.index).unwrap_or_else(|| (Meter::default(), kernel::speed(device.name)));
                let (meter, speed) = self.devices.entry(device.index).or_insert_with(first_sight);
                let read = || meter.read(kernel.bytes_sent(device.name).filter(|_| is_measured)?, now);
                (*rates.entry(device.index).or_insert_with(read), *speed)
            });
            let capacity = link.capacity.map(Rate::get).or(speed);
            let reported = self.network.own.links.iter().find(|old| old.sid == sid).map_or(0, |old| old.used);
            LinkUse {
                sid,
                device: link.device.to_string(),
                up: working.is_some() && (!is_measured || has_sid(delta, link.sid.0.into())),
                mtu: device.map_or(0, |device| device.link.mtu),
                capacity,
                used: capacity.map_or(0, |capacity| settled_use(reported, rate.unwrap_or(reported), capacity)),
            }
        };
        self.own_links.iter().map(measure).collect()
    }

    fn measure_routes(&mut self, now: Instant) -> HashMap<u16, u64> {
        if !self.network.is_measured() {
            return HashMap::new();
        }
        let counter = self.counter.get_or_insert_with(|| TagCounter::load().map_err(|error| error.to_string()));
        if let Some(error) =
            counter.as_mut().ok().and_then(|counter| counter.watch(&self.devices.keys().copied().collect()).err())
        {
            *counter = Err(error.to_string());
        }
        let rate = |tag: u16| {
            let bytes = counter.as_ref().ok()?.bytes(tag)?;
            Some((tag, self.route_meters.entry(tag).or_default().read(bytes, now)?))
        };
        self.finder.tags().filter_map(rate).collect()
    }

    fn choose(&mut self, kernel: &mut Kernel, now: Instant) {
        self.rates = self.measure_routes(now);
        // The topology knows each device by the name in its object, which may be an alternative one.
        let as_written: HashMap<DeviceName, DeviceName> =
            self.own_links.iter().filter_map(|link| Some((kernel.device(link.device)?.name, link.device))).collect();
        let lookups = RefCell::new((kernel, HashMap::<Ipv6Addr, Option<DeviceName>>::new()));
        let leaves_by = |sid: Ipv6Addr| {
            let (kernel, known) = &mut *lookups.borrow_mut();
            let device = (*known.entry(sid).or_insert_with(|| kernel.path_to(sid.into()).map(|path| path.device)))?;
            Some(as_written.get(&device).copied().unwrap_or(device))
        };
        self.finder.update(&Snapshot {
            topology: &self.topology,
            network: &self.network,
            leaves_by: &leaves_by,
            rate_of: &|tag| self.rates.get(&tag).copied(),
            now,
            wall_clock: Timestamp::now(),
        });
    }
}
