//! Finding the objects that want the same seat or key on some node. No I/O.
//!
//! Each object is described once, and the claims are sorted. Only where several want the same thing does it matter
//! which nodes they are on. The rules are the roster's and the ledger's, and a test compares the outcome with theirs.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;

use super::nodes::{self, Index, Meeting, Scope};
use super::scopes::{Claimant, Scopes};
use crate::api::{Node, Object};
use crate::intent::{self, Facts, IdealHost, MatchTables};

/// Otherwise each object for every node could be listed once for each node.
const MAX_CONFLICTS_PER_OBJECT: usize = 10;

/// One claimant's wish for a seat or a key.
struct Bid<T, S> {
    thing: T,
    /// Bids with equal terms can share the thing. One with none wants it alone.
    terms: Option<S>,
    claimant: usize,
}

impl<T, S: PartialEq> Bid<T, S> {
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
    let mut search = Search { scopes: &scopes, index, meetings: HashMap::new(), lost: HashMap::new() };
    search.compare_seats();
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
    meetings: HashMap<Vec<usize>, Vec<Meeting>>,
    /// By each loser's rank: a node, and the first thing that it loses there.
    lost: HashMap<usize, Vec<(usize, String)>>,
}

impl<'a> Search<'a> {
    fn node_name(&self, claimant: &Claimant<'_>) -> &'a str {
        if let Scope::Named(name) = self.scopes.list[claimant.scope] { name } else { "" }
    }

    fn compare_seats(&mut self) {
        let mut bids = Vec::new();
        for (at, claimant) in self.scopes.claimants.iter().enumerate() {
            let seats = intent::seats(claimant.object, self.node_name(claimant));
            bids.extend(seats.into_iter().map(|(thing, terms)| Bid { thing, terms, claimant: at }));
        }
        bids.sort_by_key(|bid| bid.thing);
        for contest in contests(&bids) {
            self.settle(contest);
        }
    }

    fn compare_keys(&mut self) {
        let (mut bids, tenancies, match_tables) = (Vec::new(), BTreeMap::new(), MatchTables::default());
        // With no tables, matches claim no rules. Those are shared by all that hold the seat, so they never conflict.
        // An object that has lost a seat installs nothing.
        for (at, claimant) in self.scopes.claimants.iter().enumerate() {
            if self.lost.contains_key(&claimant.rank) {
                continue;
            }
            let (node_name, translator) = (self.node_name(claimant), claimant.translator);
            let facts = Facts {
                node_name,
                translator,
                chosen: None,
                tenancies: &tenancies,
                match_tables: &match_tables,
                outcomes: &None,
                host: &mut IdealHost,
            };
            for (thing, claim) in intent::of(claimant.object, facts).claims {
                bids.push(Bid { thing, terms: claim.is_shared.then_some(claim.value), claimant: at });
            }
        }
        bids.sort_unstable_by(|first, second| (&first.thing, first.claimant).cmp(&(&second.thing, second.claimant)));
        for contest in contests(&bids) {
            self.settle(contest);
        }
    }

    /// Notes who loses one thing, wherever its bidders meet. The bids are in order of rank.
    fn settle<T: Display, S: PartialEq>(&mut self, contest: &[Bid<T, S>]) {
        let claimant = |bid: &Bid<T, S>| &self.scopes.claimants[bid.claimant];
        let mut by_scope: BTreeMap<usize, Vec<&Bid<T, S>>> = BTreeMap::new();
        for bid in contest {
            by_scope.entry(claimant(bid).scope).or_default().push(bid);
        }
        let meetings = self.meetings.entry(by_scope.keys().copied().collect()).or_insert_with_key(|scopes| {
            self.index.meetings(&Vec::from_iter(scopes.iter().map(|scope| &self.scopes.list[*scope])))
        });
        let mut rivals = Vec::from_iter(by_scope.into_values());
        let leaders = Vec::from_iter(rivals.iter().map(|bids| bids[0]));
        for Meeting { node, scopes } in meetings {
            let Some(winner) = scopes.iter().map(|at| leaders[*at]).min_by_key(|bid| bid.claimant) else { continue };
            let (thing, first) = (&winner.thing, claimant(winner));
            let message = format_args!(
                "{thing} is also claimed by {}, which comes first: change or delete one of them",
                first.object.id
            );
            for at in scopes {
                // Those with no room for another message need not be looked at again.
                rivals[*at].retain(|bid| {
                    let rank = claimant(bid).rank;
                    rank == first.rank
                        || bid.can_share_with(winner)
                        || note(self.lost.entry(rank).or_default(), *node, message)
                });
            }
        }
    }
}

/// The runs of bids for one thing that cannot all be met on one node.
fn contests<T: PartialEq, S: PartialEq>(sorted: &[Bid<T, S>]) -> impl Iterator<Item = &[Bid<T, S>]> {
    let runs = sorted.chunk_by(|first, second| first.thing == second.thing);
    runs.filter(|run| run[1..].iter().any(|bid| !bid.can_share_with(&run[0])))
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
