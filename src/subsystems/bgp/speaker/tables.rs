//! The rows of `fibula show routes` and `fibula show advertised`, a page at a time.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Speaker;
use super::offer::{Offer, Unsent, outgoing_attributes};
use super::path::Path;
use crate::subsystems::bgp::config;
use crate::subsystems::bgp::wire::Attributes;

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

/// A path that a peer's `export` allows.
pub struct AdvertisedPath {
    pub prefix: IpNet,
    pub peer_name: String,
    pub peer_address: String,
    pub sent: Result<(IpAddr, Attributes), Unsent>,
}

impl Speaker {
    /// None if no peer has that name.
    pub fn advertised(&self, name: Option<&str>, after: Option<IpNet>) -> Option<Vec<AdvertisedPath>> {
        let is_meant = |settings: &config::Peer| name.is_none_or(|name| name == settings.name);
        if name.is_some() && !self.config.peers.iter().any(|settings| is_meant(settings)) {
            return None;
        }
        let peers = self.listeners.iter().filter_map(|address| Some((*address, self.peers.get(address)?)));
        let peers = Vec::from_iter(peers.filter(|(_, peer)| is_meant(&peer.settings)));
        let mut rows = Vec::new();
        for (prefix, paths) in self.rib.after(after) {
            let Some(path) = paths.first().filter(|path| self.rib.is_usable(path)) else { continue };
            rows.extend(peers.iter().filter_map(|(address, peer)| {
                let sent = peer.offer(*address, prefix, path, &self.config, self.drain)?;
                let attributes = |offer: Offer| outgoing_attributes(path, offer, self.config.identity, &peer.settings);
                let sent = sent.map(|offer| (offer.next_hop, attributes(offer)));
                Some(AdvertisedPath {
                    prefix,
                    peer_name: peer.settings.name.clone(),
                    peer_address: peer.describe(*address),
                    sent,
                })
            }));
            if rows.len() >= PAGE {
                break;
            }
        }
        Some(rows)
    }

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
