//! Reading other programs' firewalls, and reading and writing our own nftables table.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::Ipv6Net;

use super::model::{
    Change, ClosedChain, Family, Firewall, Hazard, Key, NetfilterHook, NetfilterRule, Reading, TRANSLATOR_DEVICE, Value,
};
use super::netlink::nftables::{self, Chain, FoundRule, Place, Table, set};
use super::netlink::{Request, Socket};
use super::{DEFAULT_PROTOCOL, Error};

const TABLE_NAME: &str = "fibula";

pub struct Netfilter {
    socket: Option<Socket>,
    table_name: String,
    firewall: Arc<Firewall>,
    /// Of that reading. None if it cannot be trusted.
    version: Option<Version>,
}

/// Changes whenever the firewall may have.
#[derive(Default, PartialEq)]
struct Version {
    generation: u32,
    /// The tables of iptables-legacy, for IPv4 and for IPv6.
    legacy_tables: [String; 2],
}

fn read_proc(name: &str) -> String {
    fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
}

fn names_fibula(rule: &[u8]) -> bool {
    rule.windows(4).any(|part| part == b"fib-") || rule.windows(6).any(|part| part.eq_ignore_ascii_case(b"fibula"))
}

fn closed_chain(chain: &Chain, hook: NetfilterHook, hazard: Hazard) -> ClosedChain {
    ClosedChain { family: chain.table.family, hook, name: format!("{} {}", chain.table, chain.name), hazard }
}

impl Netfilter {
    pub fn new(protocol: u8) -> Self {
        let table_name =
            if protocol == DEFAULT_PROTOCOL { TABLE_NAME.to_owned() } else { format!("{TABLE_NAME}-{protocol}") };
        Self { socket: None, table_name, firewall: Arc::default(), version: None }
    }

    fn socket(&mut self) -> Result<&mut Socket, Error> {
        let socket = self.socket.take().map_or_else(|| Socket::open(netlink_sys::protocols::NETLINK_NETFILTER), Ok)?;
        Ok(self.socket.insert(socket))
    }

    /// Opening the socket would load a module, which a node that has never had a rule should be spared.
    fn is_loaded(&self) -> bool {
        let protocol = libc::NETLINK_NETFILTER.to_string();
        self.socket.is_some()
            || read_proc("netlink").lines().any(|line| line.split_whitespace().nth(1) == Some(&protocol))
    }

    /// Anyone may plan, and a kernel with no nftables says so when a rule is written. For them the list is empty.
    fn list<T>(&mut self, request: &Request, mut decode: impl FnMut(&[u8]) -> Option<T>) -> Result<Vec<T>, Error> {
        if !self.is_loaded() {
            return Ok(Vec::new());
        }
        let listed = self.socket()?.dump(request, |list: &mut Vec<T>, payload| {
            list.extend(decode(payload));
            Ok(())
        });
        match listed {
            Err(error) if matches!(error.errno, libc::EPERM | libc::EINVAL | libc::EOPNOTSUPP) => Ok(Vec::new()),
            listed => listed,
        }
    }

    fn version(&mut self) -> Version {
        let socket = if self.is_loaded() { self.socket().ok() } else { None };
        let generation =
            socket.and_then(|socket| socket.get(&nftables::get_generation(), nftables::decode_generation).ok());
        Version {
            generation: generation.unwrap_or_default(),
            legacy_tables: ["ip_tables_names", "ip6_tables_names"].map(read_proc),
        }
    }

    /// Reads the firewall again if any rule has changed, and says whether it did. If rules are changing too fast to be
    /// read, the last reading stands until the next try.
    pub fn refresh(&mut self) -> bool {
        let version = self.version();
        if self.version.as_ref() == Some(&version) {
            return false;
        }
        let Ok(firewall) = self.read_firewall(&version.legacy_tables) else { return false };
        (self.version, self.firewall) = (Some(version), Arc::new(firewall));
        true
    }

    pub fn forget(&mut self) {
        self.version = None;
    }

    pub fn firewall(&mut self) -> Arc<Firewall> {
        if self.version.is_none() {
            self.refresh();
        }
        self.firewall.clone()
    }

