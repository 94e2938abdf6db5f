//! Keeping each dynamic one-way link's protocol in line with its object, and collecting what it agrees.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{Config, FeedSettings, ReceiverSettings, Running, Settings};
use crate::api::{
    DeviceName, Dynamic, Kind, LEASE_PORT, LinkEnd, Object, ObjectId, Problem, Reason, SecretKeyRef, Spec,
    UnidirectionalLinkSpec,
};
use crate::intent::{Input, InputKey, Leases};
use crate::kernel::model::{Device, Host};
use crate::kernel::{Error, Journal};
use crate::subsystems::resync::Resync;
use crate::subsystems::{Answer, Context, Keyring, Query, Sections, Subsystem, Waker};
use crate::support::Secret;
use crate::support::metrics::Metrics;

#[derive(Default)]
struct Link {
    running: Option<Running>,
    /// Why it cannot run as its object asks.
    problem: Option<Problem>,
    /// As of the leases that the planner has.
    report: LinkEnd,
    warning: Option<String>,
}

/// What each dynamic one-way link has agreed, by its device.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct StoredLeases {
    links: BTreeMap<DeviceName, Leases>,
}

pub struct Dtcp {
    links: BTreeMap<DeviceName, (ObjectId, Link)>,
    stored: Journal<StoredLeases>,
    /// Why leases would not outlive a restart.
    storage_error: Option<Error>,
    /// A link's thread has something that the planner has not.
    has_changes: Arc<AtomicBool>,
    waker: Waker,
    /// The revisions of the objects and the keyring as last synced.
    resync: Resync<[u64; 2]>,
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

impl Subsystem for Dtcp {
    fn collect(&mut self, cx: &mut Context<'_>) {
        if self.has_changes.swap(false, Ordering::SeqCst) {
            self.supply_leases(cx);
        }
    }

    /// Starts, changes or stops each link's protocol, if its object, its device or its key has changed.
    fn sync(&mut self, cx: &mut Context<'_>, keyring: &Keyring) {
        let revisions = [cx.objects.revision(), keyring.revision()];
        if !self.resync.take_due(revisions, cx.now) {
            return;
        }
        let (mut old, node_name) = (std::mem::take(&mut self.links), &cx.objects.node().name);
        for object in cx.objects.active(Kind::UnidirectionalLink) {
            let Ok(Spec::UnidirectionalLink(spec)) = &object.spec else { continue };
            let (Some(dynamic), name) = (&spec.dynamic, spec.device_on(node_name)) else { continue };
            let key = dynamic
                .key_secret_ref
                .as_ref()
                .map_or(Ok(Secret::default()), |key| keyring.get(key, SecretKeyRef::MAX_KEY_BYTES));
            let mut link = old.remove(&name).map(|(_, link)| link).unwrap_or_default();
            link.problem = key.clone().err();
            let config = cx.kernel.device(name).and_then(|device| {
                let settings = settings(spec, dynamic, node_name, &device)?;
                Some(Config { device_index: device.index, key: key.ok(), settings })
            });
            if config.as_ref() != link.running.as_ref().map(|running| &running.config) {
                self.restart(&mut link, name, config);
            }
            self.links.insert(name, (object.id.clone(), link));
        }
        for running in old.into_values().filter_map(|(_, link)| link.running) {
            running.leave();
        }
        self.resync.retry_if(self.links.values().any(|(_, link)| link.running.is_none()), cx.now);
        self.supply_leases(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        self.resync.deadline()
    }

    fn problem(&self, object: &Object, cx: &Context<'_>) -> Option<Problem> {
        if !cx.objects.has_agent() {
            let is_dynamic = matches!(&object.spec, Ok(Spec::UnidirectionalLink(spec)) if spec.dynamic.is_some());
            return is_dynamic.then(|| Problem::needs_agent("DTCP"));
        }
        let (_, link) = self.links.values().find(|(id, _)| *id == object.id)?;
        link.problem.clone().or_else(|| Some(Problem::new(Reason::NoLease, link.warning.as_ref()?)))
    }

    fn warnings(&self) -> Vec<String> {
        self.storage_error.iter().map(|error| format!("leases will not outlive a restart: {error}")).collect()
    }

    fn report(&self, sections: &mut Sections, _: &mut Context<'_>) {
        let running = self.links.values().filter(|(_, link)| link.running.is_some());
        sections.links = running.map(|(_, link)| link.report.clone()).collect();
    }

    fn metrics(&self, sections: &Sections, metrics: &mut Metrics) {
        let of_feeds = |figure: fn(&LinkEnd) -> Option<u32>| {
            sections.links.iter().filter_map(move |end| Some(([end.link.clone()], figure(end)?.into())))
        };
        metrics.gauges("link_leases", "Leases that this feed has given", ["link"], of_feeds(|end| end.leases));
        metrics.gauges(
            "link_free_addresses",
            "Addresses that it can still assign",
            ["link"],
            of_feeds(|end| end.free_addresses),
        );
    }

    fn answer(&mut self, query: &Query, _: &mut Context<'_>) -> Option<Answer> {
        let rows = self.links.values().filter_map(|(id, link)| Some(link.running.as_ref()?.rows(&id.name)));
        matches!(query, Query::Leases).then(|| Answer::rows(rows.flatten()))
    }

    fn clean_up(&mut self) -> Result<(), Error> {
        self.stored.edit(|stored| stored.links.clear())
    }
}

impl Dtcp {
    pub fn open(state_folder: &Path, waker: &Waker) -> Result<Self, Error> {
        Ok(Self {
            links: BTreeMap::new(),
            stored: Journal::open(state_folder, "-leases")?,
            storage_error: None,
            // The planner must have the stored leases before its first write, or it would remove what they stand for.
            has_changes: Arc::new(true.into()),
            waker: waker.clone(),
            resync: Resync::default(),
        })
    }

