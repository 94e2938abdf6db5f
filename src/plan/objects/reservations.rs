//! Who holds each reservation, and who waits for it.

use std::num::NonZeroU64;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::api::{Object, ObjectId, Problem, Reason};
use crate::intent::{self, Reservation};
use crate::plan::packed::PackedMap;

/// The objects that want a reservation, in order of rank, each with its share key.
type Queue = SmallVec<[(Arc<Object>, Option<NonZeroU64>); 1]>;

#[derive(Default)]
pub(super) struct Reservations(PackedMap<Reservation, Queue>);

impl Reservations {
    /// Adds an object to a reservation's queue, or takes it out. If the reservation changes hands, it returns all who want it.
    pub fn set(
        &mut self,
        reservation: Reservation,
        object: &Arc<Object>,
        share_key: Option<NonZeroU64>,
        wants_it: bool,
    ) -> Vec<ObjectId> {
        let holder = |queue: &Queue| queue.first().map(|(first, share_key)| share_key.ok_or_else(|| first.id.clone()));
        let queue = self.0.get_or_default(reservation);
        let before = holder(queue);
        match queue.binary_search_by(|(other, _)| other.rank().cmp(&object.rank())) {
            Err(at) if wants_it => queue.insert(at, (object.clone(), share_key)),
            Ok(at) if !wants_it => _ = queue.remove(at),
            _ => {}
        }
        let others = queue.iter().map(|(other, _)| &other.id).filter(|other| **other != object.id);
        let affected = if holder(queue) == before { Vec::new() } else { others.cloned().collect() };
        if queue.is_empty() {
            self.0.remove(&reservation);
        }
        affected
    }

    pub fn holder(&self, reservation: Reservation) -> Option<&Arc<Object>> {
        self.0.get(&reservation)?.first().map(|(holder, _)| holder)
    }

    pub fn holders(&self) -> impl Iterator<Item = (Reservation, &Arc<Object>)> {
        self.0.iter().filter_map(|(reservation, queue)| Some((*reservation, &queue.first()?.0)))
    }

    /// The problem of an object that lacks one of its reservations.
    pub fn conflict(&self, object: &Object, node_name: &str) -> Option<Problem> {
        intent::reservations(object, node_name).into_iter().find_map(|(reservation, share_key)| {
            let (winner, winning_key) = self.0.get(&reservation)?.first()?;
            let message = format_args!(
                "{reservation} is also claimed by {}, which comes first: change or delete one of them",
                winner.id
            );
            (winner.id != object.id && (share_key.is_none() || share_key != *winning_key))
                .then(|| Problem::new(Reason::Conflict, message))
        })
    }
}
