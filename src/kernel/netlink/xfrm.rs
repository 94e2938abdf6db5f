//! Gates, as inbound IPsec policies with no transform. Written by hand: the library covers only rtnetlink.

use super::Request;
use super::attribute::u32_at;
use crate::kernel::model::Gate;

const NEW_POLICY: u16 = 0x13;
const DELETE_POLICY: u16 = 0x14;
const GET_POLICY: u16 = 0x15;

/// The sizes of `struct xfrm_userpolicy_id` and `xfrm_userpolicy_info`, which both start with a selector.
const ID: usize = 64;
const INFO: usize = 168;
const LIMITS: usize = 56;
const PRIORITY: usize = 152;
const ACTION: usize = 161;

/// The lowest wins, so a gate's opening comes before its block, and any real IPsec policy before both.
fn priority(gate: Gate, mark: u32) -> u32 {
    mark << 1 | u32::from(gate.source.is_none())
}

fn with_selector(gate: Gate, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    bytes[..4].copy_from_slice(&gate.address.octets());
    bytes[16..20].copy_from_slice(&gate.source.map_or([0; 4], |source| source.octets()));
    bytes[40..42].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
    bytes[42..45].copy_from_slice(&[32, gate.source.map_or(0, |_| 32), gate.protocol]);
    bytes
}

pub fn dump() -> Request {
    Request::new(GET_POLICY, Vec::new())
}

pub fn put(gate: Gate, mark: u32) -> Request {
    let mut policy = with_selector(gate, INFO);
    policy[LIMITS..LIMITS + 32].fill(0xff);
    policy[PRIORITY..PRIORITY + 4].copy_from_slice(&priority(gate, mark).to_ne_bytes());
    policy[ACTION] = gate.source.is_none().into();
    Request::new(NEW_POLICY, policy)
}

pub fn delete(gate: Gate) -> Request {
    Request::new(DELETE_POLICY, with_selector(gate, ID))
}

/// None for anyone else's policy.
pub fn decode(policy: &[u8], mark: u32) -> Option<Gate> {
    let address = |at: usize| policy.get(at..)?.first_chunk::<4>().map(|octets| (*octets).into());
    let gate = Gate {
        address: address(0)?,
        protocol: *policy.get(44)?,
        source: address(16).filter(|_| policy.get(43) == Some(&32)),
    };
    (u32_at(policy, PRIORITY)? == priority(gate, mark)).then_some(gate)
}
