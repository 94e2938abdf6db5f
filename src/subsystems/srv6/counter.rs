//! Counting each computed route's own traffic. Nothing of it outlives the agent.

use std::collections::{BTreeSet, HashMap};
use std::error::Error;

use aya::Ebpf;
use aya::maps::{Array, MapData};
use aya::programs::SocketFilter;
use socket2::{Domain, Socket, Type};

static OBJECT: &[u8] = aya::include_bytes_aligned!("bpf/count.bpf.o");

pub struct TagCounter {
    ebpf: Ebpf,
    bytes: Array<MapData, u64>,
    /// By the device's index.
    taps: HashMap<u32, Socket>,
}

fn filter(ebpf: &mut Ebpf) -> Result<&mut SocketFilter, Box<dyn Error>> {
    Ok(ebpf.program_mut("count").ok_or("the program is missing")?.try_into()?)
}

impl TagCounter {
    pub fn load() -> Result<Self, Box<dyn Error>> {
        let mut ebpf = Ebpf::load(OBJECT)?;
        filter(&mut ebpf)?.load()?;
        let bytes = ebpf.take_map("bytes_by_tag").ok_or("the map is missing")?.try_into()?;
        Ok(Self { ebpf, bytes, taps: HashMap::new() })
    }

    /// Counts on just these devices.
    pub fn watch(&mut self, devices: &BTreeSet<u32>) -> Result<(), Box<dyn Error>> {
        self.taps.retain(|index, _| devices.contains(index));
        for index in devices {
            if !self.taps.contains_key(index) {
                let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
                filter(&mut self.ebpf)?.attach(&socket)?;
                crate::kernel::tap::bind(&socket, *index, libc::ETH_P_ALL)?;
                self.taps.insert(*index, socket);
            }
        }
        Ok(())
    }

    pub fn bytes(&self, tag: u16) -> Option<u64> {
        self.bytes.get(&tag.into(), 0).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// Without CAP_PERFMON the verifier is stricter.
    #[test]
    fn it_loads_with_only_the_charts_capabilities() {
        if std::env::var_os("IS_CONFINED").is_some() {
            return assert_eq!(TagCounter::load().unwrap().bytes(1), Some(0));
        }
        let mut confined = Command::new("setpriv");
        confined.args(["--bounding-set", "-all,+net_admin,+net_raw,+bpf"]).arg(std::env::current_exe().unwrap());
        let ran = confined.arg("counter::tests::it_loads").env("IS_CONFINED", "1").output().unwrap();
        assert!(String::from_utf8_lossy(&ran.stdout).contains("ok. 1 passed"), "{ran:?}");
    }
}
