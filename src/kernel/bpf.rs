//! The two uses of the `bpf` system call that `aya` does not cover.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use super::model::Hook;

const PROG_LOAD: libc::c_int = 5;
const PROG_QUERY: libc::c_int = 16;
const PROG_TYPE_LWT_OUT: u32 = 11;
const PROG_TYPE_LWT_XMIT: u32 = 12;
const TCX_INGRESS: u32 = 46;
const TCX_EGRESS: u32 = 47;

/// The start of `union bpf_attr`, for `BPF_PROG_LOAD`.
#[repr(C)]
#[derive(Default)]
struct Load {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
    unused: [u64; 3],
    name: [u8; 16],
}

/// The same for `BPF_PROG_QUERY`. The kernel writes as far as its last word.
#[repr(C)]
#[derive(Default)]
struct Query {
    device_index: u32,
    attach_type: u32,
    unused: [u32; 4],
    count: u32,
    rest: [u32; 9],
}

fn bpf<Attributes>(command: libc::c_int, attributes: &mut Attributes) -> io::Result<RawFd> {
    // SAFETY: the kernel gets the struct with its size, and whatever that points to outlives the call.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<Attributes>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as RawFd) }
}

/// How many tcx programs a hook has. They run before all of its tc filters.
pub fn count_tcx_programs(device_index: u32, hook: Hook) -> u32 {
    let attach_type = if hook == Hook::Ingress { TCX_INGRESS } else { TCX_EGRESS };
    let mut query = Query { device_index, attach_type, ..Query::default() };
    bpf(PROG_QUERY, &mut query).map_or(0, |_| query.count)
}

fn instruction(code: u8, destination: u8, source: u8, offset: i16, immediate: u32) -> [u8; 8] {
    let registers = if cfg!(target_endian = "little") { source << 4 | destination } else { destination << 4 | source };
    let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), immediate.to_ne_bytes());
    [code, registers, a, b, c, d, e, f]
}

/// Marks the packet and has it routed again. One that has this mark already has come round in a loop, and is dropped.
pub fn load_reroute_program(mark: u32) -> io::Result<OwnedFd> {
    const MARK_OFFSET: i16 = 8;
    const DROP: u32 = 2;
    const REROUTE: u32 = 128;
    let program = [
        instruction(0xb7, 0, 0, 0, DROP),        // r0 = DROP
        instruction(0x61, 2, 1, MARK_OFFSET, 0), // r2 = skb->mark
        instruction(0x16, 2, 0, 3, mark),        // if r2 == mark, go to the end
        instruction(0xb4, 2, 0, 0, mark),        // r2 = mark
        instruction(0x63, 1, 2, MARK_OFFSET, 0), // skb->mark = r2
        instruction(0xb7, 0, 0, 0, REROUTE),     // r0 = REROUTE
        instruction(0x95, 0, 0, 0, 0),           // return r0
    ];
    load(PROG_TYPE_LWT_XMIT, b"fibula_reroute\0\0", &program)
}

/// Joins the parts of an IPv6 packet that conntrack has reassembled. Linux would otherwise send the first part on with a
/// note of its size, and fragment it again once it is wrapped. No SID takes such a fragment.
fn load_linearize_program() -> io::Result<OwnedFd> {
    const LENGTH_OFFSET: i16 = 0;
    const PROTOCOL_OFFSET: i16 = 16;
    const GSO_SIZE_OFFSET: i16 = 176;
    const SKB_PULL_DATA: u32 = 39;
    let ipv6 = (libc::ETH_P_IPV6 as u16).to_be().into();
    let program = [
        instruction(0x61, 2, 1, PROTOCOL_OFFSET, 0), // r2 = skb->protocol
        instruction(0x55, 2, 0, 5, ipv6),            // if r2 != IPv6, go to the end
        instruction(0x61, 2, 1, GSO_SIZE_OFFSET, 0), // r2 = skb->gso_size
        instruction(0x55, 2, 0, 3, 0),               // if r2 != 0, go to the end
        instruction(0x61, 2, 1, LENGTH_OFFSET, 0),   // r2 = skb->len
        instruction(0xb5, 2, 0, 1, 1280),            // if r2 <= 1280, go to the end
        instruction(0x85, 0, 0, 0, SKB_PULL_DATA),   // bpf_skb_pull_data(skb, r2)
        instruction(0xb7, 0, 0, 0, 0),               // r0 = OK
        instruction(0x95, 0, 0, 0, 0),               // return r0
    ];
    load(PROG_TYPE_LWT_OUT, b"fibula_linear\0\0\0", &program)
}

fn load(program_type: u32, name: &[u8; 16], program: &[[u8; 8]]) -> io::Result<OwnedFd> {
    let mut load = Load {
        program_type,
        instruction_count: program.len() as u32,
        instructions: program.as_ptr() as u64,
        license: c"Apache-2.0".as_ptr() as u64,
        name: *name,
        ..Load::default()
    };
    // SAFETY: the kernel has just made this descriptor, and nothing else has it.
    bpf(PROG_LOAD, &mut load).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// The programs of the routes that are being written. Afterwards the routes keep them alive.
#[derive(Default)]
pub struct ReroutePrograms {
    by_mark: HashMap<u32, OwnedFd>,
    linearize: Option<OwnedFd>,
}

impl ReroutePrograms {
    pub fn reroute(&mut self, mark: u32) -> io::Result<RawFd> {
        let program = self.by_mark.remove(&mark).map_or_else(|| load_reroute_program(mark), Ok)?;
        Ok(self.by_mark.entry(mark).or_insert(program).as_raw_fd())
    }

    pub fn linearize(&mut self) -> io::Result<RawFd> {
        let program = self.linearize.take().map_or_else(load_linearize_program, Ok)?;
        Ok(self.linearize.insert(program).as_raw_fd())
    }
}
