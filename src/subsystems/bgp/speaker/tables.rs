//! The rows of `fibula show routes` and `fibula show advertised`, a page at a time.

use std::sync::Arc;

use ipnet::IpNet;

use super::Speaker;
use super::path::Path;

/// How many prefixes one page has.
const PAGE: usize = 2048;

/// What has become of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Best,
    /// It is as good as the best, and shares the traffic.
    Multipath,
    Alternative,
    Unreachable,
}

pub struct ListedPath {
    pub prefix: IpNet,
    pub path: Arc<Path>,
    pub standing: Standing,
    /// It is kept for a peer that is restarting.
    pub is_stale: bool,
}

impl Speaker {
    /// The next routes that cover `about` or lie within it.
    pub fn routes(&self, about: Option<IpNet>, after: Option<IpNet>) -> Vec<ListedPath> {
        let is_wanted = |(prefix, paths): &(IpNet, &[Arc<Path>])| {
            about.is_none_or(|about| about.contains(prefix) || prefix.contains(&about))
                && paths.iter().any(|path| !path.is_mapping)
        };
        let mut rows = Vec::new();
        for (prefix, paths) in self.rib.after(after).filter(is_wanted).take(PAGE) {
            let mut unclaimed = self.rib.next_hops(prefix, self.config.multipath);
            for (place, path) in paths.iter().enumerate() {
                let used = unclaimed.iter().position(|gateway| Some(*gateway) == path.gateway());
                let standing = match (place, used.map(|at| unclaimed.remove(at))) {
                    _ if !self.rib.is_usable(path) => Standing::Unreachable,
                    (0, _) => Standing::Best,
                    (_, Some(_)) => Standing::Multipath,
                    (_, None) => Standing::Alternative,
                };
                let is_stale = path.sender.is_some_and(|sender| {
                    let current = self.peers.get(&sender.address).and_then(|peer| peer.established.as_ref());
                    current.is_none_or(|current| current.session != sender.session)
                });
                rows.push(ListedPath { prefix, path: path.clone(), standing, is_stale });
            }
        }
        rows
    }
}
