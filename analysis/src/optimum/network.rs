//! The flow of [`flow`](super::flow) for any number of weights, as a plain graph.
//!
//! Only a request that directly follows the start of a reuse and precedes the end of one can be the
//! first to run out of frames, among its neighbours. The nodes are the stretches between those.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::frames::{Frames, Paid};
use super::{Future, NEVER};

/// Stands for a move along the line, where an arc's number is expected.
const LEFT: u32 = u32::MAX;
const RIGHT: u32 = u32::MAX - 1;

/// Each reuse is an arc forward while it is dropped, and one backward while it is kept.
#[derive(Clone, Copy, Default)]
struct Arc {
    head: u32,
    /// The request at which the reuse starts.
    request: u32,
    gain: i64,
}

pub struct Network<'a> {
    future: &'a Future<'a>,
    /// A node's arcs are `arcs[spans[node].0..spans[node].1]`, with room for all that it can have.
    arcs: Vec<Arc>,
    spans: Vec<(usize, usize)>,
    /// The frames that idle between each node and the next.
    idle: Vec<u32>,
    /// The potentials: no arc gains more than the difference between its ends.
    heights: Vec<i64>,
    /// How far the best path to each node falls short of its height, and that path's last move.
    shortfalls: Vec<i64>,
    moves: Vec<(u32, u32)>,
    is_dropped: Vec<bool>,
    paid: Paid,
}

impl<'a> Network<'a> {
    pub fn new(future: &'a Future<'a>) -> Self {
        let end = future.next.len();
        let mut is_dropped = vec![false; end];
        let mut ends_at = vec![false; end + 1];
        for (at, next) in future.reuses() {
            (is_dropped[at], ends_at[next]) = (true, true);
        }
        let (mut node_of, mut node, mut has_start) = (vec![0u32; end + 1], 0, false);
        for point in 1..=end {
            node += u32::from(ends_at[point] && std::mem::take(&mut has_start));
            node_of[point] = node;
            has_start |= is_dropped[point - 1];
        }
        let (nodes, mut room) = (node as usize + 1, 0);
        let mut spans = vec![(0, 0); nodes];
        for point in future.reuses().flat_map(|(at, next)| [at + 1, next]) {
            spans[node_of[point] as usize].1 += 1;
        }
        for span in &mut spans {
            (*span, room) = ((room, room), room + span.1);
        }
        let mut network = Self {
            future,
            arcs: vec![Arc::default(); room],
            spans,
            idle: vec![0; nodes],
            heights: vec![0; nodes],
            shortfalls: vec![0; nodes],
            moves: vec![(0, 0); nodes],
            is_dropped,
            paid: Paid::with_one_frame(future),
        };
        for (at, next) in future.reuses() {
            let arc = Arc {
                head: node_of[next],
                request: at as u32,
                gain: future.charge(next) as i64,
            };
            network.link(node_of[at + 1] as usize, arc);
        }
        for node in 0..nodes {
            let (heights, (first, last)) = (&mut network.heights, network.spans[node]);
            heights[node] = heights[node].max(heights[node.saturating_sub(1)]);
            for arc in &network.arcs[first..last] {
                heights[arc.head as usize] =
                    heights[arc.head as usize].max(heights[node] + arc.gain);
            }
        }
        network
    }

    fn link(&mut self, tail: usize, arc: Arc) {
        self.arcs[self.spans[tail].1] = arc;
        self.spans[tail].1 += 1;
    }

    /// Dijkstra's algorithm, as far as the last node. Most moves fall no further short, and the
    /// nodes that they reach skip the heap.
    fn search(&mut self) {
        let (heights, goal) = (&self.heights[..], self.heights.len() - 1);
        let (shortfalls, moves) = (&mut self.shortfalls[..], &mut self.moves[..]);
        shortfalls.fill(i64::MAX);
        shortfalls[0] = 0;
        let (mut level, mut heap) = (vec![0], BinaryHeap::new());
        let mut shortfall = 0;
        while shortfall < shortfalls[goal] {
            let Some(node) = level.pop() else {
                let Reverse((next, node)) = heap.pop().expect("the line leads to the last node");
                shortfall = next;
                level.extend((shortfalls[node] == next).then_some(node));
                continue;
            };
            let (base, bar) = (shortfall - heights[node], shortfalls[goal]);
            let mut offer = |head: usize, gain: i64, how: u32| {
                let short = base + heights[head] - gain;
                if short < shortfalls[head].min(bar) {
                    (shortfalls[head], moves[head]) = (short, (node as u32, how));
                    match short == shortfall {
                        true => level.push(head),
                        false => heap.push(Reverse((short, head))),
                    }
                }
            };
            if node > 0 && self.idle[node - 1] > 0 {
                offer(node - 1, 0, LEFT);
            }
            offer(node + 1, 0, RIGHT);
            let (first, last) = self.spans[node];
            for (how, arc) in (0..).zip(&self.arcs[first..last]) {
                offer(arc.head as usize, arc.gain, how);
            }
        }
    }

    /// Turns round the arcs of the best path.
    fn follow(&mut self) {
        let mut node = self.heights.len() - 1;
        while node > 0 {
            let (tail, how) = (self.moves[node].0 as usize, self.moves[node].1);
            match how {
                RIGHT => self.idle[tail] += 1,
                LEFT => self.idle[node] -= 1,
                _ => {
                    let (first, last) = &mut self.spans[tail];
                    *last -= 1;
                    self.arcs.swap(*first + how as usize, *last);
                    let arc = self.arcs[*last];
                    self.paid.gain(arc.gain);
                    self.is_dropped[arc.request as usize] = arc.gain < 0;
                    let (head, gain) = (tail as u32, -arc.gain);
                    self.link(node, Arc { head, gain, ..arc });
                }
            }
            node = tail;
        }
    }
}

impl Frames for Network<'_> {
    fn paid(&self) -> Paid {
        self.paid
    }

    fn keeps(&self, at: usize) -> bool {
        self.future.next[at] != NEVER && !self.is_dropped[at]
    }

    fn add_frame(&mut self, in_time: &dyn Fn() -> bool) -> bool {
        if !in_time() {
            return false;
        }
        self.search();
        self.follow();
        let most = self.shortfalls[self.heights.len() - 1];
        for (height, &shortfall) in self.heights.iter_mut().zip(&self.shortfalls) {
            *height -= shortfall.min(most);
        }
        true
    }
}
