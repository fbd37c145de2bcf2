//! Row estimates for sets of relations.
//!
//! [`Estimator`] answers the search's questions. It takes what the tables' samples can tell by passing messages along
//! the join tree, and covers the rest with one selectivity per condition.

mod corrected;
mod estimator;
pub mod group_sizes;
pub mod groups;
mod key_index;
mod key_range;
mod matches;
mod message_kernels;
mod messages;
pub mod pairs;
mod sample;
mod sampled_join;
mod selection;
pub mod set_operations;
mod sources;
mod statistics;
pub mod wander_join;

pub use corrected::{Corrected, Corrector};
pub use estimator::Estimator;
pub use key_index::KeyIndex;
pub use matches::has_partner;
pub use sample::Sample;
pub use sampled_join::{NO_ROW, SampledJoin};
pub use selection::Selection;
pub use sources::Sources;
pub use statistics::{Statistics, TableFacts, TermRef};

use crate::graph::{EdgeId, JoinKind, Role};
use crate::relset::RelSet;
use crate::{Rows, Selectivity};

/// A sample misses a value half the time when it has ln 2, about 0.7, times the rows that one sampled row stands for.
pub const MEDIAN_UNSEEN: f64 = 0.7;
/// Added to a pessimistic value: even exact counts are of the past, and a row or two may have come since.
pub const STALE_ROWS: Rows = Rows::new(2.0);
/// A pessimistic value lies this many standard deviations above its estimate.
pub(crate) const PESSIMISM: f64 = 2.0;
/// A filter or join that leaves more than this fraction of the rows is taken to drop none.
const NEARLY_ALL: f64 = 0.9;
/// Keeps an expected number of matching rows from zero where it divides.
const FEWEST_MATCHES: f64 = 1e-12;

/// A number of rows, and how far off it may be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub rows: Rows,
    /// A value that would be unlucky but no surprise.
    pub high: Rows,
    /// What the keys' degrees allow at most.
    pub bound: Rows,
    pub sources: Sources,
}

impl Estimate {
    /// An estimate that may be `spread` times too low.
    pub fn new(rows: Rows, spread: f64, bound: Rows, sources: Sources) -> Estimate {
        let bound = Rows::new(bound.get().clamp(1.0, Rows::MAX.get()));
        // `max` also turns NaN into 1.
        let rows = rows.max(Rows::ONE).min(bound);
        Estimate { rows, high: (rows * spread.max(1.0)).min(bound), bound, sources }
    }

    #[inline]
    pub fn spread(&self) -> f64 {
        self.high / self.rows
    }

    /// The value `caution` of the way from the estimate to its pessimistic value.
    #[inline]
    pub fn hedged(&self, caution: f64) -> Rows {
        self.rows + (self.high - self.rows) * caution
    }
}

/// A join whose size is wanted. Both inputs have been estimated before.
pub struct JoinQuestion<'a> {
    pub left: RelSet,
    pub right: RelSet,
    pub kind: JoinKind,
    /// False for a semi join whose right input, without its duplicates, meets only a part of its left.
    pub complete: bool,
    /// A [`Role::Key`] names the left input's term first.
    pub conditions: &'a [(EdgeId, Role)],
}

/// What the search asks.
pub trait Estimates {
    /// A relation's rows before its filters.
    fn table_rows(&self, rel: usize) -> Rows;

    fn join(&mut self, question: &JoinQuestion) -> Estimate;

    /// The rows of a join that has been asked about.
    fn known(&self, _set: RelSet) -> Option<Rows> {
        None
    }

    /// Says what the query is expected to cost, and so how much further effort its estimates are worth.
    fn expect_cost(&mut self, _cost: f64) {}

    /// The sampled rows that an estimate has taken so far, on average.
    fn rows_handled_per_set(&self) -> usize {
        0
    }

    /// The rows of the unfiltered table `inner` that agree on `edges` with an average row of `outer`.
    fn rows_per_key(&mut self, _outer: RelSet, _inner: RelSet, _edges: &[EdgeId]) -> Option<Rows> {
        None
    }

    /// A sample of the whole join with the rows of as many tables of `wanted` as one table leads to. With
    /// `whole_only`, it leads only to tables that are sampled whole.
    fn sampled_join(&mut self, _wanted: RelSet, _whole_only: bool) -> Option<SampledJoin> {
        None
    }

    /// The fraction of a scan of `table`, in the order of `edge`, that is read before `other` runs out of keys. Unless
    /// the scan `is_alone`, the rows that pass its filters drive further work, and their fraction counts too.
    fn fraction_up_to_last_key(
        &mut self,
        _edge: EdgeId,
        _table: usize,
        _is_alone: bool,
        _other: RelSet,
    ) -> Selectivity {
        Selectivity::ALL
    }
}

/// How many of `distinct` equally common values are left when `kept` of `rows` rows are picked at random.
pub fn distinct_left(distinct: f64, rows: Rows, kept: Rows) -> f64 {
    let (rows, kept) = (rows.get(), kept.get());
    let distinct = distinct.min(rows).max(1.0);
    if kept >= rows {
        distinct
    } else {
        (distinct * (1.0 - (1.0 - kept / rows).powf(rows / distinct))).min(kept).max(1.0)
    }
}

/// How many times too low an estimate may be whose logarithm has this variance.
fn spread_of(variance: f64) -> f64 {
    (PESSIMISM * variance.sqrt()).exp()
}

#[cfg(test)]
mod tests;