    fn read_firewall(&mut self, legacy_tables: &[String; 2]) -> Result<Firewall, Error> {
        let is_foreign_base = |chain: &Chain| chain.hook.is_some() && !chain.table.name.starts_with(TABLE_NAME);
        let chains =
            self.list(&nftables::dump_chains(), |payload| nftables::decode_chain(payload).filter(is_foreign_base))?;
        let is_ipv6_source_nat = |chain: &Chain| {
            chain.is_nat
                && chain.hook == Some(NetfilterHook::Postrouting as u32)
                && chain.table.family != Some(Family::Ipv4)
        };
        let is_destination_nat = |chain: &&Chain| chain.is_nat && chain.hook == Some(NetfilterHook::Prerouting as u32);
        let mut firewall = Firewall {
            has_destination_nat: legacy_tables.iter().flat_map(|names| names.lines()).any(|name| name == "nat"),
            is_present: !chains.is_empty() || legacy_tables.iter().any(|names| !names.is_empty()),
            has_ipv6_source_nat: chains.iter().any(is_ipv6_source_nat)
                || legacy_tables[1].lines().any(|name| name == "nat"),
            has_legacy_filter: legacy_tables.iter().flat_map(|names| names.lines()).any(|name| name == "filter"),
            ..Firewall::default()
        };
        for in_table in chains.chunk_by(|first, second| first.table == second.table) {
            self.read_closed_chains(in_table, &mut firewall)?;
        }
        for chain in chains.iter().filter(is_destination_nat) {
            self.read_destination_nat(chain, &mut firewall)?;
        }
        Ok(firewall)
    }

    /// Reads only the base chain, because the rest of its table may hold every Service of a cluster.
    fn read_destination_nat(&mut self, chain: &Chain, firewall: &mut Firewall) -> Result<(), Error> {
        let mut knows_fibula = false;
        let rules = self.list(&nftables::dump_rules(&chain.table, Some(&chain.name)), |payload| {
            knows_fibula |= names_fibula(payload);
            nftables::decode_rule(payload)
        })?;
        firewall.has_destination_nat |= !rules.is_empty();
        if !knows_fibula && rules.iter().any(|rule| rule.hazard == Some(Hazard::Redirects)) {
            firewall.closed_chains.push(closed_chain(chain, NetfilterHook::Prerouting, Hazard::Redirects));
        }
        Ok(())
    }

    /// Of the base chains of one table.
    fn read_closed_chains(&mut self, chains: &[Chain], firewall: &mut Firewall) -> Result<(), Error> {
        let hook_of = |chain: &Chain| {
            [NetfilterHook::Prerouting, NetfilterHook::Input, NetfilterHook::Forward]
                .into_iter()
                .find(|hook| chain.hook == Some(*hook as u32))
        };
        let filters: Vec<(&Chain, NetfilterHook)> =
            chains.iter().filter(|chain| !chain.is_nat).filter_map(|chain| Some((chain, hook_of(chain)?))).collect();
        let Some((Chain { table, .. }, _)) = filters.first() else { return Ok(()) };
        let (mut knows_fibula, mut knows_translator, translator) = (false, false, TRANSLATOR_DEVICE);
        let risky = self.list(&nftables::dump_rules(table, None), |payload| {
            knows_fibula |= names_fibula(payload);
            knows_translator |= payload.windows(translator.as_bytes().len()).any(|part| part == translator.as_bytes());
            nftables::decode_rule(payload).filter(|rule| rule.hazard.is_some())
        })?;
        let closed = filters.into_iter().filter_map(|(chain, hook)| {
            let hazard =
                if hook == NetfilterHook::Prerouting { Hazard::ChecksReversePath } else { Hazard::DropsTheRest };
            let is_closed = (hazard == Hazard::DropsTheRest && chain.drops_by_policy)
                || risky.iter().any(|rule| rule.chain == chain.name && rule.hazard == Some(hazard));
            is_closed.then(|| closed_chain(chain, hook, hazard))
        });
        for chain in closed {
            if chain.hook == NetfilterHook::Forward && !knows_translator {
                firewall.closed_to_translator.push(chain.name.clone());
            }
            firewall.closed_chains.extend((!knows_fibula).then_some(chain));
        }
        Ok(())
    }

