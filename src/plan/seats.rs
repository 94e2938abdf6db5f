//! Who holds each seat, and who waits for it.

use std::num::NonZeroU64;
use std::sync::Arc;

use smallvec::SmallVec;

use super::packed::PackedMap;
use crate::api::{Object, ObjectId, Problem, Reason};
use crate::intent::{self, Seat};

/// The objects that want a seat, in order of rank, each with its ticket.
type Queue = SmallVec<[(Arc<Object>, Option<NonZeroU64>); 1]>;

#[derive(Default)]
pub(super) struct Seats(PackedMap<Seat, Queue>);

impl Seats {
    /// Adds an object to a seat's queue, or takes it out. If the seat changes hands, it returns all who want it.
    pub fn set(
        &mut self,
        seat: Seat,
        object: &Arc<Object>,
        ticket: Option<NonZeroU64>,
        wants_it: bool,
    ) -> Vec<ObjectId> {
        let holder = |queue: &Queue| queue.first().map(|(first, ticket)| ticket.ok_or_else(|| first.id.clone()));
        let queue = self.0.get_or_default(seat);
        let before = holder(queue);
        match queue.binary_search_by(|(other, _)| other.rank().cmp(&object.rank())) {
            Err(at) if wants_it => queue.insert(at, (object.clone(), ticket)),
            Ok(at) if !wants_it => _ = queue.remove(at),
            _ => {}
        }
        let others = queue.iter().map(|(other, _)| &other.id).filter(|other| **other != object.id);
        let affected = if holder(queue) == before { Vec::new() } else { others.cloned().collect() };
        if queue.is_empty() {
            self.0.remove(&seat);
        }
        affected
    }

    pub fn holder(&self, seat: Seat) -> Option<&Arc<Object>> {
        self.0.get(&seat)?.first().map(|(holder, _)| holder)
    }

    pub fn holders(&self) -> impl Iterator<Item = (Seat, &Arc<Object>)> {
        self.0.iter().filter_map(|(seat, queue)| Some((*seat, &queue.first()?.0)))
    }

    /// The problem of an object that lacks one of its seats.
    pub fn conflict(&self, object: &Object, node_name: &str) -> Option<Problem> {
        intent::seats(object, node_name).into_iter().find_map(|(seat, ticket)| {
            let (winner, winning_ticket) = self.0.get(&seat)?.first()?;
            let message = format_args!(
                "{seat} is also claimed by {}, which comes first: change or delete one of them",
                winner.id
            );
            (winner.id != object.id && (ticket.is_none() || ticket != *winning_ticket))
                .then(|| Problem::new(Reason::Conflict, message))
        })
    }
}
