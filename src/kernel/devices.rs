//! The node's devices and addresses, which turn the kernel's indexes into names and back.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use super::model::{Device, Host, LinkKind, is_reserved};
use super::netlink::address::Address;
use super::netlink::{self, link, xdp};
use super::{Error, Event, Kernel};
use crate::api::{DeviceName, Problem, Reason};

#[derive(Default)]
pub struct Devices {
    by_name: BTreeMap<DeviceName, Device>,
    names: HashMap<u32, DeviceName>,
    by_alternative_name: HashMap<Box<[u8]>, DeviceName>,
    pub addresses: Vec<Address>,
    pub xdp_links: Vec<xdp::FoundLink>,
    revision: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct NoDevice(pub DeviceName);

impl From<NoDevice> for Problem {
    fn from(NoDevice(name): NoDevice) -> Self {
        Self::new(
            Reason::DeviceNotFound,
            format_args!("there is no device {name} on this node: create it, or correct the name"),
        )
    }
}

impl Devices {
    /// By its name or an alternative name.
    pub fn get(&self, name: DeviceName) -> Option<&Device> {
        self.by_name.get(&name).or_else(|| self.by_name.get(self.by_alternative_name.get(name.as_bytes())?))
    }

    pub fn with_index(&self, index: u32) -> Option<&Device> {
        self.get(self.name(index)?)
    }

    pub fn all(&self) -> impl Iterator<Item = &Device> {
        self.by_name.values()
    }

    /// For a write. A foreign device that has taken one of our names counts as missing, so nothing is put on it.
    pub fn index(&self, name: DeviceName) -> Result<u32, NoDevice> {
        self.get(name)
            .filter(|device| device.is_ours || !is_reserved(name))
            .map(|device| device.index)
            .ok_or(NoDevice(name))
    }

    pub fn optional_index(&self, name: Option<DeviceName>) -> Result<Option<u32>, NoDevice> {
        name.map(|name| self.index(name)).transpose()
    }

    pub fn name(&self, index: u32) -> Option<DeviceName> {
        self.names.get(&index).copied()
    }
}

impl Kernel {
    pub fn read_devices(&mut self) -> Result<(), Error> {
        let group = self.link_group();
        let mut devices = self.socket.dump(&link::dump(), |devices: &mut Devices, payload| {
            let device =
                link::decode(payload, group).ok_or_else(|| Error::new(libc::EBADMSG, "a link cannot be read"))?;
            devices.names.insert(device.index, device.name);
            devices.by_name.insert(device.name, device);
            devices.xdp_links.extend(xdp::decode_link(payload));
            let alternatives = link::decode_alternative_names(payload);
            devices.by_alternative_name.extend(alternatives.map(|name| (name.into(), device.name)));
            Ok(())
        })?;
        devices.addresses = self.socket.dump(&netlink::address::dump(), |addresses: &mut Vec<Address>, payload| {
            addresses.extend(netlink::address::decode(payload));
            Ok(())
        })?;
        let has_new_mtu = |old: &Device| devices.with_index(old.index).is_some_and(|new| new.link.mtu != old.link.mtu);
        // A route goes with its device, and with no event.
        if self.narrowest_routes.iter().flatten().any(Option::is_some) || self.devices.by_name.values().any(has_new_mtu)
        {
            self.forget_narrowest_routes();
        }
        self.devices = Devices { revision: self.devices.revision + 1, ..devices };
        Ok(())
    }

    /// As of the last [`Self::read_devices`].
    pub fn device_name(&self, index: u32) -> Option<DeviceName> {
        self.devices.name(index)
    }

    pub fn addresses_on(&self, index: u32) -> Vec<IpNet> {
        self.devices.addresses.iter().filter(|found| found.index == index).map(|found| found.address).collect()
    }

    /// By each device's index: its addresses, each with the neighbours that it gives the device.
    pub fn addresses_by_device(&self) -> HashMap<u32, Vec<(IpAddr, IpNet)>> {
        let mut all: HashMap<u32, Vec<(IpAddr, IpNet)>> = HashMap::new();
        for found in &self.devices.addresses {
            all.entry(found.index).or_default().push((found.address.addr(), found.subnet));
        }
        all
    }

    /// Goes up whenever devices and addresses have been read again.
    pub fn device_revision(&self) -> u64 {
        self.devices.revision
    }

    /// The subnets of the working devices in a table, each with whether only pods are on it.
    pub fn subnets(&mut self, table: u32) -> BTreeMap<IpNet, bool> {
        let working = self.devices.addresses.iter().filter_map(|found| {
            let device =
                self.devices.with_index(found.index).filter(|device| device.has_carrier && device.table == table)?;
            Some((found.address.trunc(), (device.link.kind == LinkKind::Bridge).then_some(device.name)))
        });
        let working = BTreeMap::from_iter(working);
        working.into_iter().map(|(subnet, bridge)| (subnet, bridge.is_some_and(|name| self.faces_pods(name)))).collect()
    }

    /// The event for a lost carrier, which the kernel itself may hold back for up to a second.
    pub fn poll_carrier(&mut self, name: DeviceName) -> Option<Event> {
        let known = *self.devices.get(name).filter(|device| device.has_carrier)?;
        let group = self.link_group();
        let now = self.socket.get(&link::get(known.name), |payload| link::decode(payload, group)).ok()?;
        (!now.has_carrier).then_some(Event::Device { index: known.index, flushes_routes: false })
    }

    /// On the way in, and on the way out.
    pub fn dropped_packets(&mut self, device: DeviceName) -> Option<(u64, u64)> {
        let both = |payload: &[u8]| {
            link::decode_counter(payload, link::RX_DROPPED).zip(link::decode_counter(payload, link::TX_DROPPED))
        };
        self.socket.get(&link::get(device), both).ok()
    }

    pub fn bytes_sent(&mut self, device: DeviceName) -> Option<u64> {
        self.socket.get(&link::get(device), |payload| link::decode_counter(payload, link::TX_BYTES)).ok()
    }
}
