//! Greedy operator ordering (Fegaras, 1998), and exact search over pieces of its tree.

use super::exact::{self, Nodes};
use super::{EntryId, Memo};
use crate::relset::RelSet;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A join tree over nodes: the first are the leaves, and each later one joins two earlier ones.
pub(super) struct GreedyTree {
    pub leaves: usize,
    pub joins: Vec<(usize, usize)>,
    pub root: EntryId,
}

/// A tree that has not become part of a larger one yet.
#[derive(Clone, Copy)]
struct Subtree {
    entry: EntryId,
    leaves: RelSet,
    neighbours: RelSet,
}

/// A join of two subtrees. The greatest has the smallest result; ties go to the newest tree, which keeps a pipeline
/// going.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// Positive numbers order as their bits do.
    rows: Reverse<u64>,
    newer: usize,
    older: Reverse<usize>,
}

#[derive(Default)]
struct Forest {
    /// By node; `None` once it has been joined.
    trees: Vec<Option<Subtree>>,
    candidates: BinaryHeap<Candidate>,
}

impl Forest {
    fn add(&mut self, memo: &mut Memo, tree: Subtree) {
        for (at, other) in self.trees.iter().enumerate() {
            if let Some(other) = other
                && other.leaves.overlaps(tree.neighbours)
                && let Some(rows) = memo.rows_of_join(other.entry, tree.entry)
            {
                let rows = Reverse(rows.max(1.0).to_bits());
                self.candidates.push(Candidate { rows, newer: self.trees.len(), older: Reverse(at) });
            }
        }
        self.trees.push(Some(tree));
    }

    /// Makes the smallest join that has a plan, and returns its inputs' nodes.
    fn join_smallest(&mut self, memo: &mut Memo) -> Option<(usize, usize)> {
        while let Some(Candidate { newer, older: Reverse(older), .. }) = self.candidates.pop() {
            if let (Some(first), Some(second)) = (self.trees[older], self.trees[newer])
                && let Some(entry) = memo.join(first.entry, second.entry)
            {
                (self.trees[older], self.trees[newer]) = (None, None);
                let (leaves, neighbours) = (first.leaves | second.leaves, first.neighbours | second.neighbours);
                self.add(memo, Subtree { entry, leaves, neighbours });
                return Some((older, newer));
            }
        }
        None
    }
}

/// Always joins the two trees with the smallest result.
pub(super) fn search(memo: &mut Memo, nodes: &Nodes) -> Option<GreedyTree> {
    let mut forest = Forest::default();
    for (node, &entry) in nodes.entries.iter().enumerate() {
        forest.add(memo, Subtree { entry, leaves: RelSet::single(node), neighbours: nodes.neighbours[node] });
    }
    let joins: Vec<_> = std::iter::from_fn(|| forest.join_smallest(memo)).collect();
    if joins.len() + 1 != nodes.entries.len() {
        return None;
    }
    let root = (*forest.trees.last()?)?.entry;
    Some(GreedyTree { leaves: nodes.entries.len(), joins, root })
}

impl GreedyTree {
    /// The leaves from left to right, each join's larger input first. Every subtree is a stretch of this order.
    pub fn leaf_order(&self) -> Vec<usize> {
        let mut orders: Vec<Vec<usize>> = (0..self.leaves).map(|leaf| vec![leaf]).collect();
        for &(a, b) in &self.joins {
            let (a, b) = (std::mem::take(&mut orders[a]), std::mem::take(&mut orders[b]));
            orders.push(if a.len() >= b.len() { [a, b].concat() } else { [b, a].concat() });
        }
        orders.pop().unwrap_or_default()
    }

    /// Plans the tree again from the bottom, by exact search over pieces of up to `window` inputs.
    pub fn improve(&self, memo: &mut Memo, nodes: &Nodes, window: usize, cross: bool) -> Option<EntryId> {
        let collapse = |memo: &mut Memo, piece: Vec<EntryId>| exact::search(memo, &Nodes::new(memo, piece, cross));
        let mut pieces: Vec<Vec<EntryId>> = nodes.entries.iter().map(|&entry| vec![entry]).collect();
        for &(a, b) in &self.joins {
            let (mut large, mut small) = (std::mem::take(&mut pieces[a]), std::mem::take(&mut pieces[b]));
            while large.len() + small.len() > window {
                if large.len() < small.len() {
                    std::mem::swap(&mut large, &mut small);
                }
                large = vec![collapse(memo, large)?];
            }
            pieces.push([large, small].concat());
        }
        collapse(memo, pieces.pop()?)
    }
}
