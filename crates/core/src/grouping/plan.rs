//! What follows from a choice of sets to group: their keys, where distinct values are counted, and what is left to do
//! above the joins.

use super::dependencies::{Shared, Source, ungrouped};
use super::{Block, Column, Placement};
use crate::relset::RelSet;

/// Which of the steps that go with a grouping may be taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub counts_alone: bool,
    pub reduces: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Grouping {
    pub inputs: RelSet,
    pub keys: Vec<Column>,
    /// The equality by which another input filters its rows first, as a place in [`Block::conditions`].
    pub reduced_by: Option<usize>,
}

/// How a `count(DISTINCT ...)` is computed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DistinctCount {
    /// The grouping that counts, unless that is left to the top.
    pub place: Option<RelSet>,
    /// Whether several of its groups add up to one result. Otherwise a result meets one, however often.
    pub is_summed: bool,
    /// Whether no value comes twice there, so that a plain count will do.
    pub is_plain: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// Each comes after those inside it.
    pub groupings: Vec<Grouping>,
    /// By aggregate.
    pub counts: Vec<DistinctCount>,
}

impl Block {
    /// What rows of one result share, if they also have the same value for a distinct count.
    pub(super) fn shared_by_value(&self, aggregate: usize, keys: &[Column], sources: &[Source]) -> Shared<'_> {
        let counted = self.counted_column(aggregate);
        Shared::new(self, &[keys, counted.as_slice()].concat(), self.inputs_of(counted.as_slice())).closed(sources)
    }

    fn counted_column(&self, aggregate: usize) -> Option<Column> {
        match self.aggregates[aggregate].placement {
            Placement::DistinctCount(column) => column,
            _ => None,
        }
    }

    pub(super) fn distinct_counts(&self) -> impl Iterator<Item = usize> {
        (0..self.aggregates.len()).filter(|&at| matches!(self.aggregates[at].placement, Placement::DistinctCount(_)))
    }
}

impl Plan {
    /// Any two of the sets are disjoint or nested. Each comes with the condition that reduces it, if any.
    pub fn new(block: &Block, sets: &[(RelSet, Option<usize>)], options: Options) -> Option<Plan> {
        let grouping = |&(inputs, reduced_by): &(RelSet, _)| Grouping { inputs, keys: Vec::new(), reduced_by };
        let mut plan = Plan {
            groupings: sets.iter().map(grouping).collect(),
            counts: vec![DistinctCount::default(); block.aggregates.len()],
        };
        plan.groupings.sort_by_key(|grouping| grouping.inputs.len());
        let counted: Vec<usize> = block.distinct_counts().filter(|_| options.counts_alone).collect();
        for &at in &counted {
            plan.counts[at].place = plan.next_place(block, at, RelSet::EMPTY);
        }
        // A count that moves up leaves a key behind, which can dislodge another.
        loop {
            for at in 0..plan.groupings.len() {
                let set = plan.groupings[at].inputs;
                plan.groupings[at].keys = block.keys(set, &|count| plan.has_counted(set, count))?;
            }
            let Some(&at) = counted.iter().find(|&&at| !plan.settle(block, at)) else { return Some(plan) };
            plan.counts[at].place = plan.counts[at].place.and_then(|place| plan.next_place(block, at, place));
        }
    }

    fn next_place(&self, block: &Block, aggregate: usize, above: RelSet) -> Option<RelSet> {
        let mut sets = self.groupings.iter().map(|grouping| grouping.inputs);
        sets.find(|&set| set.len() > above.len() && block.has_columns_of(set, &block.aggregates[aggregate]))
    }

    fn has_counted(&self, set: RelSet, aggregate: usize) -> bool {
        self.counts[aggregate].place.is_some_and(|place| place.is_subset(set))
    }

    /// Whether the grouping of a set gives a partial result for an aggregate.
    pub fn computes(&self, block: &Block, set: RelSet, aggregate: usize) -> bool {
        block.computes(set, aggregate, &|count| self.has_counted(set, count))
    }

    /// What the join of a set is made of, if only the groupings that pass `is_kept` are done.
    fn sources(&self, set: RelSet, is_kept: impl Fn(RelSet) -> bool) -> Vec<Source> {
        let (mut sources, mut left) = (Vec::new(), set);
        for grouping in self.groupings.iter().rev().filter(|grouping| is_kept(grouping.inputs)) {
            if grouping.inputs.is_subset(left) {
                sources.push(Source { inputs: grouping.inputs, keys: Some(grouping.keys.clone()) });
                left = left - grouping.inputs;
            }
        }
        sources.extend(ungrouped(left));
        sources
    }

    /// Works out how a distinct count is done in its place. False if it cannot be done there.
    fn settle(&mut self, block: &Block, at: usize) -> bool {
        let Some(place) = self.counts[at].place else {
            let shared = block.shared_by_value(at, &block.group_keys, &self.sources(block.all(), |_| true));
            self.counts[at] = DistinctCount { is_plain: shared.rows == block.all(), ..DistinctCount::default() };
            return true;
        };
        let keys = &self.groupings.iter().find(|grouping| grouping.inputs == place).expect("it is a grouping").keys;
        let (tables, present) = (ungrouped(block.all()), block.inputs_of(block.counted_column(at).as_slice()));
        let is_summed = !Shared::new(block, &block.group_keys, present).closed(&tables).has_all(keys);
        if is_summed {
            // No value may be in two of a result's groups, and no group may come twice.
            let mut shared = Shared::new(block, &block.group_keys, present);
            shared.rows = place;
            let shared = shared.closed(&self.sources(block.all(), |set| set == place || !place.is_subset(set)));
            if shared.rows != block.all() || !block.shared_by_value(at, &block.group_keys, &tables).has_all(keys) {
                return false;
            }
        }
        let is_plain = place.is_subset(block.shared_by_value(at, keys, &self.sources(place, |set| set != place)).rows);
        self.counts[at] = DistinctCount { place: Some(place), is_summed, is_plain };
        true
    }

    /// Whether the last join gives at most one row for each of the block's groups.
    pub fn has_one_row_per_group(&self, block: &Block) -> bool {
        let shared = Shared::new(block, &block.group_keys, RelSet::EMPTY);
        !block.group_keys.is_empty() && shared.closed(&self.sources(block.all(), |_| true)).rows == block.all()
    }

    pub fn counts_alone(&self) -> bool {
        self.counts.iter().any(|count| count.place.is_some() || count.is_plain)
    }
}
