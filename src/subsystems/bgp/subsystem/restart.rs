//! Taking over from an earlier run: what it left stays until BGP has brought it again.

use std::collections::HashMap;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::api::{BGPSpeakerSpec, Kind, Policy};
use crate::kernel::model::{Class, Key, TRANSLATOR_DEVICE};
use crate::plan::Retained;
use crate::subsystems::bgp::speaker::{CaughtUp, Start};
use crate::subsystems::siit::{Learned, LearnedMappings};
use crate::subsystems::{CatchingUp, Context};

/// What the speaker keeps for the next run of the same boot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Stored {
    pub has_run: bool,
    /// By `fibula drain`.
    pub is_drained: bool,
}

#[derive(Default)]
pub(super) struct Restart {
    /// This run has been without a speaker, so one that comes now succeeds nobody.
    pub has_had_no_speaker: bool,
    /// As far as the planner has been told.
    pub caught_up: CaughtUp,
    /// Mappings that the kernel has from the last run, and for which a better path may still come.
    deferred: HashMap<Ipv4Net, Option<Learned>>,
}

impl Restart {
    /// The first release stored nothing, so what is in the kernel counts too.
    pub fn start(&self, spec: &BGPSpeakerSpec, stored: &Stored, cx: &Context<'_>) -> Start {
        let imports = |has: fn(&Policy) -> bool| spec.peers.iter().filter_map(|peer| peer.import.as_ref()).any(has);
        let needs_routes = spec.installs_routes() && imports(|policy| !policy.routes.is_empty());
        let needs_mappings =
            cx.objects.singleton(Kind::Translator).is_some() && imports(|policy| !policy.mappings.is_empty());
        let may_be_restart = !self.has_had_no_speaker;
        let is_warm = may_be_restart && (stored.has_run || cx.routes.installed() > 0 || cx.delta.orphans() > 0);
        Start { may_be_restart, is_warm, has_kept_forwarding: is_warm || !(needs_routes || needs_mappings) }
    }

    /// Passes mappings on, unless they would replace an earlier run's before best paths mean something.
    pub fn offer(&mut self, changes: Vec<(Ipv4Net, Option<Learned>)>, to: &mut LearnedMappings, cx: &Context<'_>) {
        let can_select = self.caught_up.can_select.mappings;
        let released = if can_select { std::mem::take(&mut self.deferred) } else { HashMap::new() };
        for (ipv4, learned) in released.into_iter().chain(changes) {
            let key = Key::Mapping(ipv4);
            if !can_select && cx.delta.observed(&key).is_some() && cx.delta.winner(&key).is_none() {
                self.deferred.insert(ipv4, learned);
            } else {
                to.offer(ipv4, learned);
            }
        }
    }

    pub fn catching_up(&self) -> Option<CatchingUp> {
        let mappings = [
            Retained::Class(Class::Mapping),
            // These keep mapped hosts out of NAT64.
            Retained::Class(Class::Netfilter),
            Retained::RoutesThrough(TRANSLATOR_DEVICE),
            Retained::Program { waits_for: "BGP has caught up" },
        ];
        let has_all = self.caught_up.has_all;
        let mappings = mappings.into_iter().filter(|_| !has_all.mappings);
        let retained: Vec<Retained> = mappings.chain((!has_all.routes).then_some(Retained::LearnedRoutes)).collect();
        (!retained.is_empty() && !self.has_had_no_speaker)
            .then_some(CatchingUp { retained, not_ready: Some("BGP has not caught up yet") })
    }
}
