//! The map of the devices that packets arrive by, in the layout of `bpf/fast_path.h`.

use aya::maps::{Array, ArrayOfMaps, HashMap, Map, MapData, MapError};

use super::maps::pack;
use crate::api::MacAddress;
use crate::kernel::model::{FastPathLimits, TranslatorPort, XdpSettings};

type RawPort = [u8; 24];
type Flows = Array<MapData, [u8; (4 << 16) + (8 << 14)]>;

pub(super) struct Ports {
    ports: HashMap<MapData, u32, RawPort>,
    flows: ArrayOfMaps<MapData, Flows>,
    has_flows: bool,
}

fn encode(index: u32, port: &TranslatorPort) -> RawPort {
    let xdp = port.xdp.as_ref();
    let flags =
        [port.translates, port.answers_arp, xdp.is_some(), xdp.is_some_and(|xdp| xdp.hears_unfinished_checksums)];
    pack(&[
        &index.to_ne_bytes(),
        &port.mac.0,
        &xdp.map_or(0, |xdp| xdp.longest_frame).to_ne_bytes(),
        &flags.map(u8::from),
        port.limits.route_mtus.map(|mtu| mtu.unwrap_or(u16::MAX).to_ne_bytes()).as_flattened(),
        &[port.limits.waits_for_answers.into()],
    ])
}

impl Ports {
    pub fn new(ports: Map, flows: Map) -> Result<Self, MapError> {
        let flows: ArrayOfMaps<MapData, Flows> = flows.try_into()?;
        Ok(Self { ports: ports.try_into()?, has_flows: flows.get(&0, 0).is_ok(), flows })
    }

    /// Each entry's device, and the device that it is routed as.
    fn entries(&self) -> impl Iterator<Item = (u32, u32)> {
        self.ports.iter().flatten().map(|(index, [a, b, c, d, ..])| (index, u32::from_ne_bytes([a, b, c, d])))
    }

    pub fn get(&self, index: u32) -> Option<TranslatorPort> {
        let [device @ .., a, b, c, d, waits_for_answers, _, _, _] = self.ports.get(&index, 0).ok()?;
        let [_, _, _, _, mac @ .., low, high, translates, answers_arp, has_xdp, hears_unfinished] = device;
        let route_mtus = [[a, b], [c, d]].map(|bytes| Some(u16::from_ne_bytes(bytes)).filter(|mtu| *mtu < u16::MAX));
        let members = self.entries().filter(|(member, bond)| *bond == index && *member != index);
        let mut members = Vec::from_iter(members.map(|(member, _)| member));
        members.sort_unstable();
        let xdp = XdpSettings {
            members,
            longest_frame: u16::from_ne_bytes([low, high]),
            hears_unfinished_checksums: hears_unfinished != 0,
        };
        Some(TranslatorPort {
            mac: MacAddress(mac),
            translates: translates != 0,
            answers_arp: answers_arp != 0,
            xdp: (has_xdp != 0).then_some(xdp),
            limits: FastPathLimits { route_mtus, waits_for_answers: waits_for_answers != 0 },
        })
    }

    pub fn set(
        &mut self,
        index: u32,
        port: Option<&TranslatorPort>,
        exists: &dyn Fn(u32) -> bool,
    ) -> Result<(), MapError> {
        let members = port.and_then(|port| port.xdp.as_ref()).map_or(&[][..], |xdp| &xdp.members);
        let devices = Vec::from_iter(port.map(|_| index).iter().chain(members).copied());
        let old =
            self.entries().filter(|(device, bond)| (*bond == index && !devices.contains(device)) || !exists(*device));
        for (device, _) in Vec::from_iter(old) {
            self.ports.remove(&device)?;
        }
        let Some(port) = port else { return Ok(()) };
        if port.limits.waits_for_answers && !self.has_flows {
            self.flows.set(0, &Flows::create(1, 0)?, 0)?;
            self.has_flows = true;
        }
        devices.iter().try_for_each(|device| self.ports.insert(device, encode(index, port), 0))
    }
}