    /// Our tables, and the rules in them. `index` is that of the one device which any of them sends to.
    fn read_ours(&mut self, index: u32) -> Result<(Vec<Table>, BTreeSet<NetfilterRule>), Error> {
        let (name, mut has_stray) = (self.table_name.clone(), false);
        let tables = self.list(&nftables::dump_tables(), |payload| {
            let table = nftables::decode_table(payload).filter(|table| table.name == name)?;
            has_stray |= nftables::is_dormant(payload);
            Some(table)
        })?;
        let mut rules = BTreeSet::new();
        if tables.is_empty() {
            return Ok((tables, rules));
        }
        for table in &tables {
            let found = self.list(&nftables::dump_rules(table, None), nftables::decode_rule)?;
            has_stray |= found.is_empty();
            for FoundRule { chain, comment, .. } in found {
                let is_in_place = |rule: &NetfilterRule| Place::of(*rule).chain == chain;
                match NetfilterRule::from_comment(&comment, index).filter(is_in_place) {
                    Some(NetfilterRule::KeepSource(any)) => rules.extend(self.read_kept_sources(any.prefix_len())?),
                    rule => _ = rules.insert(rule.unwrap_or(NetfilterRule::Stray)),
                }
            }
        }
        let chains = self.list(&nftables::dump_chains(), nftables::decode_chain)?;
        has_stray |=
            chains.iter().any(|chain| chain.table.name == name && (chain.drops_by_policy || chain.hook.is_none()));
        rules.extend(has_stray.then_some(NetfilterRule::Stray));
        Ok((tables, rules))
    }

    fn read_kept_sources(&mut self, length: u8) -> Result<Vec<NetfilterRule>, Error> {
        let networks = match self.list(&set::dump(&self.table_name, length), set::decode) {
            Err(error) if error.errno == libc::ENOENT => Vec::new(),
            listed => listed?.concat(),
        };
        let prefixes = networks.into_iter().filter_map(|network| Ipv6Net::new(network, length).ok());
        let rules = Vec::from_iter(prefixes.map(NetfilterRule::KeepSource));
        Ok(if rules.is_empty() { vec![NetfilterRule::Stray] } else { rules })
    }

    pub(super) fn read(&mut self, index: Option<u32>) -> Result<Reading, Error> {
        let ours = self
            .read_ours(index.unwrap_or_default())?
            .1
            .into_iter()
            .map(|rule| (Key::Netfilter(Arc::new(rule)), Value::Present));
        Ok(Reading { ours: ours.collect(), ..Reading::default() })
    }

    /// Replaces the whole table in one transaction, so that no packet sees half of it.
    pub(super) fn write(&mut self, changes: &[Change], index: Option<u32>) -> Result<(), Error> {
        self.socket()?;
        let (old_tables, mut rules) = self.read_ours(index.unwrap_or_default())?;
        for change in changes {
            match (&change.key, &change.after) {
                (Key::Netfilter(rule), Some(_)) => rules.insert(**rule),
                (Key::Netfilter(rule), None) => rules.remove(rule),
                _ => false,
            };
        }
        rules.retain(|rule| *rule != NetfilterRule::Stray && (rule.device().is_none() || index.is_some()));
        let places: BTreeSet<Place> = rules.iter().map(|rule| Place::of(*rule)).collect();
        let tables: BTreeSet<Table> =
            places.iter().map(|place| Table { family: place.family, name: self.table_name.clone() }).collect();
        let mut sets: BTreeMap<u8, Vec<Ipv6Addr>> = BTreeMap::new();
        // The first prefix of each length stands for the rule that they share.
        rules.retain(|rule| {
            let NetfilterRule::KeepSource(prefix) = rule else { return true };
            let networks = sets.entry(prefix.prefix_len()).or_default();
            networks.push(prefix.addr());
            networks.len() == 1
        });
        let requests = (old_tables.iter().map(nftables::delete_table))
            .chain(tables.iter().map(nftables::put_table))
            .chain(places.iter().map(|place| nftables::put_chain(&self.table_name, *place)))
            .chain(sets.iter().flat_map(|(length, networks)| set::put(&self.table_name, *length, networks)))
            .chain(rules.iter().map(|rule| nftables::put_rule(&self.table_name, *rule, index.unwrap_or_default())));
        let transaction = nftables::transaction(requests.collect());
        self.socket()?.send_together(&transaction)
    }
}
