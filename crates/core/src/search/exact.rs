//! Selinger's dynamic program over connected sets, enumerated as in DPhyp (Moerkotte and Neumann, 2008).
//!
//! Every pair of disjoint, connected, adjacent sets comes up once, and after all the pairs that make up its halves.
//! A hyperedge counts as a clique here; the memo refuses the pairs that are not legal.

use super::{EntryId, Memo};
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use std::ops::ControlFlow;

/// The entries to be joined, numbered from 0, with each one's neighbours.
pub(super) struct Nodes {
    pub entries: Vec<EntryId>,
    pub neighbours: Vec<RelSet>,
}

impl Nodes {
    /// With `cross`, every pair counts as adjacent.
    pub fn new(memo: &Memo, entries: Vec<EntryId>, cross: bool) -> Nodes {
        let adjacent = |a: usize| {
            (0..entries.len()).filter(|&b| a != b && (cross || memo.adjacent(entries[a], entries[b]))).collect()
        };
        Nodes { neighbours: (0..entries.len()).map(adjacent).collect(), entries }
    }

    #[inline]
    fn around(&self, set: RelSet) -> RelSet {
        set.iter().map(|node| self.neighbours[node]).collect()
    }

    /// Visits each connected set that extends `set`, whose neighbours are `around`, by nodes outside `barred`.
    fn extend(
        &self,
        set: RelSet,
        around: RelSet,
        barred: RelSet,
        visit: &mut impl FnMut(RelSet, RelSet) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let next = around - barred;
        next.subsets().try_for_each(|more| visit(set | more, around | self.around(more)))?;
        next.subsets().try_for_each(|more| self.extend(set | more, around | self.around(more), barred | next, visit))
    }

    /// Visits each connected set, after its connected subsets that share its lowest node.
    fn connected_sets(&self, visit: &mut impl FnMut(RelSet, RelSet) -> ControlFlow<()>) -> ControlFlow<()> {
        (0..self.entries.len()).rev().try_for_each(|node| {
            visit(RelSet::single(node), self.neighbours[node])?;
            self.extend(RelSet::single(node), self.neighbours[node], RelSet::below(node + 1), visit)
        })
    }

    /// Visits each connected set that is adjacent to `set` and lies above its lowest node.
    fn partners(
        &self,
        set: RelSet,
        around: RelSet,
        visit: &mut impl FnMut(RelSet) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let barred = set | RelSet::below(set.first().unwrap_or(0));
        let next = around - barred;
        next.iter().try_for_each(|node| {
            visit(RelSet::single(node))?;
            self.extend(
                RelSet::single(node),
                self.neighbours[node],
                barred | (next & RelSet::below(node + 1)),
                &mut |partner, _| visit(partner),
            )
        })
    }

    /// Whether the program stays within `budget`, counted in pairs, when each set costs as much as `per_set` pairs.
    pub fn fits(&self, budget: usize, per_set: usize, left_deep: bool) -> bool {
        let mut work = 0;
        let mut spend = |amount: usize| {
            work += amount;
            if work > budget { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        // The sets alone are much quicker to count, and often too many already.
        self.connected_sets(&mut |set, around| spend(per_set + if left_deep { (around - set).len() } else { 0 }))
            .is_continue()
            && (left_deep
                || self.connected_sets(&mut |set, around| self.partners(set, around, &mut |_| spend(1))).is_continue())
    }
}

pub(super) fn search(memo: &mut Memo, nodes: &Nodes) -> Option<EntryId> {
    let mut table: FxHashMap<RelSet, EntryId> =
        nodes.entries.iter().enumerate().map(|(node, &entry)| (RelSet::single(node), entry)).collect();
    if memo.left_deep {
        let mut layer: Vec<RelSet> = (0..nodes.entries.len()).map(RelSet::single).collect();
        while !layer.is_empty() {
            for set in std::mem::take(&mut layer) {
                for node in (nodes.around(set) - set).iter() {
                    if let Some(joined) = memo.join(table[&set], nodes.entries[node])
                        && table.insert(set.with(node), joined).is_none()
                    {
                        layer.push(set.with(node));
                    }
                }
            }
        }
    } else {
        let _ = nodes.connected_sets(&mut |set, around| {
            let Some(&entry) = table.get(&set) else { return ControlFlow::Continue(()) };
            nodes.partners(set, around, &mut |partner| {
                if let Some(joined) = table.get(&partner).and_then(|&other| memo.join(entry, other)) {
                    table.insert(set | partner, joined);
                }
                ControlFlow::Continue(())
            })
        });
    }
    table.get(&RelSet::below(nodes.entries.len())).copied()
}
