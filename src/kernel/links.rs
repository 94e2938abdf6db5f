//! Reading and writing links, addresses and neighbours.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use super::model::{Device, Interest, Key, Link, LinkKind, MAIN_TABLE, Reading, Value};
use super::netlink::{address, link, neighbor};
use super::tun::Tun;
use super::write::Refusal;
use super::{Error, Kernel, sysctl};
use crate::api::{DeviceName, MacAddress};

/// Its socket belongs to the network namespace, so this also shows from a container.
fn is_zebra_running() -> bool {
    std::fs::read("/proc/thread-self/net/unix").is_ok_and(|sockets| String::from_utf8_lossy(&sockets).contains("zserv"))
}

impl Kernel {
    pub(super) fn read_links(&self, interest: &dyn Interest) -> Reading {
        let mut reading = Reading::default();
        // The first release made such a VRF. FRR takes it for the main table's owner, and crashes when it goes.
        let must_stay = |device: &Device| {
            device.is_ours && device.link.kind == LinkKind::Vrf { table: MAIN_TABLE } && is_zebra_running()
        };
        for device in self.devices.all().filter(|device| !must_stay(device)) {
            reading.add(Key::Link(device.name), device.is_ours.then_some(Value::Link(device.link)), interest);
        }
        reading
    }

    pub(super) fn put_link(&mut self, name: DeviceName, before: Option<&Link>, wanted: &Link) -> Result<(), Refusal> {
        let group = self.link_group();
        // Below this MTU the kernel forgets all of a link's IPv6 settings.
        let has_lost_ipv6 = before.is_some_and(|link| link.mtu < 1280);
        match (before.map(|link| link.kind), wanted.kind) {
            (Some(kind), wanted) if kind == wanted && !has_lost_ipv6 => {}
            (Some(LinkKind::Ipip { .. }), LinkKind::Ipip { .. }) => {
                self.socket.send(&link::put(name, wanted.kind, group))?
            }
            (kind, _) => {
                if kind.is_some() {
                    self.delete_link(name)?;
                }
                self.create_link(name, wanted.kind)?;
            }
        }
        // These fail only where there is no IPv6, and then the link is silent anyway.
        _ = self.socket.send(&link::silence(name));
        _ = sysctl::write(&format!("net/ipv6/conf/{name}/accept_ra"), 0);
        self.socket.send(&link::bring_up(name, wanted.mtu, wanted.master))?;
        Ok(self.read_devices()?)
    }

    fn create_link(&mut self, name: DeviceName, kind: LinkKind) -> Result<(), Error> {
        let request = link::put(name, kind, self.link_group());
        if kind != LinkKind::Tun {
            return self.socket.send(&request.create(false));
        }
        // Marked before it is made to last, so that a crash leaves nothing that looks foreign.
        let tun = Tun::create(name)?;
        self.socket.send(&request)?;
        Ok(tun.persist()?)
    }

    pub(super) fn delete_link(&mut self, name: DeviceName) -> Result<(), Refusal> {
        let index = self.devices.index(name)?;
        self.socket.send(&link::delete(index))?;
        Ok(self.read_devices()?)
    }

    /// A device that had ARP off already meets a claim, and is left so.
    pub(super) fn read_no_arp(&self, interest: &dyn Interest) -> Reading {
        let without = self.devices.all().filter(|device| !device.has_arp);
        let ours = without.filter(|device| {
            self.journal.entries.no_arp.contains(&device.index) || interest.is_in_the_way(&Key::NoArp(device.name))
        });
        Reading { ours: ours.map(|device| (Key::NoArp(device.name), Value::Present)).collect(), ..Reading::default() }
    }

    pub(super) fn write_no_arp(&mut self, device: DeviceName, is_wanted: bool) -> Result<(), Refusal> {
        let index = self.devices.index(device)?;
        if is_wanted {
            self.journal.edit(|entries| _ = entries.no_arp.insert(index))?;
            self.socket.send(&link::set_arp(index, false))?;
        } else if self.journal.entries.no_arp.contains(&index) {
            self.socket.send(&link::set_arp(index, true))?;
            self.journal.edit(|entries| _ = entries.no_arp.remove(&index))?;
        }
        Ok(self.read_devices()?)
    }

    pub(super) fn read_addresses(&self, interest: &dyn Interest) -> Reading {
        let mut reading = Reading::default();
        for found in &self.devices.addresses {
            if let (Some(device), IpNet::V4(address)) = (self.devices.name(found.index), found.address) {
                reading.add(
                    Key::Address(device, address),
                    (found.protocol == Some(self.protocol)).then_some(Value::Present),
                    interest,
                );
            }
        }
        reading
    }

    pub(super) fn write_address(&mut self, device: DeviceName, address: Ipv4Net, wanted: bool) -> Result<(), Refusal> {
        let index = self.devices.index(device)?;
        let request = if wanted {
            address::put(index, address, self.protocol).create(false)
        } else {
            address::delete(index, address)
        };
        self.socket.send(&request)?;
        Ok(self.read_devices()?)
    }

    pub(super) fn read_neighbors(&mut self, interest: &dyn Interest) -> Result<Reading, Error> {
        let (devices, protocol) = (&self.devices, self.protocol);
        self.socket.dump(&neighbor::dump(), |reading: &mut Reading, payload| {
            if let Some(found) = neighbor::decode(payload).filter(|found| found.is_permanent)
                && let Some(device) = devices.name(found.index)
            {
                let ours = found.mac.filter(|_| found.protocol == Some(protocol)).map(Value::Neighbor);
                reading.add(Key::Neighbor(device, found.address), ours, interest);
            }
            Ok(())
        })
    }

    pub(super) fn write_neighbor(
        &mut self,
        device: DeviceName,
        address: Ipv4Addr,
        mac: Option<MacAddress>,
    ) -> Result<(), Refusal> {
        let index = self.devices.index(device)?;
        // Replacing is safe: a foreign permanent entry is a conflict and never gets here.
        let request = mac.map_or_else(
            || neighbor::delete(index, address),
            |mac| neighbor::put(index, address, mac, self.protocol).create(true),
        );
        Ok(self.socket.send(&request)?)
    }
}
