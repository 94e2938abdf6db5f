//! nftables messages: tables, chains and rules.

mod expression;
pub mod set;

use netlink_packet_core::{DefaultNla, Emitable};
use netlink_packet_netfilter::nftables::{ChainAttribute, Hook, HookNumber, RuleAttribute, TableAttribute};

use super::Request;
use super::attribute::{Attributes, encoded};
use crate::kernel::model::{Family, Hazard, NetfilterHook, NetfilterRule};

/// `struct nfgenmsg`.
const HEADER: usize = 4;
const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const RULE_USER_DATA: u16 = 7;
const GENERATION: u16 = 1;
const COMMENT: u8 = 0;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Table {
    /// None is `inet`.
    pub family: Option<Family>,
    pub name: String,
}

impl std::fmt::Display for Table {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let family = self.family.map_or("inet", |family| if family == Family::Ipv4 { "ip" } else { "ip6" });
        write!(formatter, "{family} {}", self.name)
    }
}

pub struct Chain {
    pub table: Table,
    pub name: String,
    /// None unless it is a base chain.
    pub hook: Option<u32>,
    pub is_nat: bool,
    pub drops_by_policy: bool,
}

pub struct FoundRule {
    pub chain: String,
    pub comment: String,
    pub hazard: Option<Hazard>,
}

/// Where one of our rules goes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub family: Option<Family>,
    pub chain: &'static str,
    hook: NetfilterHook,
    priority: i32,
}

impl Place {
    pub fn of(rule: NetfilterRule) -> Self {
        let (family, chain, hook, priority) = match rule {
            // Only the `ip` and `ip6` families can send a packet elsewhere. This comes before reassembly and conntrack.
            NetfilterRule::LeaveVrf(family) => (Some(family), "prerouting", NetfilterHook::Prerouting, -450),
            NetfilterRule::LeaveVrfAfterNat(family, _) => (Some(family), "input", NetfilterHook::Input, -450),
            NetfilterRule::UntrackTooBig => (None, "input", NetfilterHook::Input, -190),
            // The first chain that sets a source wins.
            NetfilterRule::KeepSource(_)
            | NetfilterRule::ShareSource(_)
            | NetfilterRule::KeepAnySource
            | NetfilterRule::ShareIpv4(_) => (None, "postrouting", NetfilterHook::Postrouting, -190),
            _ => (None, "forward", NetfilterHook::Forward, -190),
        };
        Self { family, chain, hook, priority }
    }
}

fn family_number(family: Option<Family>) -> u8 {
    match family {
        None => libc::NFPROTO_INET as u8,
        Some(Family::Ipv4) => libc::NFPROTO_IPV4 as u8,
        Some(Family::Ipv6) => libc::NFPROTO_IPV6 as u8,
    }
}

fn request(kind: i32, family: u8, attributes: impl Emitable) -> Request {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    Request::new(kind, [&[family, 0, 0, 0][..], &encoded(&attributes)].concat())
}

fn question(kind: i32) -> Request {
    request(kind, 0, &[] as &[DefaultNla])
}

pub fn get_generation() -> Request {
    question(libc::NFT_MSG_GETGEN)
}

pub fn dump_tables() -> Request {
    question(libc::NFT_MSG_GETTABLE)
}

pub fn dump_chains() -> Request {
    question(libc::NFT_MSG_GETCHAIN)
}

/// Of one chain, or of all.
pub fn dump_rules(table: &Table, chain: Option<&str>) -> Request {
    let mut attributes = vec![RuleAttribute::Table(table.name.clone())];
    attributes.extend(chain.map(|name| RuleAttribute::Chain(name.to_owned())));
    request(libc::NFT_MSG_GETRULE, family_number(table.family), attributes.as_slice())
}

/// The kernel carries out all of these or none.
pub fn transaction(requests: Vec<Request>) -> Vec<Request> {
    let marker = |kind: i32| Request::new(kind as u16, vec![0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8]);
    [marker(libc::NFNL_MSG_BATCH_BEGIN)].into_iter().chain(requests).chain([marker(libc::NFNL_MSG_BATCH_END)]).collect()
}

