//! Transport checksums and ICMP echoes (RFC 7915, sections 4.5 and 5.5).

use super::icmp_types;
use crate::net::protocol::{DCCP, TCP, UDP, UDP_LITE};
use crate::net::{Datagram, be16, checksum, icmp};
use crate::subsystems::siit::counters::Dropped;

#[derive(Clone, Copy)]
pub(super) struct Policy {
    /// The packet is inside an ICMP error, so it may stop anywhere.
    pub is_quoted: bool,
    /// Give UDP with no checksum one, rather than drop it.
    pub computes_udp: bool,
    pub icmp_length: Option<usize>,
}

/// Makes the payload of `new` right for its addresses.
pub(super) fn adjust(old: &Datagram<'_>, new: &mut Datagram<'_>, policy: Policy) -> Result<(), Dropped> {
    if !old.is_first_piece() {
        return Ok(());
    }
    if old.is_icmp() {
        return adjust_echo(old, new, policy);
    }
    let offset = match old.protocol {
        TCP => 16,
        UDP | UDP_LITE | DCCP => 6,
        _ => return Ok(()),
    };
    let Some(found) = be16(&old.payload, offset) else {
        return if policy.is_quoted { Ok(()) } else { Err(Dropped::Malformed) };
    };
    let checksum = match (old.protocol, found) {
        (UDP, 0) if policy.is_quoted || !old.is_ipv4() => return Ok(()),
        (UDP, 0) if !policy.computes_udp || !old.is_whole() => return Err(Dropped::ZeroUdpChecksum),
        (UDP, 0) => {
            let datagram =
                be16(&old.payload, 4).and_then(|length| old.payload.get(..length.into())).ok_or(Dropped::Malformed)?;
            !checksum::sum(checksum::of_pseudo_header(new.source, new.destination, UDP, datagram.len()), datagram)
        }
        _ => checksum::update(
            found,
            checksum::of_addresses(old.source, old.destination),
            checksum::of_addresses(new.source, new.destination),
        ),
    };
    // To these, zero means no checksum.
    let checksum = if checksum == 0 && matches!(old.protocol, UDP | UDP_LITE) { 0xffff } else { checksum };
    new.payload.to_mut()[offset..offset + 2].copy_from_slice(&checksum.to_be_bytes());
    Ok(())
}

fn adjust_echo(old: &Datagram<'_>, new: &mut Datagram<'_>, policy: Policy) -> Result<(), Dropped> {
    let &[old_type, _, high, low, ..] = old.payload.first_chunk::<8>().ok_or(Dropped::Malformed)?;
    let new_type = icmp_types::echo(old.is_ipv4(), old_type).ok_or(Dropped::UnsupportedIcmp)?;
    // Nobody can check the sum of a quoted fragment, so any length serves there.
    let known_length = (old.is_whole() || policy.is_quoted).then_some(old.payload_length);
    let length = known_length.or(policy.icmp_length).ok_or(Dropped::FragmentedIcmp)?;
    let covered = |packet: &Datagram<'_>, kind: u8| {
        checksum::add(icmp::pseudo_header(packet.source, packet.destination, length), u16::from(kind) << 8)
    };
    let checksum = checksum::update(u16::from_be_bytes([high, low]), covered(old, old_type), covered(new, new_type));
    let payload = new.payload.to_mut();
    payload[0] = new_type;
    payload[2..4].copy_from_slice(&checksum.to_be_bytes());
    Ok(())
}
