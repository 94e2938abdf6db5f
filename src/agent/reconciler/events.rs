//! Working out what each of the kernel's events has made stale.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Reconciler;
use super::stale::Stale;
use crate::api::DeviceName;
use crate::intent::{DEFAULT_METRIC, Question};
use crate::kernel::Event;
use crate::kernel::model::{Class, Family, Key, Value};

const MAX_POLLED_DEVICES: usize = 32;

impl Reconciler {
    pub fn invalidate_all(&mut self) {
        self.kernel.forget_direct_routes(None);
        self.kernel.forget_firewall();
        self.kernel.forget_foreign_rules();
        self.kernel.forget_narrowest_routes();
        self.stale = Stale::everything();
    }

    /// Most sysctls, tcx programs and what a driver can do in XDP change with no event, and gates with none that the agent hears.
    pub fn invalidate_settings(&mut self) {
        for class in [Class::Sysctl, Class::TunnelSource, Class::Gate] {
            self.invalidate(class);
        }
        self.routes.retry_refused();
        self.stale.answers |= self.objects.answers().questions().any(|question| {
            matches!(question, Question::Supports(_) | Question::IsReached(_) | Question::XdpSupport(_))
        });
    }

    pub(super) fn invalidate(&mut self, class: Class) {
        if self.delta.knows_any(class) {
            self.stale.add_class(class);
        }
    }

    pub(super) fn invalidate_device(&mut self, device: DeviceName) {
        self.kernel.forget_direct_routes_through(device);
        for class in self.delta.classes_that_depend_on(device) {
            self.stale.add_class(class);
        }
    }

    /// Looks for lost carriers, and says whether that is worth doing: with one device there is no backup.
    pub fn poll_carriers(&mut self, now: Instant) -> bool {
        let devices = self.objects.answers().devices().filter(|name| *name != DeviceName::LOOPBACK);
        let devices: BTreeSet<DeviceName> = self.routes.devices().chain(devices).take(MAX_POLLED_DEVICES).collect();
        if devices.len() < 2 {
            return false;
        }
        for device in devices {
            if let Some(event) = self.kernel.poll_carrier(device) {
                self.notice(event, now);
            }
        }
        true
    }

    /// Looks for a change to netfilter's rules, and says whether that is worth doing.
    pub fn poll_firewall(&mut self) -> bool {
        let matters = self.objects.answers().has_asked(Question::Firewall) || self.delta.knows_any(Class::Netfilter);
        if !matters {
            self.kernel.forget_firewall();
        } else if self.kernel.has_firewall_changed() {
            self.stale.answers = true;
            self.invalidate(Class::Netfilter);
        }
        matters
    }

    pub fn notice(&mut self, event: Event, now: Instant) {
        match event {
            Event::Overrun => self.invalidate_all(),
            Event::ForeignNextHop => self.stale.answers = true,
            Event::RouteMtu => {
                self.kernel.forget_narrowest_routes();
                self.stale.answers = true;
            }
            Event::Device { index, flushes_routes } => {
                self.stale.devices = true;
                self.changed_devices.extend(flushes_routes.then_some(index));
                // Another program's route there may just have started or stopped shadowing ours.
                if !flushes_routes && self.kernel.skips_dead_routes_of(index) {
                    self.invalidate(Class::Route);
                }
            }
            Event::Changed { class, is_ours } => {
                if is_ours {
                    self.stale.add_class(class);
                }
                self.invalidate(class);
                match class {
                    Class::Filter => {
                        self.invalidate(Class::Translator);
                        self.invalidate(Class::TranslatorPort);
                    }
                    Class::Rule => self.kernel.forget_foreign_rules(),
                    // Each device says whether it forwards.
                    Class::Sysctl => self.stale.devices = true,
                    _ => {}
                }
                self.stale.answers = true;
            }
            // The event may be older than our own repair, so only the kernel can say whether the route is there now.
            Event::RouteDeleted(key @ Key::Route(route)) if self.routes.installed_at(&route).is_some() => {
                self.notice_route(&key);
                self.stale.add_key(&key);
            }
            Event::RouteDeleted(key) => {
                self.notice_route(&key);
                // Putting it straight back beats reading it first, unless the event may be about just one of its hops.
                let is_multipath =
                    matches!(self.delta.observed(&key), Some(Value::Route(route)) if route.hops.len() > 1);
                match &key {
                    Key::Route(route) if is_multipath && route.family() == Family::Ipv6 => self.stale.add_key(&key),
                    _ => self.delta.set_observed(key, None, now),
                }
            }
            Event::Touched { key, is_ours } => {
                self.notice_route(&key);
                for claimed in self.delta.claims_obstructed_by(&key) {
                    self.stale.add_key(claimed);
                }
                let may_be_learned = matches!(&key, Key::Route(route) if self.routes.installed_at(route).is_some());
                if is_ours || may_be_learned || self.delta.knows(&key) {
                    self.stale.add_key(&key);
                }
            }
        }
    }

    pub(super) fn notice_route(&mut self, key: &Key) {
        let Key::Route(route) = key else { return };
        self.route_changes.add(route.destination);
        if self.objects.answers().depend_on(route.destination) {
            self.kernel.forget_direct_routes(Some(route.table));
            self.stale.answers = true;
        }
        self.stale.answers = self.stale.answers || self.routes.has_gateway_within(route.destination);
    }

    /// For each family, the highest metric at which a foreign route could matter.
    pub fn relevant_metrics(&self) -> [u32; 2] {
        Family::BOTH.map(|family| {
            if self.objects.answers().follow_routes(family)
                || self.objects.answers().has_asked(Question::NarrowestRoute(family))
                || self.routes.has_gateways(family)
                || (family == Family::Ipv6 && self.route_changes.is_watched)
            {
                u32::MAX
            } else {
                self.delta.highest_metric().max(DEFAULT_METRIC)
            }
        })
    }
}
