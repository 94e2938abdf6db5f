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
