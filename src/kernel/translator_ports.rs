//! The translator's programs on the devices that packets arrive by.
//!
//! Without CAP_SYS_ADMIN, all that can be read of an XDP program is its ID. So the tc filter beside it lists the IDs of
//! ours in its name, before they are attached.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::model::{Key, Reading, TranslatorPort, Value, XdpSettings, XdpSupport};
use super::netlink::link;
use super::netlink::tc::{self, Found};
use super::netlink::xdp;
use super::write::Refusal;
use super::{Error, Kernel};
use crate::api::DeviceName;

const FILTER_NAME: &str = "fibula_siit_tc:";
/// It fits into one buffer in every driver.
const SHORT_FRAME: u16 = 1600;

/// The programs on one device, by ID.
#[derive(Clone, Copy, Default)]
struct Attached {
    tc: Option<u32>,
    xdp: Option<u32>,
    foreign_xdp: Option<u32>,
}

impl Kernel {
    fn attached_to(&mut self, device: DeviceName) -> Result<Attached, Error> {
        let Ok(place) = self.place(TranslatorPort::filter(device)) else { return Ok(Attached::default()) };
        let filter = self.filters_on(place.index)?.into_iter().find_map(|(found_at, found)| match found {
            Found::Program { name, id } if found_at == place => Some((id, name.strip_prefix(FILTER_NAME)?.to_owned())),
            _ => None,
        });
        let is_listed =
            |id: u32| filter.iter().flat_map(|(_, ids)| ids.split(',')).any(|listed| listed == id.to_string());
        let xdp = self.socket.get(&link::get(device), xdp::decode_link)?.program;
        let [_, current] = self.program.port_program_ids();
        let ours = xdp.filter(|id| is_listed(*id) || Some(*id) == current);
        Ok(Attached { tc: filter.map(|(id, _)| id), xdp: ours, foreign_xdp: xdp.filter(|_| ours.is_none()) })
    }

    pub(super) fn read_translator_ports(&mut self) -> Result<Reading, Error> {
        let with_hooks = self.hook_qdiscs()?.into_iter().map(|(index, _)| index);
        let with_xdp = self.devices.xdp_links.iter().filter(|link| link.program.is_some()).map(|link| link.index);
        let mut reading = Reading::default();
        for index in BTreeSet::from_iter(with_xdp.chain(with_hooks)) {
            let Some(device) = self.devices.name(index) else { continue };
            let Attached { tc, xdp, .. } = match self.attached_to(device) {
                Ok(Attached { tc: None, xdp: None, .. }) | Err(Error { errno: libc::ENODEV, .. }) => continue,
                attached => attached?,
            };
            self.program.adopt_port_programs([tc, xdp]);
            let [current_tc, current_xdp] = self.program.port_program_ids();
            let is_current = |port: &TranslatorPort| {
                tc.is_some()
                    && tc == current_tc
                    && xdp.is_some() == port.xdp.is_some()
                    && xdp.is_none_or(|_| xdp == current_xdp)
            };
            let port = self.program.port(index).filter(is_current);
            reading.ours.push((Key::TranslatorPort(device), Value::TranslatorPort(port.map(Arc::new))));
        }
        Ok(reading)
    }

    /// Each program replaces its predecessor atomically. A driver's refusal of XDP leaves the device with tc alone.
    pub(super) fn put_translator_port(&mut self, device: DeviceName, port: &TranslatorPort) -> Result<(), Refusal> {
        let (place, old) = (self.add_hooks(TranslatorPort::filter(device))?, self.attached_to(device)?.xdp);
        self.program.load_port_programs(port.xdp.is_some())?;
        self.set_port(place.index, Some(port))?;
        let new = self.program.port_program_ids()[1].filter(|_| port.xdp.is_some());
        let name = FILTER_NAME.to_owned() + &Vec::from_iter(new.iter().chain(&old).map(u32::to_string)).join(",");
        let [Some(tc), xdp] = self.program.port_programs() else { return Ok(()) };
        self.socket.send(&tc::put_program(place, tc, &name).create(true))?;
        if new == old {
            return Ok(());
        }
        match self.socket.send(&xdp::put(place.index, new.and(xdp), old.is_some())) {
            Err(error) if new.is_some() => {
                let mtu = self.devices.get(device).map(|device| device.link.mtu).unwrap_or_default();
                self.xdp_refusals.insert(place.index, (mtu, error));
                self.set_port(place.index, Some(&TranslatorPort { xdp: None, ..port.clone() }))
            }
            outcome => Ok(outcome?),
        }
    }

    pub(super) fn delete_translator_port(&mut self, device: DeviceName) -> Result<(), Refusal> {
        let (place, attached) = (self.place(TranslatorPort::filter(device))?, self.attached_to(device)?);
        self.set_port(place.index, None)?;
        if attached.xdp.is_some() {
            self.socket.send(&xdp::put(place.index, None, true))?;
        }
        if attached.tc.is_some() {
            self.socket.send(&tc::delete_program(place))?;
        }
        Ok(self.remove_idle_hooks()?)
    }

    fn set_port(&mut self, index: u32, port: Option<&TranslatorPort>) -> Result<(), Refusal> {
        let devices = &self.devices;
        Ok(self.program.set_port(index, port, &|other| devices.with_index(other).is_some())?)
    }

    /// An error is why the device has none.
    pub(super) fn read_xdp_support(&mut self, name: DeviceName) -> Result<XdpSupport, String> {
        let device = *self.devices.get(name).ok_or("there is no such device")?;
        let attached = self.attached_to(name).map_err(|error| error.to_string())?;
        let links = &self.devices.xdp_links;
        let own = links.iter().find(|link| link.index == device.index).ok_or("there is no such device")?;
        let members = Vec::from_iter(links.iter().filter(|link| own.kind == b"bond" && link.master == Some(own.index)));
        let mut on_members = members.iter().filter_map(|link| link.program);
        if let Some(id) = attached.foreign_xdp.or(on_members.find(|id| Some(*id) != attached.xdp)) {
            return Err(format!("another program holds its XDP hook (ID {id})"));
        }
        if links.iter().any(|link| link.kind == b"vlan" && link.lower == Some(own.index)) {
            return Err("it carries VLANs, whose tags a card may hide from XDP".to_owned());
        }
        if let Some((_, error)) = self.xdp_refusals.get(&device.index).filter(|(mtu, _)| *mtu == device.link.mtu) {
            return Err(format!("its driver refused XDP: {error}"));
        }
        let settings = |longest_frame: u16| XdpSettings {
            members: BTreeSet::from_iter(members.iter().map(|link| link.index)).into_iter().collect(),
            longest_frame,
            hears_unfinished_checksums: members
                .iter()
                .chain([&own])
                .any(|link| link.kind == b"veth" || link.kind == b"tun"),
        };
        match xdp::features(device.index) {
            Ok(features) if !features.redirects => Err("its driver cannot redirect in XDP".to_owned()),
            Ok(features) if !features.sends => Ok(XdpSupport::Present(settings(0))),
            Ok(features) => {
                Ok(XdpSupport::Present(settings(if features.sends_long_frames { u16::MAX } else { SHORT_FRAME })))
            }
            Err(_) => Ok(XdpSupport::Unknown(settings(SHORT_FRAME))),
        }
    }
}
