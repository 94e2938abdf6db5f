//! The list of kinds that users write. A new kind is one more line at the end of this file.

use std::fmt;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use kube::core::ApiResource;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::check::{self, FieldError};
use super::placement::{Node, Placement};
use super::{Ipv4Prefix, Ipv6Prefix, SecretKeyRef};

pub const GROUP: &str = "fibula.dev";
pub const API_VERSION: &str = "fibula.dev/v1alpha1";

macro_rules! kinds {
    ($($kind:ident($spec:ident)),* $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum Kind {
            $($kind),*
        }

        /// A spec that has passed every check.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Spec {
            $($kind(Box<super::$spec>),)*
            /// An ExplicitAddressMapping with no `advertise`. A node may have hundreds of thousands, so it is kept small.
            StaticMapping(Ipv4Prefix, Ipv6Prefix),
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($kind)),*
                }
            }

            pub fn resource(self) -> ApiResource {
                match self {
                    $(Self::$kind => super::$kind::api_resource()),*
                }
            }

            pub(super) fn crd(self) -> CustomResourceDefinition {
                match self {
                    $(Self::$kind => super::$kind::crd()),*
                }
            }
        }

        impl Spec {
            pub fn parse<'de>(kind: Kind, spec: impl serde::Deserializer<'de>) -> Result<Self, FieldError> {
                match kind {
                    $(Kind::$kind => {
                        let spec: Box<super::$spec> = check::parse(spec, "spec")?;
                        spec.check().map_err(|error| error.within("spec"))?;
                        Ok(Self::$kind(spec).compacted())
                    })*
                }
            }

            /// What [`Self::parse`] reads as this.
            pub fn to_json(&self) -> Value {
                match self {
                    $(Self::$kind(spec) => json!(spec),)*
                    Self::StaticMapping(ipv4, ipv6) => json!({"ipv4": ipv4, "ipv6": ipv6}),
                }
            }

            /// The object applies to each node that any of these selects.
            pub fn placements(&self) -> Vec<Placement<'_>> {
                match self {
                    $(Self::$kind(spec) => spec.placements(),)*
                    // It goes wherever a Translator uses it.
                    Self::StaticMapping(..) => Vec::new(),
                }
            }
        }
    };
}

impl Kind {
    /// Those that [`Spec::secret_refs`] can find a Secret in.
    pub const WITH_SECRETS: &[Self] = &[Self::BGPSpeaker, Self::UnidirectionalLink, Self::OnDemandPeering];

    /// Those that agents follow, and whose status is a sum over the nodes.
    pub fn on_nodes() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|kind| *kind != Self::IPv4Pool)
    }

    /// Whether other routers may stop sending to a node because of an edit, with no change in the node's own kernel.
    pub fn talks_to_peers(self) -> bool {
        Self::WITH_SECRETS.contains(&self)
    }

    /// What a node has only one of, if it can have only one object of this kind.
    pub fn one_per_node(self) -> Option<&'static str> {
        match self {
            Self::Translator => Some("translator"),
            Self::BGPSpeaker => Some("BGP speaker"),
            Self::OnDemandPeering => Some("port on an emergency exchange"),
            _ => None,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl Spec {
    fn compacted(self) -> Self {
        match self {
            Self::ExplicitAddressMapping(spec) if spec.advertise.is_none() => Self::StaticMapping(spec.ipv4, spec.ipv6),
            other => other,
        }
    }

    pub fn secret_refs(&self) -> Vec<&SecretKeyRef> {
        match self {
            Self::BGPSpeaker(spec) => spec.peers.iter().flat_map(|peer| &peer.password_secret_ref).collect(),
            Self::UnidirectionalLink(spec) => spec.dynamic.iter().flat_map(|dynamic| &dynamic.key_secret_ref).collect(),
            Self::OnDemandPeering(spec) => vec![&spec.key_secret_ref],
            _ => Vec::new(),
        }
    }

    pub fn selects(&self, node: &Node) -> bool {
        self.placements().into_iter().any(|placement| placement.selects(node))
    }
}

kinds! {
    StaticRoute(StaticRouteSpec),
    Translator(TranslatorSpec),
    ExplicitAddressMapping(ExplicitAddressMappingSpec),
    BGPSpeaker(BGPSpeakerSpec),
    SRv6Node(SRv6NodeSpec),
    SRv6Route(SRv6RouteSpec),
    StaticLSP(StaticLSPSpec),
    UnidirectionalLink(UnidirectionalLinkSpec),
    OnDemandPeering(OnDemandPeeringSpec),
    IPv4Pool(IPv4PoolSpec),
}
