//! The kinds of `fibula.dev/v1alpha1`: their types, schemas and checks. No I/O.

#![allow(clippy::duplicated_attributes, reason = "it takes two printer columns of one type for a repeat")]

mod bgp_peer;
mod bgp_speaker;
mod bgp_status;
mod check;
mod explicit_address_mapping;
mod fibula_node;
mod intended;
mod ipv4_pool;
mod kind;
mod link_status;
mod object;
mod on_demand_peering;
mod peering_status;
mod placement;
mod problem;
mod reference;
mod rollout;
mod schema;
mod srv6_node;
mod srv6_route;
mod srv6_status;
mod static_lsp;
mod static_route;
mod status;
mod traffic_match;
mod translator;
mod unidirectional_link;
mod value;

pub use bgp_peer::{Peer, PeerTimers, Policy, SetAttributes};
pub use bgp_speaker::{Announce, BGPSpeaker, BGPSpeakerSpec, Bfd, Confederation, KernelOptions, SecretKeyRef, Timers};
pub use bgp_status::{BGPSpeakerStatus, LearnedMapping, MappingCounts, MappingTable, PeerStatus, SpeakerReport};
pub use explicit_address_mapping::{Advertise, ExplicitAddressMapping, ExplicitAddressMappingSpec, HealthCheck};
pub use fibula_node::{FibulaNode, FibulaNodeSpec, FibulaNodeStatus, ObjectCounts, ObjectFailure};
pub use ipv4_pool::{AddressCounts, IPv4Pool, IPv4PoolSpec, IPv4PoolStatus, RestingAddress, ServiceRefusal};
pub use link_status::{FeedStatus, LeaseStatus, LinkEnd, UnidirectionalLinkStatus};
pub use on_demand_peering::{HelpOffer, HelpRequest, OnDemandPeering, OnDemandPeeringSpec, Site};
pub use peering_status::{ExchangeMember, ExchangeReport, OnDemandPeeringStatus};
pub use placement::{LabelSelector, LabelSelectorOperator, LabelSelectorRequirement};
pub use rollout::{Rollout, RolloutStatus};
pub use srv6_node::{Behavior, Flavor, SRv6Link, SRv6Node, SRv6NodeSpec, Sid};
pub use srv6_route::{PathRequest, SRv6Mode, SRv6Route, SRv6RouteSpec};
pub use srv6_status::{ComputedPath, LinkUse, SRv6Report, SRv6RouteStatus};
pub use static_lsp::{Backup, Hop, StaticLSP, StaticLSPSpec};
pub use static_route::{NextHop, Probe, RouteType, StaticRoute, StaticRouteSpec};
pub use status::{Condition, ConditionStatus, NodeCounts, NodeFailure, Status, TranslatorStatus};
pub use traffic_match::{Match, Protocol};
pub use translator::{
    FastPath, FastPathMode, FastPathStatus, Nat64, Role, Translator, TranslatorSpec, ZeroUdpChecksum,
};
pub use unidirectional_link::{
    Dynamic, Encapsulation, Feed, Receivers, StaticReceiver, UnidirectionalLink, UnidirectionalLinkSpec,
};
pub use value::{
    Address, Community, DeviceName, Duration, InterfaceAddress, InvalidValue, Ipv4Address, Ipv4Prefix, Ipv6Address,
    Ipv6Prefix, Label, LargeCommunity, MacAddress, NodeShare, PortRange, Prefix, PrefixRange, Rate, UidRange,
};

pub(crate) use check::{FieldError, closest, parse};
pub(crate) use kind::{API_VERSION, GROUP, Kind, Spec};
pub(crate) use object::{Fingerprint, Object, ObjectId};
pub(crate) use placement::{Labels, Node};
pub(crate) use problem::{Problem, Reason};
pub(crate) use reference::{json_schema, markdown};
pub(crate) use rollout::Turn;
pub(crate) use schema::crds;
pub(crate) use unidirectional_link::{LEASE_PORT, is_host_in};
pub(crate) use value::{rough_rate, short};
