//! `fibula explain`. The kernel says which route a packet takes, and the delta says whose that is.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Reconciler;
use crate::api::{DeviceName, Kind};
use crate::intent;
use crate::kernel::model::{
    Action, Class, Encap, Family, Host, Interest, Key, MAIN_TABLE, Mapping, Packet, Route, RouteKey, RouteKind,
    TRANSLATOR_DEVICE, Value,
};
use crate::subsystems::siit::Explanation;

const LOCAL_TABLE: u32 = 255;

/// The output of `fibula explain -o json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Explained {
    pub translated: bool,
    /// What happens, in a sentence.
    pub verdict: String,
    /// The rules, routes and labels that it meets, in order.
    pub steps: Vec<Step>,
    /// What the translator makes of the addresses, if it gets the packet.
    #[serde(flatten)]
    pub addresses: Option<Explanation>,
}

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub what: String,
    /// None if Fibula did not make it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object: Option<String>,
}

fn sent_on(route: &Route) -> String {
    let devices: Vec<String> = route.hops.iter().filter_map(|hop| Some(hop.device?.to_string())).collect();
    format!("sent on {}", devices.join(" or "))
}

impl Reconciler {
    fn step(&self, key: &Key, value: &dyn std::fmt::Display, is_ours: bool) -> Step {
        let speaker = self.routes.owner().filter(|_| matches!(key, Key::Route(route) if route.is_learned()));
        let owner = self
            .delta
            .winner(key)
            .or(speaker)
            .map_or_else(|| "left by an earlier run".to_owned(), |owner| owner.id.to_string());
        Step { what: format!("{key} {value}").trim_end().to_owned(), object: is_ours.then_some(owner) }
    }

    /// Our rules that match, with their tables, in the kernel's order.
    fn rules_for(&self, packet: &Packet) -> impl Iterator<Item = (&Key, u32)> {
        self.delta.claimed(Class::Rule).filter_map(|key| match key {
            Key::Rule(rule) if rule.matches(packet) => Some((key, rule.table)),
            _ => None,
        })
    }

    /// The kernel only says that it would drop the packet, so this finds the route of ours that does it.
    fn dropping_route(&self, packet: &Packet) -> Option<(RouteKey, Route, bool)> {
        let best_in = |table: u32| {
            let covering = self.delta.claimed(Class::Route).filter_map(|key| match (key, self.delta.observed(key)?) {
                (Key::Route(key), Value::Route(route)) if key.table == table => Some((*key, route)),
                _ => None,
            });
            covering
                .filter(|(key, _)| key.destination.contains(&packet.destination))
                .min_by_key(|(key, _)| (std::cmp::Reverse(key.destination.prefix_len()), key.metric))
                .filter(|(_, route)| route.kind != RouteKind::Throw)
        };
        let (key, route) = self.rules_for(packet).map(|(_, table)| table).chain([MAIN_TABLE]).find_map(best_in)?;
        (route.kind != RouteKind::Unicast).then(|| (key, Route::clone(route), true))
    }

    /// Adds the steps of one lookup, and returns its route or else the verdict.
    fn look_up(&mut self, packet: &Packet, steps: &mut Vec<Step>) -> Result<Route, String> {
        let (key, route, is_ours) = self.kernel.route_for(packet).or_else(|error| match error.errno {
            libc::ENETUNREACH => Err(format!("dropped: this node has no route to {}", packet.destination)),
            _ => self.dropping_route(packet).ok_or_else(|| {
                format!("dropped by a route or rule that Fibula did not make, or by reverse-path filtering: {error}")
            }),
        })?;
        if key.table == LOCAL_TABLE || route.kind == RouteKind::Other {
            return Err("delivered to this node".to_owned());
        }
        if key.table != MAIN_TABLE {
            let ours = self.rules_for(packet).find(|(_, table)| *table == key.table);
            let theirs = || Step { what: format!("a rule that leads to table {}", key.table), object: None };
            steps.push(ours.map_or_else(theirs, |(rule, _)| self.step(rule, &"", true)));
        }
        steps.push(self.step(&Key::Route(key), &route, is_ours));
        if route.kind == RouteKind::Unicast { Ok(route) } else { Err(format!("dropped by a route of type {route}")) }
    }

    fn arrival_device(&mut self, source: IpAddr) -> Option<DeviceName> {
        let towards_source = self.kernel.path_to(source).map(|path| path.device);
        let mut others =
            self.kernel.foreign_devices().into_iter().filter(|device| device.has_carrier).map(|device| device.name);
        towards_source.or_else(|| others.find(|name| *name != DeviceName::LOOPBACK))
    }

