//! How much room each link has for one more route.
//!
//! A link's use is split into the traffic of computed routes, each of which counts as at least what it asks for,
//! and the background. So a route can leave its own share out, and cannot take what an idle one has booked.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::network::LinkState;

/// How long a report may go on showing traffic that has stopped or moved.
const REPORT_LAG: Duration = Duration::from_millis(800);
const UNLIMITED: i64 = i64::MAX;

/// What the background counts as, in percent. The gap between the two is the hysteresis.
#[derive(Clone, Copy)]
pub enum Headroom {
    ToStay = 110,
    ToReturn = 125,
}

/// A computed route's claim on its links.
pub struct Flow<'a> {
    pub links: &'a [usize],
    pub bandwidth: u64,
    pub rate: u64,
}

/// What computed routes have lately sent over each link.
#[derive(Default)]
pub struct History(VecDeque<(Instant, Vec<u64>)>);

pub struct Load<'a> {
    pub states: &'a [LinkState],
    background: Vec<u64>,
    booked: Vec<i128>,
}

impl<'a> Load<'a> {
    pub fn new<'f>(
        states: &'a [LinkState],
        flows: impl Iterator<Item = Flow<'f>>,
        History(history): &mut History,
        now: Instant,
    ) -> Self {
        let mut load = Self { states, background: Vec::new(), booked: vec![0; states.len()] };
        let mut sent = vec![0_u64; states.len()];
        for flow in flows {
            for link in flow.links {
                sent[*link] = sent[*link].saturating_add(flow.rate);
            }
            load.book(flow.links, flow.bandwidth.max(flow.rate).into());
        }
        history.retain(|(time, _)| now - *time <= REPORT_LAG);
        history.push_back((now, sent));
        let peak = |link: usize| history.iter().filter_map(|(_, sent)| sent.get(link).copied()).max().unwrap_or(0);
        load.background =
            states.iter().enumerate().map(|(link, state)| state.used.saturating_sub(peak(link))).collect();
        load
    }

    /// A negative amount gives a booking back.
    pub fn book(&mut self, links: &[usize], amount: i128) {
        for link in links {
            self.booked[*link] += amount;
        }
    }

    /// In bit/s, and negative if it is overbooked. None if it cannot be used.
    pub fn room(&self, link: usize, headroom: Headroom) -> Option<i64> {
        let state = Some(&self.states[link]).filter(|state| state.fault.is_none())?;
        let taken = i128::from((self.background[link] / 100).saturating_mul(headroom as u64)) + self.booked[link];
        let room = |capacity: u64| (i128::from(capacity) - taken).clamp(i64::MIN.into(), UNLIMITED.into()) as i64;
        Some(state.capacity.map_or(UNLIMITED, room))
    }

    /// The link of a path that has the least room, and that room. None if no link has a capacity.
    pub fn bottleneck(&self, path: &[usize]) -> Option<(usize, i64)> {
        let limited = path.iter().filter(|link| self.states[**link].capacity.is_some());
        limited.filter_map(|link| Some((*link, self.room(*link, Headroom::ToStay)?))).min_by_key(|(_, room)| *room)
    }
}
