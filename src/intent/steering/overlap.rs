//! Rules as sets of packets.

use std::net::IpAddr;

use crate::api::PortRange;
use crate::kernel::model::Rule;

/// The first and the last value of the source address, the destination port, the source port and the user ID.
type Ranges = [(u128, u128); 4];

fn ranges(rule: &Rule) -> Ranges {
    let number = |address: IpAddr| match address {
        IpAddr::V4(address) => u128::from(address.to_bits()),
        IpAddr::V6(address) => address.to_bits(),
    };
    let source = rule.source.unwrap_or(rule.family.default_route());
    let ports = |range: Option<PortRange>| range.map_or((0, u16::MAX), |range| (range.first, range.last));
    let widen = |(first, last): (u16, u16)| (first.into(), last.into());
    [
        (number(source.network()), number(source.broadcast())),
        widen(ports(rule.destination_ports)),
        widen(ports(rule.source_ports)),
        rule.uids.map_or((0, u32::MAX.into()), |uids| (uids.first.into(), uids.last.into())),
    ]
}

/// How many values each range has, less one.
pub(super) fn widths(rule: &Rule) -> [u128; 4] {
    ranges(rule).map(|(first, last)| last - first)
}

fn intersect(first: &Ranges, second: &Ranges) -> bool {
    first.iter().zip(second).all(|(first, second)| first.0 <= second.1 && second.0 <= first.1)
}

/// Whether some packet fits both.
pub(super) fn overlap(first: &Rule, second: &Rule) -> bool {
    fn agree<T: PartialEq>(first: Option<T>, second: Option<T>) -> bool {
        first.zip(second).is_none_or(|(first, second)| first == second)
    }
    let (mark, other_mark) = (first.mark.unwrap_or_default(), second.mark.unwrap_or_default());
    first.family == second.family
        && agree(first.protocol, second.protocol)
        && agree(first.input_device, second.input_device)
        && (mark.value ^ other_mark.value) & mark.mask & other_mark.mask == 0
        && intersect(&ranges(first), &ranges(second))
}

/// Whether every packet that fits `rule` fits one of the `others`, which all overlap it.
pub(super) fn is_covered<'a>(rule: &Rule, others: impl Iterator<Item = &'a Rule>) -> bool {
    let mask = |rule: &Rule| rule.mark.unwrap_or_default().mask;
    let asks_no_more = |other: &&Rule| {
        (other.protocol.is_none() || rule.protocol.is_some())
            && (other.input_device.is_none() || rule.input_device.is_some())
            && mask(other) & !mask(rule) == 0
    };
    let covers: Vec<Ranges> = others.filter(asks_no_more).map(ranges).collect();
    // Each piece that no cover has taken yet, with the covers that are still to be tried on it.
    let mut pieces = vec![(ranges(rule), covers.as_slice())];
    while let Some((mut piece, untried)) = pieces.pop() {
        let Some(at) = untried.iter().position(|cover| intersect(cover, &piece)) else { return false };
        for (axis, (first, last)) in untried[at].into_iter().enumerate() {
            let below = (piece[axis].0 < first).then(|| (piece[axis].0, first - 1));
            let above = (last < piece[axis].1).then(|| (last + 1, piece[axis].1));
            for outside in below.into_iter().chain(above) {
                let mut rest = piece;
                rest[axis] = outside;
                pieces.push((rest, &untried[at + 1..]));
            }
            piece[axis] = (piece[axis].0.max(first), piece[axis].1.min(last));
        }
    }
    true
}
