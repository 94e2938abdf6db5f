//! What would happen to a pair of addresses, and why.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Translator;
use crate::kernel::model::Mapping;
use crate::subsystems::siit::address::{Translated, Untranslatable};

#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub source: AddressOutcome,
    pub destination: AddressOutcome,
    /// The packet turns back into IPv6, because its destination is a mapped IPv4 address.
    pub hairpinned: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AddressOutcome {
    pub address: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub translated: Option<IpAddr>,
    /// The mapping or the prefix that translates it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    /// Why it cannot be translated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Translator<'_> {
    /// `describe` names a mapping's object.
    pub fn explain(self, source: IpAddr, destination: IpAddr, describe: impl Fn(Mapping) -> String) -> Explanation {
        let (first_source, first_destination) = (self.address(source, true), self.address(destination, true));
        let hairpinned = first_destination.is_ok_and(|translated| self.comes_back(translated));
        let outcome = |address: IpAddr, first: Result<Translated, Untranslatable>, maps_on_return: bool| {
            let steps = first.and_then(|first| {
                Ok([Some(first), hairpinned.then(|| self.address(first.address, maps_on_return)).transpose()?])
            });
            let how = |step: &Translated| {
                step.mapping.map_or_else(|| format!("the prefix {}", self.config.prefix), &describe)
            };
            AddressOutcome {
                address,
                translated: steps.ok().and_then(|steps| Some(steps.iter().flatten().last()?.address)),
                by: steps.ok().map(|steps| steps.iter().flatten().map(how).collect::<Vec<_>>().join(", then ")),
                error: steps.err().map(|why| why.to_string()),
            }
        };
        Explanation {
            source: outcome(source, first_source, false),
            destination: outcome(destination, first_destination, true),
            hairpinned,
        }
    }
}

impl Explanation {
    pub fn is_translated(&self) -> bool {
        self.source.error.is_none() && self.destination.error.is_none()
    }
}
