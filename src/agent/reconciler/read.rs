//! Reading again what is stale.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Reconciler;
use crate::api::Kind;
use crate::kernel::model::{Class, Host, Key, MAIN_TABLE, Scope};
use crate::kernel::{Error, Kernel};
use crate::plan::{Retained, RouteOptions};

impl Reconciler {
    /// Brings both sides of the delta up to date: first the claims, because they decide what is worth reading.
    pub fn refresh(&mut self, now: Instant) -> Result<(), Error> {
        if std::mem::take(&mut self.stale.devices) {
            self.read_devices()?;
        }
        let has_stale_answers = std::mem::take(&mut self.stale.answers);
        if has_stale_answers {
            self.objects.ask_again(&mut self.kernel);
            self.route_changes.add_unlisted();
        }
        let has_new_intents = self.objects.has_work();
        if has_new_intents {
            self.objects.update(&mut self.kernel, &mut self.delta);
            // Only what is claimed is remembered of others' things, so a new claim needs a look. Routes and
            // labels get none: the kernel refuses to overwrite one, and they are read once they are written.
            let must_be_read = |class: &Class| !matches!(class, Class::Route | Class::Label | Class::Mapping);
            for class in self.delta.touched_classes().into_iter().filter(must_be_read) {
                self.stale.add_class(class);
            }
        }

        if has_stale_answers || has_new_intents || self.routes.has_unresolved() {
            let RouteOptions { place, vrf, .. } = self.routes.options();
            let subnets = self.kernel.subnets(if vrf.is_some() { place.table } else { MAIN_TABLE });
            self.routes.resolve(|gateway| self.kernel.resolve(gateway, vrf), subnets, &self.objects, &self.delta);
        }
        self.routes.update_claims(&mut self.delta);
        // Only a speaker can own those, and one that is known says for itself how long it needs.
        let may_lack_speaker = self.retains_everything() && self.objects.singleton(Kind::BGPSpeaker).is_none();
        self.routes.keep_orphans(may_lack_speaker || self.retained.contains(&Retained::LearnedRoutes));
        // A lookup costs about as much as eight routes of a dump.
        self.stale.max_single_keys = (self.delta.count(Class::Route) / 8).max(256);
        self.read_stale(now)
    }

    fn read_devices(&mut self) -> Result<(), Error> {
        let indexes = std::mem::take(&mut self.changed_devices);
        let names =
            |kernel: &Kernel| indexes.iter().filter_map(|index| kernel.device_name(*index)).collect::<BTreeSet<_>>();
        let mut changed = names(&self.kernel);
        self.kernel.read_devices()?;
        changed.extend(names(&self.kernel));
        for device in &changed {
            self.invalidate_device(*device);
        }
        // IPv4 routes go in silence with the address that they prefer as their source.
        let mut sources = self.routes.options().sources.into_iter().flatten();
        if sources.any(|source| self.kernel.local_address(source).is_some_and(|found| changed.contains(&found.device)))
        {
            self.stale.add_class(Class::Route);
        }
        // Others' routes vanish just as silently as ours.
        for key in self.delta.obstructed().filter(|_| !changed.is_empty()) {
            self.stale.add_key(key);
        }
        for class in [Class::Link, Class::NoArp, Class::Address] {
            self.stale.add_class(class);
        }
        // These go even when a device only loses its carrier.
        for class in [Class::NextHop, Class::Neighbor] {
            self.invalidate(class);
        }
        // An XDP program that comes or goes shows only as a change of its device.
        self.invalidate(Class::TranslatorPort);
        self.stale.answers = true;
        self.delta.retry_refused();
        self.routes.retry_refused();
        Ok(())
    }

    pub(super) fn read_stale(&mut self, now: Instant) -> Result<(), Error> {
        while let Some(key) = self.stale.next_key() {
            let Some(reading) = self.kernel.read_cheaply(&key) else {
                self.stale.widen(&key);
                continue;
            };
            // A learned route is never read this way, so this one has taken its place.
            if let Key::Route(route) = &key
                && self.routes.installed_at(route).is_some()
            {
                self.routes.observe_one(route, None);
            }
            self.delta.observe(&Scope::One(key), reading, now);
        }
        while let Some(scope) = self.stale.next_scope() {
            let mut reading = self.kernel.read(&scope, &self.delta)?;
            if scope.class() == Class::Route {
                self.routes.observe(&scope, std::mem::take(&mut reading.learned));
            }
            self.delta.observe(&scope, reading, now);
        }
        Ok(())
    }
}
