//! Answering the commands that are about the speaker.

use super::drain::{self, DrainState};
use super::{AdvertisedRow, Bgp, report, rows};
use crate::api::Prefix;
use crate::subsystems::bgp::speaker::Drain;
use crate::subsystems::{Answer, Context, Query};

fn no_such_peer(name: &str) -> Answer {
    Answer::Refused(format!("this node has no peer named {name:?}: `fibula show peers` lists them"))
}

impl Bgp {
    pub(super) fn answer_query(&mut self, query: &Query, cx: &mut Context<'_>) -> Option<Answer> {
        if let Query::Drain(Some(is_drained)) = *query
            && (self.running.is_some() || !is_drained)
        {
            if let Err(error) = self.stored.edit(|stored| stored.is_drained = is_drained) {
                return Some(Answer::Refused(error.to_string()));
            }
            self.follow_drain(cx);
            self.waker.wake();
        }
        Some(match (query, &self.running) {
            (Query::Ignored, _) => Answer::rows(self.ignored()),
            (Query::LearnedRoutes { .. }, None) => Answer::Rows(Vec::new()),
            (Query::Peers | Query::Advertised { .. } | Query::Drain(_) | Query::ResetPeer(_), None) => {
                Answer::Refused("no BGPSpeaker is running on this node".to_owned())
            }
            (Query::Peers, Some(running)) => Answer::rows(report::peer_rows(running)),
            (Query::LearnedRoutes { about, after }, Some(running)) => {
                let page = running.with_speaker(|speaker, _| speaker.routes(about.map(Prefix::get), *after));
                Answer::rows(rows::routes(page, self.installs_routes, cx))
            }
            (Query::Advertised { peer, after }, Some(running)) => {
                match running.with_speaker(|speaker, _| speaker.advertised(peer.as_deref(), *after)) {
                    Some(page) => Answer::rows(page.into_iter().map(AdvertisedRow::from)),
                    None => no_such_peer(peer.as_deref().unwrap_or_default()),
                }
            }
            (Query::Drain(_), Some(running)) => Answer::value(DrainState {
                cause: self.drain_cause.map(|cause| cause.to_string()),
                is_done: running.with_speaker(|speaker, _| speaker.drain() == Drain::Drained),
                exception: running.with_speaker(|speaker, _| drain::exception(speaker)),
            }),
            (Query::ResetPeer(name), Some(running)) => running
                .with_speaker(|speaker, now| speaker.reset_peer(name, now))
                .map_or_else(|| no_such_peer(name), Answer::value),
            _ => return None,
        })
    }
}
