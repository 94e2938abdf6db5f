//! Searches over numbered nodes and directed links. A path is a list of links.

use std::collections::{BinaryHeap, VecDeque};

#[derive(Default)]
pub struct Graph {
    ends: Vec<(usize, usize)>,
    outgoing: Vec<Vec<usize>>,
}

/// How a breadth-first search first reached a node.
#[derive(Clone, Copy)]
struct Arrival {
    hops: usize,
    by: Option<usize>,
    is_only_way: bool,
}

impl Graph {
    /// Each link's ends must be below `nodes`. Of equally good paths, searches prefer the earlier links.
    pub fn new(nodes: usize, ends: Vec<(usize, usize)>) -> Self {
        let mut outgoing = vec![Vec::new(); nodes];
        for (link, (from, _)) in ends.iter().enumerate() {
            outgoing[*from].push(link);
        }
        Self { ends, outgoing }
    }

    pub fn ends(&self, link: usize) -> (usize, usize) {
        self.ends[link]
    }

    /// Searches until `goal`, or else everything, has been reached.
    fn spread(&self, from: usize, goal: Option<usize>, is_usable: impl Fn(usize) -> bool) -> Vec<Option<Arrival>> {
        let mut arrivals = vec![None; self.outgoing.len()];
        let start = Arrival { hops: 0, by: None, is_only_way: true };
        arrivals[from] = Some(start);
        let mut queue = VecDeque::from([from]);
        while let Some((node, here)) =
            queue.pop_front().filter(|node| Some(*node) != goal).and_then(|node| Some((node, arrivals[node]?)))
        {
            for &link in self.outgoing[node].iter().filter(|link| is_usable(**link)) {
                let next = self.ends[link].1;
                match &mut arrivals[next] {
                    Some(earlier) => earlier.is_only_way &= earlier.hops <= here.hops,
                    unreached => {
                        *unreached = Some(Arrival { hops: here.hops + 1, by: Some(link), ..here });
                        queue.push_back(next);
                    }
                }
            }
        }
        arrivals
    }

    /// The fewest hops to each node.
    pub fn distances(&self, from: usize, is_usable: impl Fn(usize) -> bool) -> Vec<Option<usize>> {
        self.spread(from, None, is_usable).into_iter().map(|arrival| Some(arrival?.hops)).collect()
    }

    pub fn fewest_hops(&self, from: usize, to: usize, is_usable: impl Fn(usize) -> bool) -> Option<Vec<usize>> {
        let arrivals = self.spread(from, Some(to), is_usable);
        let mut path: Vec<usize> =
            std::iter::successors(arrivals[to]?.by, |link| arrivals[self.ends[*link].0]?.by).collect();
        path.reverse();
        Some(path)
    }

    /// The most room that any path has on all its links.
    fn max_room(&self, from: usize, to: usize, room: impl Fn(usize) -> Option<i64>) -> Option<i64> {
        let (mut is_done, mut frontier) = (vec![false; self.outgoing.len()], BinaryHeap::from([(i64::MAX, from)]));
        while let Some((so_far, node)) = frontier.pop() {
            if node == to {
                return Some(so_far);
            }
            if !std::mem::replace(&mut is_done[node], true) {
                let onward = self.outgoing[node].iter().filter(|link| !is_done[self.ends[**link].1]);
                frontier.extend(onward.filter_map(|link| Some((room(*link)?.min(so_far), self.ends[*link].1))));
            }
        }
        None
    }

    /// The shortest path with `wanted` room on every link, or else the shortest of those that come nearest.
    /// `room` is None for a link that cannot be used at all.
    pub fn best(&self, from: usize, to: usize, wanted: i64, room: impl Fn(usize) -> Option<i64>) -> Option<Vec<usize>> {
        let with = |least: i64| self.fewest_hops(from, to, |link| room(link).is_some_and(|room| room >= least));
        with(wanted).or_else(|| with(self.max_room(from, to, &room)?))
    }

    /// How many of a path's first links are the one and only shortest way, so that an IGP takes them unasked.
    /// Dead links count as rivals too, which keeps the answer true while the IGP converges and when they return.
    pub fn unaided_reach(&self, path: &[usize]) -> usize {
        let Some(first) = path.first() else { return 0 };
        let arrivals = self.spread(self.ends[*first].0, None, |_| true);
        let is_taken = |link: usize| {
            arrivals[self.ends[link].1].is_some_and(|arrival| arrival.is_only_way && arrival.by == Some(link))
        };
        path.iter().take_while(|link| is_taken(**link)).count()
    }

    /// The fewest links whose End.X SIDs pin a path, given that its first `settled` links need none.
    /// An End.X gets a packet one hop further than its node's End would, so End is never the better choice.
    pub fn pins(&self, path: &[usize], settled: usize) -> Vec<usize> {
        let (mut pins, mut rest) = (Vec::new(), path.get(settled..).unwrap_or_default());
        while let [pinned, after @ ..] = rest {
            pins.push(*pinned);
            rest = &after[self.unaided_reach(after)..];
        }
        pins
    }
}
