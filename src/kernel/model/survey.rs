//! The routes and rules that somebody has made by hand, or by a file of static settings.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use super::{Device, ForeignRule, Key, Route, RouteKind};
use crate::api::DeviceName;

#[derive(Default)]
pub struct Survey {
    pub routes: Vec<SurveyedRoute>,
    /// Each with what it does if it leads to no table.
    pub rules: Vec<(ForeignRule, RouteKind)>,
    /// How many routes and rules other programs have, by their protocol number.
    pub others: BTreeMap<u8, usize>,
    /// The tables in which the kernel, or those programs, have routes.
    pub shared_tables: Vec<u32>,
    pub devices: Vec<Device>,
    pub label_inputs: Vec<DeviceName>,
    pub hides_label_hops: bool,
    pub tunnel_source: Option<Ipv6Addr>,
}

pub struct SurveyedRoute {
    pub key: Key,
    pub route: Route,
    /// It is only for some sources, or for one type of service.
    pub is_conditional: bool,
    /// What it has that a [`Route`] cannot say, in the words of `ip route`.
    pub extras: Vec<&'static str>,
}
