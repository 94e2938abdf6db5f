//! The topology as `fibula show topology` prints it.

use serde::{Deserialize, Serialize};

use super::{Network, Topology};
use crate::api::{ComputedPath, rough_rate};

#[derive(Serialize, Deserialize)]
pub struct Drawing {
    nodes: Vec<String>,
    links: Vec<DrawnLink>,
}

#[derive(Serialize, Deserialize)]
struct DrawnLink {
    from: String,
    to: String,
    device: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    capacity: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    used: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<String>,
    routes: Vec<String>,
}

/// Names come from objects, and must not be able to end a label.
fn harmless(text: &str) -> String {
    text.replace(|letter: char| !letter.is_ascii_alphanumeric() && !" .,:-_'".contains(letter), "_")
}

impl DrawnLink {
    fn label(&self) -> String {
        let amounts = Vec::from_iter(self.used.into_iter().chain(self.capacity).map(rough_rate)).join(" of ");
        let state = self.fault.clone().unwrap_or(amounts);
        let routes = if self.routes.is_empty() { String::new() } else { format!(": {}", self.routes.join(", ")) };
        harmless(&format!("{}{routes}", format!("{} {state}", self.device).trim_end()))
    }
}

impl Drawing {
    pub fn new<'a>(topology: &Topology, network: &'a Network, own: impl Iterator<Item = &'a ComputedPath>) -> Self {
        let name = |router: usize| topology.routers[router].name.clone();
        // A node with no computed route does not watch the others, and so knows no fault of theirs.
        let drawn = |(link, state): (usize, super::network::LinkState)| {
            let (from, to) = topology.ends(link);
            let is_known = network.is_known() || name(from) == network.node_name;
            DrawnLink {
                from: name(from),
                to: name(to),
                device: topology.links[link].device.to_string(),
                capacity: state.capacity,
                used: state.capacity.map(|_| state.used).filter(|_| is_known && network.is_measured()),
                fault: state.fault.filter(|_| is_known).map(str::to_owned),
                routes: Vec::new(),
            }
        };
        let mut links: Vec<DrawnLink> = network.links(topology).into_iter().enumerate().map(drawn).collect();
        for path in own.chain(network.others().flat_map(|report| &report.paths)) {
            let crossed = path.links.iter().filter_map(|sid| topology.link_with(sid));
            for link in crossed {
                links[link].routes.push(path.route.clone());
            }
        }
        for link in &mut links {
            link.routes.sort();
        }
        Self { nodes: (0..topology.routers.len()).map(name).collect(), links }
    }

    pub fn graphviz(&self) -> Vec<String> {
        let nodes = self.nodes.iter().map(|node| format!("  \"{}\";", harmless(node)));
        let links = self.links.iter().map(|link| {
            let style = match link {
                DrawnLink { fault: Some(_), .. } => "dashed",
                DrawnLink { routes, .. } if routes.is_empty() => "solid",
                _ => "bold",
            };
            let (from, to) = (harmless(&link.from), harmless(&link.to));
            format!("  \"{from}\" -> \"{to}\" [label=\"{}\", style={style}];", link.label())
        });
        ["digraph topology {".to_owned()].into_iter().chain(nodes).chain(links).chain(["}".to_owned()]).collect()
    }

    pub fn mermaid(&self) -> Vec<String> {
        let number = |name: &String| self.nodes.binary_search(name).unwrap_or_default();
        let nodes = self.nodes.iter().map(|node| format!("  n{}[\"{}\"]", number(node), harmless(node)));
        let links = self.links.iter().map(|link| {
            let arrow = match link {
                DrawnLink { fault: Some(_), .. } => "-.->",
                DrawnLink { routes, .. } if routes.is_empty() => "-->",
                _ => "==>",
            };
            format!("  n{} {arrow}|\"{}\"| n{}", number(&link.from), link.label(), number(&link.to))
        });
        ["flowchart LR".to_owned()].into_iter().chain(nodes).chain(links).collect()
    }
}
