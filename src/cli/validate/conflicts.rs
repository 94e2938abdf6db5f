//! Finding the objects that want the same reservation or key on some node. No I/O.
//!
//! Each object is described once, and the claims are sorted. Only where several want the same thing does it matter
//! which nodes they are on. The rules are the planner's, and a test compares the two outcomes.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;

use super::nodes::{self, Index, Intersection, Scope};
use super::scopes::{Claimant, Scopes};
use crate::api::{Node, Object};
use crate::intent::{self, Facts, IdealHost, Inputs, MatchTables};

/// Otherwise each object for every node could be listed once for each node.
const MAX_CONFLICTS_PER_OBJECT: usize = 10;

/// One claimant's request for a reservation or a key.
struct Request<T, S> {
    thing: T,
    /// Requests with equal terms can share the thing. One with none wants it alone.
    terms: Option<S>,
    claimant: usize,
}

impl<T, S: PartialEq> Request<T, S> {
    fn can_share_with(&self, other: &Self) -> bool {
        self.terms.is_some() && self.terms == other.terms
    }
}

/// A message for each, in the order of the objects that lose.
pub fn find(objects: &[Object], given: Node) -> Vec<String> {
    let mut objects = Vec::from_iter(objects);
    objects.sort_by_key(|object| object.rank());
    let (nodes, scopes) = (nodes::likely_nodes(&objects, given), Scopes::of(&objects));
    let index = Index::new(&nodes, &objects);
    let mut search = Search { scopes: &scopes, index, intersections: HashMap::new(), lost: HashMap::new() };
    search.compare_reservations();
    search.compare_keys();

    let mut lines = Vec::new();
    for (rank, conflicts) in search.lost {
        let id = &objects[rank].id;
        for (node, message) in conflicts {
            let place = nodes::describe(&nodes[node]);
            lines.push(((id.kind.name(), &id.name), format!("{id}: Conflict on {place}: {message}")));
        }
    }
    lines.sort_unstable();
    lines.into_iter().map(|(_, line)| line).collect()
}

struct Search<'a> {
    scopes: &'a Scopes<'a>,
    index: Index<'a>,
    /// For each list of scopes that has come up.
    intersections: HashMap<Vec<usize>, Vec<Intersection>>,
    /// By each loser's rank: a node, and the first thing that it loses there.
    lost: HashMap<usize, Vec<(usize, String)>>,
}

impl<'a> Search<'a> {
    fn node_name(&self, claimant: &Claimant<'_>) -> &'a str {
        if let Scope::Named(name) = self.scopes.list[claimant.scope] { name } else { "" }
    }

    fn compare_reservations(&mut self) {
        let mut requests = Vec::new();
        for (at, claimant) in self.scopes.claimants.iter().enumerate() {
            let reservations = intent::reservations(claimant.object, self.node_name(claimant));
            requests.extend(reservations.into_iter().map(|(thing, terms)| Request { thing, terms, claimant: at }));
        }
        requests.sort_by_key(|request| request.thing);
        for overlap in overlaps(&requests) {
            self.settle(overlap);
        }
    }

    fn compare_keys(&mut self) {
        let (mut requests, inputs, match_tables) = (Vec::new(), Inputs::new(), MatchTables::default());
        // With no tables, matches claim no rules. Those are shared by all that hold the reservation, so they never conflict.
        // An object that has lost a reservation installs nothing.
        for (at, claimant) in self.scopes.claimants.iter().enumerate() {
            if self.lost.contains_key(&claimant.rank) {
                continue;
            }
            let (node_name, translator) = (self.node_name(claimant), claimant.translator);
            let facts = Facts {
                node_name,
                translator,
                match_tables: &match_tables,
                inputs: &inputs,
                has_agent: false,
                host: &mut IdealHost,
            };
            for (thing, claim) in intent::of(claimant.object, facts).claims {
                requests.push(Request { thing, terms: claim.is_shared.then_some(claim.value), claimant: at });
            }
        }
        requests
            .sort_unstable_by(|first, second| (&first.thing, first.claimant).cmp(&(&second.thing, second.claimant)));
        for overlap in overlaps(&requests) {
            self.settle(overlap);
        }
    }

    /// Notes who loses one thing, wherever its claimants meet. The requests are in order of rank.
    fn settle<T: Display, S: PartialEq>(&mut self, overlap: &[Request<T, S>]) {
        let claimant = |request: &Request<T, S>| &self.scopes.claimants[request.claimant];
        let mut by_scope: BTreeMap<usize, Vec<&Request<T, S>>> = BTreeMap::new();
        for request in overlap {
            by_scope.entry(claimant(request).scope).or_default().push(request);
        }
        let intersections = self.intersections.entry(by_scope.keys().copied().collect()).or_insert_with_key(|scopes| {
            self.index.intersections(&Vec::from_iter(scopes.iter().map(|scope| &self.scopes.list[*scope])))
        });
        let mut competitors = Vec::from_iter(by_scope.into_values());
        let leaders = Vec::from_iter(competitors.iter().map(|requests| requests[0]));
        for Intersection { node, scopes } in intersections {
            let Some(winner) = scopes.iter().map(|at| leaders[*at]).min_by_key(|request| request.claimant) else {
                continue;
            };
            let (thing, first) = (&winner.thing, claimant(winner));
            let message = format_args!(
                "{thing} is also claimed by {}, which comes first: change or delete one of them",
                first.object.id
            );
            for at in scopes {
                // Those with no room for another message need not be looked at again.
                competitors[*at].retain(|request| {
                    let rank = claimant(request).rank;
                    rank == first.rank
                        || request.can_share_with(winner)
                        || note(self.lost.entry(rank).or_default(), *node, message)
                });
            }
        }
    }
}

/// The runs of requests for one thing that cannot all be met on one node.
fn overlaps<T: PartialEq, S: PartialEq>(sorted: &[Request<T, S>]) -> impl Iterator<Item = &[Request<T, S>]> {
    let runs = sorted.chunk_by(|first, second| first.thing == second.thing);
    runs.filter(|run| run[1..].iter().any(|request| !request.can_share_with(&run[0])))
}

/// Adds a conflict that says something new, and says whether there is room for more.
fn note(conflicts: &mut Vec<(usize, String)>, node: usize, message: impl Display) -> bool {
    if conflicts.len() < MAX_CONFLICTS_PER_OBJECT && conflicts.iter().all(|(other, _)| *other != node) {
        let message = message.to_string();
        if conflicts.iter().all(|(_, other)| *other != message) {
            conflicts.push((node, message));
        }
    }
    conflicts.len() < MAX_CONFLICTS_PER_OBJECT
}
