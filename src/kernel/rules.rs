//! Reading policy routing rules: ours, and those of other programs that may come first.

use std::net::IpAddr;
use std::sync::Arc;

use super::model::{Family, ForeignRule, Host, Key, LOCAL_TABLE, MAIN_RULE_PRIORITY, Packet, Reading, Rule, Value};
use super::netlink::rule;
use super::{Error, Kernel};
use crate::api::DeviceName;

impl Kernel {
    /// Rules never displace each other, so no foreign one is ever in the way.
    pub(super) fn read_rules(&mut self) -> Result<Reading, Error> {
        let mut reading = Reading::default();
        for family in Family::BOTH {
            let dumped = self.socket.dump(&rule::dump(family), |ours: &mut Vec<_>, payload| {
                if rule::has_protocol(payload, self.protocol) {
                    ours.extend(rule::decode(payload)?.map(|rule| (Key::Rule(Arc::new(rule)), Value::Present)));
                }
                Ok(())
            });
            match dumped {
                Err(error) if matches!(error.errno, libc::EAFNOSUPPORT | libc::EOPNOTSUPP) => {}
                dumped => reading.ours.extend(dumped?),
            }
        }
        Ok(reading)
    }

    pub fn forget_foreign_rules(&mut self) {
        self.foreign_rules = None;
    }

    /// Those between the kernel's own for the local and the main table.
    pub(super) fn read_foreign_rules(&mut self) -> Arc<[ForeignRule]> {
        let (socket, protocol) = (&mut self.socket, self.protocol);
        let of_family = |family: Family| {
            let dumped = socket.dump(&rule::dump(family), |rules: &mut Vec<ForeignRule>, payload| {
                rules.extend(rule::decode_foreign(payload).filter(|_| !rule::has_protocol(payload, protocol)));
                Ok(())
            });
            dumped.unwrap_or_default()
        };
        let matters =
            |foreign: &ForeignRule| foreign.rule.table != LOCAL_TABLE && foreign.rule.priority < MAIN_RULE_PRIORITY;
        self.foreign_rules
            .get_or_insert_with(|| Family::BOTH.into_iter().flat_map(of_family).filter(matters).collect())
            .clone()
    }

    /// Asks the kernel, because a rule takes only what its table has a route for, and another may jump over it.
    pub(super) fn is_taken_by(&mut self, foreign: &ForeignRule, destination: IpAddr) -> bool {
        let ForeignRule { rule, suppressed_length, .. } = foreign;
        let source = rule.source.map(|prefix| prefix.hosts().next().unwrap_or(prefix.addr()));
        let from_outside = source.filter(|source| self.local_address(*source).is_none());
        let packet = Packet {
            source,
            input_device: rule
                .input_device
                .filter(|name| *name != DeviceName::LOOPBACK)
                .or_else(|| Some(self.path_to(from_outside?)?.device)),
            protocol: rule.protocol,
            source_port: rule.source_ports.map(|ports| ports.first),
            destination_port: rule.destination_ports.map(|ports| ports.first),
            uid: rule.uids.map(|uids| uids.first),
            mark: rule.mark.map(|mark| mark.value),
            ..Packet::to(destination)
        };
        // IPv4 refuses to look up a packet from outside that has no source.
        let any_source = packet.input_device.filter(|_| destination.is_ipv4()).map(|_| IpAddr::from([192, 0, 0, 8]));
        match self.route_for(&Packet { source: source.or(any_source), ..packet }) {
            Ok((key, ..)) => key.table == rule.table && Some(key.destination.prefix_len().into()) > *suppressed_length,
            Err(_) => rule.table == Rule::BLACKHOLE,
        }
    }
}