pub fn put_table(table: &Table) -> Request {
    request(libc::NFT_MSG_NEWTABLE, family_number(table.family), &[TableAttribute::Name(table.name.clone())][..])
        .create(false)
}

pub fn delete_table(table: &Table) -> Request {
    request(libc::NFT_MSG_DELTABLE, family_number(table.family), &[TableAttribute::Name(table.name.clone())][..])
}

pub fn put_chain(table: &str, place: Place) -> Request {
    let attributes = [
        ChainAttribute::Table(table.to_owned()),
        ChainAttribute::Name(place.chain.to_owned()),
        ChainAttribute::Type((if place.hook == NetfilterHook::Postrouting { "nat" } else { "filter" }).to_owned()),
        ChainAttribute::Hook(vec![
            Hook::Number(HookNumber::Other(place.hook as u32)),
            Hook::Priority(place.priority.cast_unsigned()),
        ]),
    ];
    request(libc::NFT_MSG_NEWCHAIN, family_number(place.family), &attributes[..]).create(false)
}

/// `index` is that of the rule's device, if it has one.
pub fn put_rule(table: &str, rule: NetfilterRule, index: u32) -> Request {
    let (place, comment) = (Place::of(rule), rule.comment(index) + "\0");
    let attributes = [
        RuleAttribute::Table(table.to_owned()),
        RuleAttribute::Chain(place.chain.to_owned()),
        RuleAttribute::Expressions(expression::of(rule, index).into_iter().map(Into::into).collect()),
        RuleAttribute::UserData([&[COMMENT, comment.len() as u8], comment.as_bytes()].concat()),
    ];
    request(libc::NFT_MSG_NEWRULE, family_number(place.family), &attributes[..]).append()
}

fn number(attributes: Attributes<'_>, kind: u16) -> Option<u32> {
    attributes.array(kind).map(u32::from_be_bytes)
}

fn text(attributes: Attributes<'_>, kind: u16) -> Option<String> {
    attributes.text(kind).map(|text| String::from_utf8_lossy(text).into_owned())
}

pub fn decode_generation(payload: &[u8]) -> Option<u32> {
    number(Attributes::after(HEADER, payload), GENERATION)
}

/// The table of any message. None if it is not for IP packets.
pub fn decode_table(payload: &[u8]) -> Option<Table> {
    let families = [None, Some(Family::Ipv4), Some(Family::Ipv6)];
    let family = families.into_iter().find(|family| Some(&family_number(*family)) == payload.first())?;
    Some(Table { family, name: text(Attributes::after(HEADER, payload), TABLE)? })
}

pub fn is_dormant(payload: &[u8]) -> bool {
    number(Attributes::after(HEADER, payload), TABLE_FLAGS).is_some_and(|flags| flags & 1 != 0)
}

pub fn decode_chain(payload: &[u8]) -> Option<Chain> {
    let attributes = Attributes::after(HEADER, payload);
    Some(Chain {
        table: decode_table(payload)?,
        name: text(attributes, CHAIN_NAME)?,
        hook: number(attributes.nested(CHAIN_HOOK), HOOK_NUMBER),
        is_nat: attributes.text(CHAIN_TYPE) == Some(b"nat"),
        drops_by_policy: number(attributes, CHAIN_POLICY) == Some(libc::NF_DROP as u32),
    })
}

pub fn decode_rule(payload: &[u8]) -> Option<FoundRule> {
    let attributes = Attributes::after(HEADER, payload);
    let comment = attributes.get(RULE_USER_DATA).and_then(|data| data.strip_prefix(&[COMMENT])?.get(1..));
    let comment = comment.unwrap_or_default().split(|&byte| byte == 0).next()?;
    Some(FoundRule {
        chain: text(attributes, RULE_CHAIN)?,
        comment: String::from_utf8_lossy(comment).into_owned(),
        hazard: expression::hazard(attributes.nested(RULE_EXPRESSIONS)),
    })
}