    /// The new thread goes on from the leases that the old one had, or else from the stored ones.
    fn restart(&self, link: &mut Link, device: DeviceName, config: Option<Config>) {
        let stored = || (self.stored.entries.links.get(&device).cloned().unwrap_or_default(), fastrand::u16(..));
        let (earlier, sequence) = link.running.take().map_or_else(stored, Running::hand_over);
        let (has_changes, waker) = (self.has_changes.clone(), self.waker.clone());
        let on_change = move || {
            has_changes.store(true, Ordering::SeqCst);
            waker.wake();
        };
        match config.map(|config| Running::start(config, &earlier, sequence, on_change)).transpose() {
            Ok(running) => link.running = running,
            Err(error) => {
                let advice = format_args!(
                    "cannot listen on {device} and UDP port {LEASE_PORT}: {error}: stop what has the port, and grant \
                     CAP_NET_RAW and CAP_NET_BIND_SERVICE"
                );
                link.problem = Some(Problem::new(Reason::PortUnavailable, advice));
            }
        }
    }

    /// Passes what each link has agreed to the planner, and stores it.
    fn supply_leases(&mut self, cx: &mut Context<'_>) {
        let mut all = self.stored.entries.clone();
        if self.resync.has_synced() && !cx.retains_everything {
            all.links.retain(|device, _| self.links.contains_key(device));
        }
        for (device, (id, link)) in &mut self.links {
            let Some((leases, report, warning)) = link.running.as_ref().map(Running::snapshot) else { continue };
            if link.warning != warning || link.report.address != report.address {
                let address = report.address.as_ref().map(|address| format!("its address is {address}"));
                tracing::info!("{id}: {}", address.or(warning.clone()).unwrap_or_default());
            }
            (link.report, link.warning) = (LinkEnd { link: id.name.to_string(), ..report }, warning);
            all.links.insert(*device, leases);
        }
        let inputs = all.links.iter().map(|(device, leases)| (InputKey::Link(*device), Input::Leases(leases.clone())));
        cx.objects.set_inputs(|key| matches!(key, InputKey::Link(_)), inputs.collect());
        if all != self.stored.entries {
            self.storage_error = self.stored.edit(|stored| *stored = all).err();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must open this.
    #[test]
    fn leases_in_format_1_open_whole() {
        let text = r#"{"links":{"sat0":{"address":"198.51.100.9/24","heard":["192.0.2.1"],"interval":5,
            "tenants":[{"address":"198.51.100.2","mac":"02:00:00:00:00:02","returnAddress":"203.0.113.2","isStatic":true}],
            "feeds":[{"address":"198.51.100.1","tunnelAddress":"192.0.2.1","mac":"02:00:00:00:00:01","encapsulation":"GRE","interval":5,"leaseSeconds":1800}]}}}"#;
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text.replacen('{', r#"{"format":1,"#, 1)).unwrap();
        let opened: StoredLeases = Journal::open_file(file.path().to_owned()).unwrap().entries;
        assert_eq!(serde_json::json!(opened), text.parse::<serde_json::Value>().unwrap());
    }
}
