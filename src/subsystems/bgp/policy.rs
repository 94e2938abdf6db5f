//! What may cross a session in one direction.

use ipnet::{IpNet, Ipv4Net};

use super::config::Identity;
use super::wire::Attributes;
use crate::api::{self, Community, PrefixRange};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy(api::Policy);

impl Policy {
    pub fn new(spec: Option<&api::Policy>) -> Self {
        Self(spec.cloned().unwrap_or_default())
    }

    pub fn of_routes(routes: Vec<PrefixRange>) -> Self {
        Self(api::Policy { routes, ..api::Policy::default() })
    }

    pub fn has_routes(&self) -> bool {
        !self.0.routes.is_empty()
    }

    pub fn has_mappings(&self) -> bool {
        !self.0.mappings.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_routes() && !self.has_mappings()
    }

    pub fn allows_mapping(&self, ipv4: Ipv4Net) -> bool {
        self.0.mappings.iter().any(|allowed| allowed.0.contains(&ipv4))
    }

    pub fn allows_prefix(&self, prefix: IpNet, identity: Identity) -> bool {
        match identity.mapping_side(prefix) {
            Some(ipv4) => self.allows_mapping(ipv4),
            None => self.0.routes.iter().any(|range| range.contains(prefix)),
        }
    }

    pub fn allows_attributes(&self, attributes: &Attributes, identity: Identity) -> bool {
        let api::Policy { communities, reject_communities, origin_asns, .. } = &self.0;
        let has_one_of =
            |list: &[Community]| list.iter().any(|community| attributes.communities.contains(&community.0));
        let origin = || attributes.as_path.origin(identity.global_asn());
        (communities.is_empty() || has_one_of(communities))
            && !has_one_of(reject_communities)
            && (origin_asns.is_empty() || origin().is_some_and(|asn| origin_asns.contains(&asn)))
    }

    pub fn allows(&self, prefix: IpNet, attributes: &Attributes, identity: Identity) -> bool {
        self.allows_prefix(prefix, identity) && self.allows_attributes(attributes, identity)
    }
}
