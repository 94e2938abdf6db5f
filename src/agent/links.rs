//! Keeping each dynamic one-way link's protocol in line with its object, and collecting what it agrees.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

use super::Reconciler;
use super::keyring::Keyring;
use crate::api::{
    DeviceName, Dynamic, Kind, LEASE_PORT, LinkEnd, Object, ObjectId, Problem, Reason, SecretKeyRef, Spec,
    UnidirectionalLinkSpec,
};
use crate::intent::{Input, InputKey, Leases};
use crate::kernel::model::{Device, Host};
use crate::plan::SelectedObjects;
use crate::subsystems::dtcp::{self, FeedSettings, LeaseRow, ReceiverSettings, Running, Settings};
use crate::support::Secret;

#[derive(Default)]
struct Link {
    running: Option<Running>,
    /// Why it cannot run as its object asks.
    problem: Option<Problem>,
    /// As of the leases that the planner has.
    report: LinkEnd,
    warning: Option<String>,
}

#[derive(Default)]
pub struct Links {
    links: BTreeMap<DeviceName, (ObjectId, Link)>,
    /// Rung when one has something new.
    pub news: Arc<Notify>,
    /// The revisions of the planner and the keyring as last followed. None to try again.
    pub seen: Option<[u64; 2]>,
    /// Why leases would not outlive a restart.
    pub warning: Option<String>,
}

fn settings(spec: &UnidirectionalLinkSpec, dynamic: &Dynamic, node_name: &str, device: &Device) -> Option<Settings> {
    let mac = device.mac?;
    let Some(own) = spec.feed_on(node_name) else {
        let fixed = spec.receivers.address.or(spec.receiver_on(node_name).map(|listed| listed.address));
        let (fixed_address, has_key) = (fixed.map(|address| address.0), dynamic.key_secret_ref.is_some());
        return Some(Settings::Receiver(ReceiverSettings { mac, fixed_address, has_key }));
    };
    let others = spec.feeds.iter().filter(|other| other.node_name != node_name);
    Some(Settings::Feed(FeedSettings {
        address: own.address.0,
        tunnel_address: own.tunnel_address.0,
        mac,
        encapsulation: spec.encapsulation.unwrap_or_default(),
        is_receive_capable: own.receive_capable == Some(true),
        interval: dynamic.hello_interval().as_secs() as u8,
        lease_time: dynamic.lease_time(),
        pool: dynamic.address_pool.map(|pool| pool.0),
        others: others.map(|other| (other.address.0.addr(), other.tunnel_address.0)).collect(),
        listed: spec.receivers.listed.iter().map(|listed| (listed.mac, listed.address.0)).collect(),
    }))
}

pub fn supply_leases(all: &BTreeMap<DeviceName, Leases>, objects: &mut SelectedObjects) {
    let inputs = all.iter().map(|(device, leases)| (InputKey::Link(*device), Input::Leases(leases.clone())));
    objects.set_inputs(|key| matches!(key, InputKey::Link(_)), inputs.collect());
}

impl Links {
    /// Starts, changes or stops each link's protocol, if its object, its device or its key has changed.
    pub fn follow(&mut self, reconciler: &mut Reconciler, keyring: &Keyring) {
        let Reconciler { objects, kernel, .. } = reconciler;
        if self.seen.replace([objects.revision(), keyring.revision]) == Some([objects.revision(), keyring.revision]) {
            return;
        }
        let (mut old, node_name) = (std::mem::take(&mut self.links), &objects.node().name);
        for object in objects.active(Kind::UnidirectionalLink) {
            let Ok(Spec::UnidirectionalLink(spec)) = &object.spec else { continue };
            let (Some(dynamic), name) = (&spec.dynamic, spec.device_on(node_name)) else { continue };
            let key = dynamic
                .key_secret_ref
                .as_ref()
                .map_or(Ok(Secret::default()), |key| keyring.get(key, SecretKeyRef::MAX_KEY_BYTES));
            let mut link = old.remove(&name).map(|(_, link)| link).unwrap_or_default();
            link.problem = key.clone().err();
            let config = kernel.device(name).and_then(|device| {
                let settings = settings(spec, dynamic, node_name, &device)?;
                Some(dtcp::Config { device_index: device.index, key: key.ok(), settings })
            });
            if config.as_ref() != link.running.as_ref().map(|running| &running.config) {
                let leases = &kernel.link_leases.entries.links;
                let stored = || (leases.get(&name).cloned().unwrap_or_default(), fastrand::u16(..));
                let (earlier, sequence) = link.running.take().map_or_else(stored, Running::hand_over);
                match config.map(|config| Running::start(config, &earlier, sequence, self.news.clone())).transpose() {
                    Ok(running) => link.running = running,
                    Err(error) => {
                        let advice = format_args!(
                            "cannot listen on {name} and UDP port {}: {error}: stop what has the port, and grant CAP_NET_RAW and CAP_NET_BIND_SERVICE",
                            LEASE_PORT
                        );
                        link.problem = Some(Problem::new(Reason::PortUnavailable, advice));
                    }
                }
            }
            self.links.insert(name, (object.id.clone(), link));
        }
        old.into_values().filter_map(|(_, link)| link.running).for_each(Running::leave);
        self.collect(reconciler);
    }

    /// Passes what each link has agreed to the planner, and stores it.
    pub fn collect(&mut self, reconciler: &mut Reconciler) {
        let mut all = reconciler.kernel.link_leases.entries.clone();
        all.links.retain(|device, _| self.links.contains_key(device) || reconciler.may_keep_orphans());
        for (device, (id, link)) in &mut self.links {
            let Some((leases, report, warning)) = link.running.as_ref().map(Running::snapshot) else { continue };
            if link.warning != warning || link.report.address != report.address {
                let address = report.address.as_ref().map(|address| format!("its address is {address}"));
                tracing::info!("{id}: {}", address.or(warning.clone()).unwrap_or_default());
            }
            (link.report, link.warning) = (LinkEnd { link: id.name.to_string(), ..report }, warning);
            all.links.insert(*device, leases);
        }
        supply_leases(&all.links, &mut reconciler.objects);
        if all != reconciler.kernel.link_leases.entries {
            let saved = reconciler.kernel.link_leases.edit(|entries| *entries = all);
            self.warning = saved.err().map(|error| format!("leases will not outlive a restart: {error}"));
        }
    }

    /// A port that was taken may be free by now.
    pub fn try_again(&mut self) {
        self.seen.take_if(|_| self.links.values().any(|(_, link)| link.running.is_none()));
    }

    pub fn problem(&self, object: &Object) -> Option<Problem> {
        let (_, link) = self.links.values().find(|(id, _)| *id == object.id)?;
        link.problem.clone().or_else(|| Some(Problem::new(Reason::NoLease, link.warning.as_ref()?)))
    }

    pub fn reports(&self) -> Vec<LinkEnd> {
        self.links.values().filter(|(_, link)| link.running.is_some()).map(|(_, link)| link.report.clone()).collect()
    }

    pub fn rows(&self) -> Vec<LeaseRow> {
        self.links
            .values()
            .flat_map(|(id, link)| link.running.iter().flat_map(|running| running.rows(&id.name)))
            .collect()
    }
}
