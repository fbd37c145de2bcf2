//! Greedy operator ordering (Fegaras, 1998), and exact search over pieces of its tree.

use super::exact::{self, Nodes};
use super::{EntryId, Memo};
use crate::relset::RelSet;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A join tree over nodes: the first are the leaves, and each later one joins two earlier ones.
pub(super) struct Outline {
    pub leaves: usize,
    pub joins: Vec<(usize, usize)>,
    pub root: EntryId,
}

/// Always joins the two trees with the smallest result.
pub(super) fn search(memo: &mut Memo, nodes: &Nodes) -> Option<Outline> {
    // Per tree that is still on its own: its entry, its leaves and their neighbours.
    let mut trees: Vec<Option<(EntryId, RelSet, RelSet)>> = Vec::new();
    let mut candidates = BinaryHeap::new();
    let mut add =
        |memo: &mut Memo, trees: &mut Vec<Option<(EntryId, RelSet, RelSet)>>, tree: (EntryId, RelSet, RelSet)| {
            for (at, other) in trees.iter().enumerate() {
                if let Some(rows) =
                    other.filter(|other| other.1.overlaps(tree.2)).and_then(|other| memo.rows_of_join(other.0, tree.0))
                {
                    // Positive numbers order as their bits do. Ties go to the newest tree, which keeps a pipeline going.
                    candidates.push((Reverse(rows.max(1.0).to_bits()), trees.len(), Reverse(at)));
                }
            }
            trees.push(Some(tree));
            if trees.len() < nodes.entries.len() {
                return None;
            }
            while let Some((_, b, Reverse(a))) = candidates.pop() {
                if let (Some(first), Some(second)) = (trees[a], trees[b])
                    && let Some(entry) = memo.join(first.0, second.0)
                {
                    (trees[a], trees[b]) = (None, None);
                    return Some(((a, b), (entry, first.1 | second.1, first.2 | second.2)));
                }
            }
            None
        };
    let mut next = None;
    for (node, &entry) in nodes.entries.iter().enumerate() {
        next = add(memo, &mut trees, (entry, RelSet::single(node), nodes.neighbours[node]));
    }
    let mut joins = Vec::new();
    while let Some((pair, tree)) = next {
        joins.push(pair);
        next = add(memo, &mut trees, tree);
    }
    let (root, ..) = (*trees.last()?)?;
    (joins.len() + 1 == nodes.entries.len()).then_some(Outline { leaves: nodes.entries.len(), joins, root })
}

impl Outline {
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
