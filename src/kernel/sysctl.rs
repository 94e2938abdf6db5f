//! Files under /proc/sys.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{fs, io};

use super::model::Sysctl;

/// A container's own /proc/sys is read-only, and no runtime lets anything be mounted over it.
static ROOT: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::var_os("FIBULA_PROC_SYS").map_or("/proc/sys".into(), PathBuf::from));

pub fn file(path: &str) -> PathBuf {
    ROOT.join(path)
}

pub fn exists(path: &str) -> bool {
    file(path).exists()
}

pub fn read(path: &str) -> io::Result<i64> {
    fs::read_to_string(file(path))?.trim().parse().map_err(io::Error::other)
}

/// A device's setting, once open, stays that device's whatever takes its name.
pub struct Writer(fs::File);

impl Writer {
    pub fn open(path: &str) -> io::Result<Self> {
        fs::File::options().write(true).open(file(path)).map(Self)
    }

    pub fn write(mut self, value: i64) -> io::Result<()> {
        io::Write::write_all(&mut self.0, value.to_string().as_bytes())
    }
}

pub fn write(path: &str, value: i64) -> io::Result<()> {
    Writer::open(path)?.write(value)
}

/// The reverse-path filter that applies to every device, whatever its own says.
pub fn reverse_path_floor() -> i64 {
    read("net/ipv4/conf/all/rp_filter").unwrap_or_default()
}

pub fn is_met(sysctl: Sysctl) -> bool {
    let floor = if matches!(sysctl, Sysctl::NoStrictReversePath(_)) { reverse_path_floor() } else { i64::MIN };
    read(&sysctl.path()).is_ok_and(|value| sysctl.is_met_by(value.max(floor)))
}
