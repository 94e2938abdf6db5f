//! Reading all that `fibula import kernel` could take over.

use super::model::{Family, Host, Key, Survey, SurveyedRoute};
use super::netlink::route::{self, FoundRoute};
use super::netlink::{rule, seg6};
use super::{Error, Kernel, sysctl};

/// What `ip` and the network managers mark their static settings with.
const BY_HAND: [u8; 3] = [libc::RTPROT_UNSPEC, libc::RTPROT_BOOT, libc::RTPROT_STATIC];

impl Kernel {
    pub fn survey(&mut self) -> Result<Survey, Error> {
        let mut survey = Survey { devices: self.foreign_devices(), ..Survey::default() };
        let present = [(Some(Family::Ipv4), "net/ipv4"), (Some(Family::Ipv6), "net/ipv6"), (None, "net/mpls")];
        for (family, _) in present.into_iter().filter(|(_, folder)| sysctl::exists(folder)) {
            self.survey_routes(family, &mut survey)?;
            if let Some(family) = family {
                self.survey_rules(family, &mut survey)?;
            }
        }
        survey.others.retain(|protocol, _| ![libc::RTPROT_KERNEL, self.protocol].contains(protocol));
        survey.label_inputs =
            survey.devices.iter().map(|device| device.name).filter(|name| self.takes_labels(*name)).collect();
        survey.hides_label_hops = sysctl::read("net/mpls/ip_ttl_propagate").is_ok_and(|value| value == 0);
        let is_foreign = |source: &_| !self.journal.entries.tunnel_sources.contains(source);
        survey.tunnel_source = seg6::tunnel_source().ok().filter(|source| !source.is_unspecified()).filter(is_foreign);
        Ok(survey)
    }

    fn survey_routes(&mut self, family: Option<Family>, survey: &mut Survey) -> Result<(), Error> {
        let found = self.socket.dump(&route::dump(family, None, None), |part: &mut Survey, payload| {
            let Some(found) = FoundRoute::decode_answer(payload) else { return Ok(()) };
            if BY_HAND.contains(&found.protocol) {
                let (route, extras) = (found.route(&self.devices), found.extras());
                let is_conditional = FoundRoute::decode(payload).is_none();
                part.routes.push(SurveyedRoute { key: found.key, route, is_conditional, extras });
                return Ok(());
            }
            *part.others.entry(found.protocol).or_default() += 1;
            part.shared_tables.extend(if let Key::Route(key) = found.key { Some(key.table) } else { None });
            part.shared_tables.dedup();
            Ok(())
        })?;
        survey.routes.extend(found.routes);
        survey.shared_tables.extend(found.shared_tables);
        for (protocol, count) in found.others {
            *survey.others.entry(protocol).or_default() += count;
        }
        Ok(())
    }

    fn survey_rules(&mut self, family: Family, survey: &mut Survey) -> Result<(), Error> {
        let dumped = self.socket.dump(&rule::dump(family), |all: &mut Vec<_>, payload| {
            all.extend(
                rule::decode_foreign(payload).map(|found| (rule::protocol(payload), found, rule::refusal(payload))),
            );
            Ok(())
        });
        let all = match dumped {
            Err(error) if matches!(error.errno, libc::EAFNOSUPPORT | libc::EOPNOTSUPP) => Vec::new(),
            dumped => dumped?,
        };
        for (protocol, found, refusal) in all {
            match BY_HAND.contains(&protocol) {
                true => survey.rules.push((found, refusal)),
                false => *survey.others.entry(protocol).or_default() += 1,
            }
        }
        Ok(())
    }
}
