//! The network as the SRv6Nodes declare it.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv6Addr;

use super::graph::Graph;
use crate::api::{Behavior, SRv6Link, SRv6NodeSpec, Sid};
use crate::kernel::model::MAIN_TABLE;

/// A node, with the SIDs of all its SRv6Nodes.
pub struct Router {
    pub name: String,
    sids: Vec<Sid>,
    /// Any of its SIDs, for asking the kernel the way there.
    pub any_sid: Option<Ipv6Addr>,
}

/// Links and routers are in order of name, so that every run breaks ties the same way.
#[derive(Default)]
pub struct Topology {
    pub routers: Vec<Router>,
    pub links: Vec<SRv6Link>,
    pub(super) graph: Graph,
    by_node_name: HashMap<String, usize>,
    by_object_name: HashMap<String, usize>,
    /// By its End.X SID as reports write it.
    by_sid: HashMap<String, usize>,
}

impl Topology {
    /// An SRv6Node with no `nodeName` is anycast, and has no place in it. Nor has a link to an unknown neighbour.
    pub fn new<'a>(objects: impl Iterator<Item = (&'a str, &'a SRv6NodeSpec)>) -> Self {
        let mut by_node: BTreeMap<&str, Vec<(&str, &SRv6NodeSpec)>> = BTreeMap::new();
        for (name, spec) in objects {
            if let Some(node) = &spec.node_name {
                by_node.entry(node).or_default().push((name, spec));
            }
        }
        let mut topology = Self::default();
        for (router, (node, objects)) in by_node.iter().enumerate() {
            topology.by_node_name.insert((*node).to_owned(), router);
            topology.by_object_name.extend(objects.iter().map(|(name, _)| ((*name).to_owned(), router)));
            topology.routers.push(Router {
                name: (*node).to_owned(),
                sids: objects.iter().flat_map(|(_, spec)| spec.sids.clone()).collect(),
                any_sid: objects.iter().flat_map(|(_, spec)| spec.all_sids()).next_back().map(|sid| sid.sid.0.addr()),
            });
        }
        let mut ends = Vec::new();
        for (from, objects) in by_node.values().enumerate() {
            for link in objects.iter().flat_map(|(_, spec)| &spec.links) {
                let Some(to) = topology.named(&link.neighbor).filter(|to| *to != from) else { continue };
                topology.by_sid.insert(link.sid.to_string(), ends.len());
                topology.links.push(link.clone());
                ends.push((from, to));
            }
        }
        topology.graph = Graph::new(by_node.len(), ends);
        topology
    }

    pub fn on_node(&self, node_name: &str) -> Option<usize> {
        self.by_node_name.get(node_name).copied()
    }

    /// By the name of an SRv6Node, or else of a node.
    pub fn named(&self, name: &str) -> Option<usize> {
        self.by_object_name.get(name).copied().or_else(|| self.on_node(name))
    }

    pub fn link_with(&self, sid: &str) -> Option<usize> {
        self.by_sid.get(sid).copied()
    }

    /// A reported path's links, if they all still exist and join up.
    pub fn resolve(&self, sids: &[String]) -> Option<Vec<usize>> {
        let links: Vec<usize> = sids.iter().map(|sid| self.link_with(sid)).collect::<Option<_>>()?;
        links.is_sorted_by(|first, second| self.ends(*first).1 == self.ends(*second).0).then_some(links)
    }

    pub fn ends(&self, link: usize) -> (usize, usize) {
        self.graph.ends(link)
    }

    pub fn links_from(&self, router: usize) -> impl Iterator<Item = &SRv6Link> {
        self.links.iter().enumerate().filter(move |(link, _)| self.ends(*link).0 == router).map(|(_, link)| link)
    }

    pub fn describe(&self, link: usize) -> String {
        let (from, to) = self.ends(link);
        format!("{} -> {}", self.routers[from].name, self.routers[to].name)
    }
}

/// Which of IPv4 and IPv6 a route carries.
pub type Families = [bool; 2];

impl Router {
    /// The SID that unwraps packets of these families. One that leads anywhere but into the main table is taken
    /// only if it is the only one, because a guess could deliver into the wrong VRF.
    pub fn exit(&self, families: Families) -> Option<Ipv6Addr> {
        let suitable = self.sids.iter().filter(|sid| match sid.behavior {
            Behavior::EndDT46 => true,
            Behavior::EndDT4 | Behavior::EndDX4 => families == [true, false],
            Behavior::EndDT6 | Behavior::EndDX6 => families == [false, true],
            _ => false,
        });
        let only = suitable.clone().next().filter(|_| suitable.clone().count() == 1);
        suitable.clone().find(|sid| sid.table == Some(MAIN_TABLE)).or(only).map(|sid| sid.sid.0.addr())
    }

    /// Every SID that [`Self::exit`] can give.
    pub fn exits(&self) -> impl Iterator<Item = &Sid> {
        let chosen = [[true, false], [false, true], [true, true]].map(|families| self.exit(families));
        self.sids.iter().filter(move |sid| chosen.contains(&Some(sid.sid.0.addr())))
    }
}
