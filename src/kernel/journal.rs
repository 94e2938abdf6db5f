//! Remembers the few changes that cannot carry a mark in the kernel, so that they can be undone.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Error;
use super::model::Sysctl;
use crate::api::DeviceName;
use crate::support::stored::{self, Protection};

const SO_NETNS_COOKIE: libc::c_int = 71;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Entries {
    /// Each sysctl that we changed, with the value that we found.
    pub sysctls: Vec<(Sysctl, i64)>,
    /// The index of each device that those name, by which it is found again after a rename.
    pub sysctl_devices: BTreeMap<DeviceName, u32>,
    /// The indexes of the devices that we gave a clsact qdisc.
    pub qdiscs: BTreeSet<u32>,
    /// The SRv6 tunnel sources that are ours: two, while one is replacing the other.
    pub tunnel_sources: Vec<Ipv6Addr>,
    /// The indexes of the devices on which we turned ARP off.
    pub no_arp: BTreeSet<u32>,
    /// Whether there may be gates to read.
    pub has_gates: bool,
}

impl Entries {
    pub fn retain_sysctls(&mut self, keeps: impl Fn(Sysctl) -> bool) {
        self.sysctls.retain(|(setting, _)| keeps(*setting));
        let named: BTreeSet<DeviceName> = self.sysctls.iter().filter_map(|(setting, _)| setting.device()).collect();
        self.sysctl_devices.retain(|name, _| named.contains(name));
    }
}

pub struct Journal<T = Entries> {
    path: PathBuf,
    pub entries: T,
}

impl<T: Clone + Default + PartialEq + Serialize + DeserializeOwned> Journal<T> {
    /// Opens the journal of the current network namespace in the current boot.
    pub fn open(folder: &Path, suffix: &str) -> Result<Self, Error> {
        Self::open_file(state_file(folder, suffix)?)
    }

    pub fn open_file(path: PathBuf) -> Result<Self, Error> {
        let unreadable =
            |why: &dyn std::fmt::Display| Error::new(libc::EINVAL, format_args!("{}: {why}", path.display()));
        let entries = match stored::read(&path) {
            Ok(entries) => entries.unwrap_or_default(),
            // Someone who may not read it can still plan.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => T::default(),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                return Err(unreadable(&format_args!("{error}: remove the file to go on without it")));
            }
            Err(error) => return Err(unreadable(&error)),
        };
        Ok(Self { path, entries })
    }

    /// Saves an edit. Record a change before making it, so that a crash in between loses nothing.
    pub fn edit(&mut self, edit: impl FnOnce(&mut T)) -> Result<(), Error> {
        let mut entries = self.entries.clone();
        edit(&mut entries);
        self.save(&entries).map_err(|error| {
            let advice =
                format_args!("cannot save {}: make its folder writable, or set --state-dir", self.path.display());
            Error::new(error.raw_os_error().unwrap_or(libc::EIO), advice)
        })?;
        self.entries = entries;
        Ok(())
    }

    fn save(&self, entries: &T) -> io::Result<()> {
        if *entries == T::default() {
            stored::remove(&self.path)
        } else {
            stored::write(&self.path, entries, Protection::Public)
        }
    }
}

/// A file of the current network namespace in the current boot.
pub fn state_file(folder: &Path, suffix: &str) -> Result<PathBuf, Error> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    Ok(folder.join(format!("{}-{}{suffix}.json", boot.trim(), namespace_cookie()?)))
}

/// Unlike a namespace's inode number, its cookie is never used again.
fn namespace_cookie() -> io::Result<u64> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: no library wraps this option. The kernel writes at most `length` bytes, the size of `cookie`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    };
    if result == 0 { Ok(cookie) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open<T: Clone + Default + PartialEq + Serialize + DeserializeOwned>(text: &str) -> Result<T, Error> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        Journal::open_file(file.path().to_owned()).map(|journal| journal.entries)
    }

    /// Every later release must open this.
    #[test]
    fn format_1_opens_whole() {
        let entries: Entries = open(
            r#"{"format":1,"qdiscs":[7],"tunnelSources":["2001:db8::1"],"sysctls":[[{"MplsInput":"eth0"},0],
            [{"AcceptSegments":null},0],[{"AcceptSegments":"eth0"},0],["VrfStrictMode",0],[{"NoStrictReversePath":"lo"},1],
            [{"AcceptLocal":"lo"},0],[{"PromoteSecondaries":"lo"},0],[{"EnableIpv6":"lo"},1],[{"RouteWithoutCarrier":"lo"},1]]}"#,
        )
        .unwrap();
        assert_eq!(entries.sysctls.len(), 9);
        assert_eq!(entries.sysctls[0], (Sysctl::MplsInput("eth0".parse().unwrap()), 0));
        assert_eq!(entries.qdiscs, BTreeSet::from([7]));
        assert_eq!(entries.tunnel_sources, ["2001:db8::1".parse::<Ipv6Addr>().unwrap()]);
    }

    #[test]
    fn a_newer_format_is_refused() {
        assert!(open::<Entries>(r#"{"format":2}"#).unwrap_err().to_string().contains("needs a newer Fibula"));
    }
}
