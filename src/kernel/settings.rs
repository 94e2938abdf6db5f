//! Sysctls and the SRv6 tunnel source. They cannot carry a mark, so the journal says which are ours.

use std::net::Ipv6Addr;

use nix::net::if_::if_nametoindex;

use super::model::{Class, Family, Interest, Key, Reading, Sysctl, Value};
use super::netlink::seg6;
use super::{Error, Kernel, sysctl};

impl Kernel {
    pub fn forwards(&self, family: Family) -> bool {
        sysctl::is_met(Sysctl::Forwarding(family))
    }

    /// No reading lists these unless they are claimed: they go with their link, so the journal does not have them.
    pub fn settings_of_own_links(&self) -> impl Iterator<Item = Sysctl> {
        let own = self.devices.all().filter(|device| device.is_ours);
        own.flat_map(|device| Sysctl::all_of(device.name)).filter(|setting| sysctl::is_met(*setting))
    }

    /// A setting stays with its device when that is renamed, and goes when it is deleted.
    fn follow_renames(&mut self) {
        let entries = &mut self.journal.entries;
        let recorded = std::mem::take(&mut entries.sysctl_devices);
        entries.sysctls.retain_mut(|(setting, _)| {
            let Some(name) = setting.device_mut() else { return true };
            // The first release recorded no indexes.
            let found =
                recorded.get(name).map_or_else(|| self.devices.get(*name), |index| self.devices.with_index(*index));
            let Some(device) = found else { return false };
            *name = device.name;
            entries.sysctl_devices.insert(device.name, device.index);
            true
        });
    }

    pub(super) fn read_sysctls(&mut self, interest: &dyn Interest) -> Reading {
        self.follow_renames();
        // One that is no longer as we left it, and no longer wanted, is someone else's now. One that has no file may
        // belong to a device that was renamed just now.
        self.journal.entries.retain_sysctls(|setting| {
            sysctl::is_met(setting) || interest.is_in_the_way(&Key::Sysctl(setting)) || !sysctl::exists(&setting.path())
        });
        let changed = self.journal.entries.sysctls.iter().map(|(setting, _)| Key::Sysctl(*setting));
        let candidates = interest.claimed(Class::Sysctl).cloned().chain(changed);
        let met = candidates.filter(|key| matches!(key, Key::Sysctl(setting) if sysctl::is_met(*setting)));
        Reading { ours: met.map(|key| (key, Value::Present)).collect(), ..Reading::default() }
    }

    pub(super) fn set_sysctl(&mut self, setting: Sysctl) -> Result<(), Error> {
        let found = sysctl::read(&setting.path())?;
        // Looking again is what keeps a label table that has just grown from being cut back.
        if sysctl::is_met(setting) {
            return Ok(());
        }
        if setting == Sysctl::Forwarding(Family::Ipv6) {
            self.keep_router_advertisements()?;
        }
        let device = setting.device().and_then(|name| self.devices.get(name));
        let writer = sysctl::Writer::open(&setting.path())?;
        // The journal would name a device that has gone, and the setting would stay on its successor for ever.
        if device.is_some_and(|device| if_nametoindex(device.name.as_bytes()) != Ok(device.index)) {
            return Err(Error::new(libc::ENODEV, "its device has just been replaced"));
        }
        let dies_with_our_link = device.is_some_and(|device| device.is_ours);
        if setting.is_safe_to_restore() && !dies_with_our_link {
            self.journal.edit(|entries| {
                entries.sysctls.retain(|(other, _)| *other != setting);
                entries.sysctls.push((setting, found));
                entries.sysctl_devices.extend(device.map(|device| (device.name, device.index)));
            })?;
        }
        Ok(writer.write(setting.value())?)
    }

    /// Forwarding makes the kernel ignore router advertisements and drop the routes it learned from them,
    /// except on devices where `accept_ra` is 2. Devices that come later copy the settings of `default`.
    fn keep_router_advertisements(&self) -> Result<(), Error> {
        let foreign = self.devices.all().filter(|device| !device.is_ours).map(|device| device.name.to_string());
        for device in foreign.chain(["default".to_owned()]) {
            let path = |name: &str| format!("net/ipv6/conf/{device}/{name}");
            if matches!((sysctl::read(&path("accept_ra")), sysctl::read(&path("forwarding"))), (Ok(1), Ok(0))) {
                sysctl::write(&path("accept_ra"), 2)?;
            }
        }
        Ok(())
    }

    pub(super) fn restore_sysctl(&mut self, setting: Sysctl) -> Result<(), Error> {
        let Some(&(_, found)) = self.journal.entries.sysctls.iter().find(|(other, _)| *other == setting) else {
            return Ok(());
        };
        let others_need_it = match setting {
            Sysctl::MplsInput(_) => self.has_foreign_labels()?,
            Sysctl::VrfStrictMode => self.has_foreign_vrf_sids()?,
            _ => false,
        };
        // If its device was renamed just now, the next reading finds it.
        let Ok(now) = sysctl::read(&setting.path()) else { return Ok(()) };
        if !others_need_it && now == setting.value() {
            sysctl::write(&setting.path(), found)?;
        }
        self.journal.edit(|entries| entries.retain_sysctls(|other| other != setting))
    }

    pub(super) fn read_tunnel_source(&mut self, interest: &dyn Interest) -> Result<Reading, Error> {
        let mut reading = Reading::default();
        let ours = &self.journal.entries.tunnel_sources;
        if ours.is_empty() && !interest.is_in_the_way(&Key::TunnelSource) {
            return Ok(reading);
        }
        match seg6::tunnel_source() {
            Ok(source) if source.is_unspecified() => {}
            Ok(source) if ours.contains(&source) => reading.ours.push((Key::TunnelSource, Value::TunnelSource(source))),
            Ok(source) => reading.foreign.push((Key::TunnelSource, format!("the tunnel source {source}"))),
            // Only root may ask, and anyone may plan.
            Err(error) if matches!(error.errno, libc::EPERM | libc::ENOENT) => {}
            Err(error) => return Err(error),
        }
        Ok(reading)
    }

    pub(super) fn set_tunnel_source(&mut self, source: Option<Ipv6Addr>) -> Result<(), Error> {
        self.journal.edit(|entries| entries.tunnel_sources.extend(source))?;
        seg6::set_tunnel_source(source.unwrap_or(Ipv6Addr::UNSPECIFIED))?;
        self.journal.edit(|entries| entries.tunnel_sources = Vec::from_iter(source))
    }
}
