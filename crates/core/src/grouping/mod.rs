//! Aggregating before joining: which sets of a block's inputs may be grouped, by what, and which of them pay.
//!
//! A set is grouped by its columns that are still read above it. Each group carries its count of rows as a weight.
//! In `count(*) FROM a JOIN b ON b.k = a.k`, `b` is grouped by `k`, and the result is the sum of the weights that join.
//! Groupings nest, so that an acyclic join takes time in the size of its inputs (Yannakakis 1981).

mod dependencies;
mod plan;
mod search;
mod sizes;

pub use plan::{DistinctCount, Grouping, Options, Plan};
pub use search::{arbitrary, best};
pub use sizes::{InputSize, Sizes};

use crate::relset::RelSet;

/// A place in [`Block::columns`].
pub type Column = usize;

/// A query block that aggregates. Its inputs are a cross product, and after it the right sides of left joins.
#[derive(Clone, Debug, Default)]
pub struct Block {
    pub inputs: Vec<Input>,
    pub columns: Vec<ColumnFacts>,
    pub conditions: Vec<Condition>,
    pub aggregates: Vec<Aggregate>,
    /// What is read above the joins, outside the aggregates.
    pub outputs: Vec<Column>,
    /// Those of them that are keys of every group.
    pub group_keys: Vec<Column>,
}

#[derive(Clone, Debug, Default)]
pub struct Input {
    pub is_left_joined: bool,
    pub unique_keys: Vec<Vec<Column>>,
    /// Whether it may be read once more, to filter another input.
    pub is_repeatable: bool,
}

/// A column of an input, or an expression of one input that the block groups by.
#[derive(Clone, Copy, Debug)]
pub struct ColumnFacts {
    pub input: usize,
    pub is_not_null: bool,
    /// Whether its equal values are identical, so that any stands for all.
    pub is_exact: bool,
    pub can_be_key: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub columns: Vec<Column>,
    /// The left join whose `ON` it is a part of, by its right side. Otherwise it filters the joined rows.
    pub on: Option<usize>,
    /// Whether it says that its two columns are equal, or that its one column equals a constant.
    pub is_equality: bool,
}

#[derive(Clone, Debug)]
pub struct Aggregate {
    pub columns: Vec<Column>,
    pub placement: Placement,
}

/// Where an aggregate may be computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// In parts, from the first grouping that has its columns.
    Split,
    /// Above all joins. Its columns are keys until then.
    Top,
    /// As the [`Plan`] says. It counts the distinct values of this column, or of an expression.
    DistinctCount(Option<Column>),
}

impl Block {
    pub fn all(&self) -> RelSet {
        RelSet::below(self.inputs.len())
    }

    pub fn inputs_of(&self, columns: &[Column]) -> RelSet {
        columns.iter().map(|&column| self.columns[column].input).collect()
    }

    /// The input by whose left join the whole set is joined to the rest. A set with any other kind of input has none.
    pub fn head(&self, set: RelSet) -> Option<usize> {
        set.first().filter(|&first| self.inputs[first].is_left_joined)
    }

    fn on(&self, input: usize) -> impl Iterator<Item = &Condition> {
        self.conditions.iter().filter(move |condition| condition.on == Some(input))
    }

    /// Whether these inputs can be joined before the others.
    ///
    /// `(a LEFT JOIN b) LEFT JOIN c` is `a LEFT JOIN (b LEFT JOIN c)` if no row of `c` matches a missing `b`.
    fn can_join_first(&self, set: RelSet) -> bool {
        let head = self.head(set);
        let joined_within = set.iter().filter(|&input| self.inputs[input].is_left_joined && Some(input) != head);
        joined_within.into_iter().all(|input| {
            let needs_partner = |condition: &Condition| {
                condition.is_equality && !self.inputs_of(&condition.columns).without(input).is_empty()
            };
            self.on(input).all(|condition| self.inputs_of(&condition.columns).is_subset(set))
                && (head.is_none() || self.on(input).any(needs_partner))
        })
    }

    /// Whether a condition is tested below the grouping of a set.
    pub fn is_inside(&self, condition: &Condition, set: RelSet) -> bool {
        let read = self.inputs_of(&condition.columns);
        match condition.on {
            None => self.head(set).is_none() && !read.is_empty() && read.is_subset(set),
            Some(input) if self.head(set) == Some(input) => read == RelSet::single(input),
            Some(input) => set.contains(input),
        }
    }

    fn has_columns_of(&self, set: RelSet, aggregate: &Aggregate) -> bool {
        !aggregate.columns.is_empty() && self.inputs_of(&aggregate.columns).is_subset(set)
    }

    /// Whether a grouping computes its part of an aggregate. `counts` tells that of the distinct counts, by number.
    fn computes(&self, set: RelSet, aggregate: usize, counts: &dyn Fn(usize) -> bool) -> bool {
        self.has_columns_of(set, &self.aggregates[aggregate])
            && match self.aggregates[aggregate].placement {
                Placement::Split => true,
                Placement::Top => false,
                Placement::DistinctCount(_) => counts(aggregate),
            }
    }

    /// What a set is grouped by. `None` if one of those columns cannot be a key.
    fn keys(&self, set: RelSet, counts: &dyn Fn(usize) -> bool) -> Option<Vec<Column>> {
        let above = self.conditions.iter().filter(|condition| !self.is_inside(condition, set));
        let compared = above.flat_map(|condition| condition.columns.iter().map(|&it| (it, condition.is_equality)));
        let unfinished = (0..self.aggregates.len()).filter(|&at| !self.computes(set, at, counts));
        let read = self.outputs.iter().chain(unfinished.flat_map(|at| &self.aggregates[at].columns));
        let mut keys = Vec::new();
        for (column, is_only_equated) in read.map(|&column| (column, false)).chain(compared) {
            let facts = self.columns[column];
            if !set.contains(facts.input) {
                continue;
            }
            if !facts.can_be_key || !(facts.is_exact || is_only_equated) {
                return None;
            }
            if !keys.contains(&column) {
                keys.push(column);
            }
        }
        Some(keys)
    }

    /// The columns of a set without which its rows find no partner, and that may yet be NULL in them.
    pub fn needed_columns(&self, set: RelSet) -> Vec<Column> {
        let equalities = self.conditions.iter().filter(|it| it.is_equality && it.on == self.head(set));
        let (inside, above): (Vec<&Condition>, Vec<&Condition>) = equalities.partition(|it| self.is_inside(it, set));
        let is_needed = |column: &Column| {
            let is_in = |conditions: &[&Condition]| conditions.iter().any(|it| it.columns.contains(column));
            let facts = self.columns[*column];
            set.contains(facts.input) && !facts.is_not_null && is_in(&above) && !is_in(&inside)
        };
        (0..self.columns.len()).filter(is_needed).collect()
    }

    /// For an equality by which another input can filter a set before it is grouped, the set's column and that input's.
    pub fn reducing_columns(&self, set: RelSet, condition: &Condition) -> Option<[Column; 2]> {
        let [a, b] = condition.columns[..] else { return None };
        let input = |column: Column| self.columns[column].input;
        let [own, other] = if set.contains(input(a)) { [a, b] } else { [b, a] };
        let reducer = &self.inputs[input(other)];
        let is_needed_by_all = condition.on == self.head(set) && set.contains(input(own));
        let is_other = !set.contains(input(other)) && reducer.is_repeatable && !reducer.is_left_joined;
        (condition.is_equality && is_needed_by_all && is_other).then_some([own, other])
    }
}

#[cfg(test)]
mod tests;