    pub(super) fn explain(&mut self, mut packet: Packet) -> Result<Explained, String> {
        let (source, destination) = (packet.source.ok_or("give a source")?, packet.destination);
        if let Some(name) = &mut packet.input_device {
            let missing = || format!("there is no device {name} on this node: correct --input-device");
            let device = self.kernel.device(*name).ok_or_else(missing)?;
            // What arrives on a port is routed as coming from its bridge or bond.
            let master =
                device.master.filter(|_| device.table == MAIN_TABLE).and_then(|index| self.kernel.device_name(index));
            *name = master.unwrap_or(device.name);
        }
        if packet.input_device.is_none() && self.kernel.local_address(source).is_none() {
            packet.input_device = self.arrival_device(source);
        }
        let mut explained = Explained::default();
        let is_forwarded = packet.input_device.is_some() && self.kernel.local_address(destination).is_none();
        if is_forwarded && !self.kernel.forwards(Family::of(destination)) {
            explained.verdict = "dropped: this node does not forward this family".to_owned();
            return Ok(explained);
        }
        let route = self.look_up(&packet, &mut explained.steps);
        explained.verdict = match route {
            Ok(route) if route == Route::through(TRANSLATOR_DEVICE) => {
                self.translate(source, destination, &mut explained)
            }
            Ok(route) => self.send(&route, &mut explained.steps).unwrap_or_else(|verdict| verdict),
            Err(verdict)
                if explained.steps.is_empty() && self.objects.singleton(Kind::Translator).is_some() && is_forwarded =>
            {
                format!(
                    "{verdict}, and no route steers {destination} into the translator: add a mapping, or list it in capture"
                )
            }
            Err(verdict) => verdict,
        };
        Ok(explained)
    }

    fn send(&mut self, route: &Route, steps: &mut Vec<Step>) -> Result<String, String> {
        match &route.encap {
            Some(Encap::Srv6 { segments, .. }) if let Some(first) = segments.first() => {
                let onward = self.look_up(&Packet::to((*first).into()), steps)?;
                Ok(format!("given its segments and {}, towards {first}", sent_on(&onward)))
            }
            Some(Encap::LocalSid(sid)) => Ok(format!("handled by this node's {} SID", sid.behavior)),
            Some(Encap::Mpls { .. }) => Ok(format!("labelled and {}", sent_on(route))),
            _ => Ok(sent_on(route)),
        }
    }

    fn translate(&mut self, source: IpAddr, destination: IpAddr, explained: &mut Explained) -> String {
        let describe = |mapping: Mapping| {
            let row = self.mapping_row(mapping);
            let origin = match (row.name, row.originator) {
                (Some(name), _) => format!("ExplicitAddressMapping/{name}"),
                (_, Some(originator)) => format!("a mapping learned from {originator}"),
                _ => "a mapping that an earlier run left".to_owned(),
            };
            format!("{origin} ({} = {})", row.ipv4, row.ipv6)
        };
        explained.addresses =
            self.kernel.datapath().with_translator(|translator| translator.explain(source, destination, describe));
        let Some(addresses) = &explained.addresses else {
            return "unknown: an earlier run's translator is still at work".to_owned();
        };
        let Some(onward) = addresses.destination.translated.filter(|_| addresses.is_translated()) else {
            return "dropped: an address cannot be translated".to_owned();
        };
        match self.kernel.path_to(onward).map(|path| path.device) {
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

    pub(super) fn explain_label(&self, label: u32, input_device: Option<DeviceName>) -> Explained {
        let key = Key::Label(label);
        let Some(Value::Route(route)) = self.delta.observed(&key) else {
            let verdict = format!("no object has label {label} here: `ip -M route` lists other programs' labels");
            return Explained { verdict, ..Explained::default() };
        };
        let verdict = match (input_device.filter(|device| !self.takes_label(*device, label)), &route.encap) {
            (Some(device), _) => format!("dropped: {device} is not among the hop's inDevices"),
            (None, Some(_)) => format!("swapped and {}", sent_on(route)),
            (None, None) if route.hops.iter().all(|hop| hop.via.is_none()) => "popped and looked up again".to_owned(),
            (None, None) => format!("popped and {}", sent_on(route)),
        };
        Explained { verdict, steps: vec![self.step(&key, route, true)], ..Explained::default() }
    }

    fn takes_label(&self, device: DeviceName, label: u32) -> bool {
        let filter = self.delta.observed(&Key::Filter(intent::arrival_filter(device, label)));
        matches!(filter, Some(Value::Filter(filter)) if filter.actions == [Action::Count])
    }
}
