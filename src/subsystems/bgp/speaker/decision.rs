//! The decision process (RFC 4271, section 9.1.2, RFC 4456, section 9, and RFC 5065, section 5.3).

use std::cmp::Reverse;
use std::sync::Arc;

use super::path::Path;
use crate::subsystems::bgp::config::Relation;

/// The places of the paths that nothing but the last tie-breaks tells apart. One with no cost cannot be used.
///
/// It works by elimination, because MED orders only some pairs, and comparing two at a time would make the winner
/// depend on the order of arrival.
pub(super) fn equally_good(paths: &[Arc<Path>], cost: impl Fn(&Path) -> Option<u32>) -> Vec<usize> {
    let mut left: Vec<(usize, &Path, u32)> =
        paths.iter().enumerate().filter_map(|(at, path)| Some((at, path.as_ref(), cost(path)?))).collect();
    keep_lowest(&mut left, |(_, path, _)| {
        // Another node may have the same anycast prefix, and that is no reason to stop announcing ours.
        let is_own_route = path.sender.is_none() && !path.is_mapping;
        let (length, origin) = (path.attributes.as_path.length(), path.attributes.origin);
        (!is_own_route, Reverse(path.local_preference()), path.sender.is_some(), length, origin)
    });
    let med = |path: &Path| (path.attributes.as_path.neighbor(), path.attributes.med.unwrap_or_default());
    let meds: Vec<(Option<u32>, u32)> = left.iter().map(|(_, path, _)| med(path)).collect();
    left.retain(|(_, path, _)| {
        let (neighbor, own) = med(path);
        own == 0 || meds.iter().all(|other| other.0 != neighbor || other.1 >= own)
    });
    keep_lowest(&mut left, |(_, path, cost)| (path.relation().is_none_or(Relation::is_inside), *cost));
    left.sort_by_key(|(_, path, _)| (path.originator, path.attributes.cluster_list.len(), path.peer()));
    left.into_iter().map(|(at, ..)| at).collect()
}

pub(super) fn best(paths: &[Arc<Path>], cost: impl Fn(&Path) -> Option<u32>) -> Option<usize> {
    equally_good(paths, cost).first().copied()
}

fn keep_lowest<T, Rank: Ord>(items: &mut Vec<T>, rank: impl Fn(&T) -> Rank) {
    let lowest = items.iter().map(&rank).min();
    items.retain(|item| Some(rank(item)) == lowest);
}
