//! Row estimates for sets of relations.
//!
//! [`Estimator`] answers the search's questions. It takes what the tables' samples can tell by passing messages along
//! the join tree, and covers the rest with one selectivity per condition.

pub mod bags;
mod corrected;
mod delivery;
mod estimator;
pub mod groups;
pub mod imagined;
mod joined;
mod key_index;
mod key_range;
mod matches;
mod messages;
pub mod pairs;
mod sample;
mod source;
pub mod walk;

pub use corrected::{Corrected, Corrector};
pub use estimator::Estimator;
pub use joined::{NO_ROW, SampledJoin};
pub use key_index::KeyIndex;
pub use matches::has_partner;
pub use sample::{Sample, Selection};
pub use source::{Column, Statistics, TableFacts};

use crate::graph::{EdgeId, JoinKind, Role};
use crate::relset::RelSet;
use std::fmt;

/// Estimates stay below this, so that costs stay finite.
pub const MAX_ROWS: f64 = 1e100;

/// Where an estimate comes from: a set of the constants below.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sources(u16);

impl Sources {
    pub const SYNOPSIS: Sources = Sources(1);
    pub const PAGE_SAMPLE: Sources = Sources(2);
    pub const INDEX: Sources = Sources(4);
    pub const UNIQUE_KEY: Sources = Sources(8);
    pub const CATALOG: Sources = Sources(16);
    pub const POSTGRES: Sources = Sources(32);
    pub const FEEDBACK: Sources = Sources(64);
    pub const HINT: Sources = Sources(128);
    pub const HISTOGRAM: Sources = Sources(256);
    pub const CONSTANTS: Sources = Sources(512);
    const NAMES: [&str; 10] = [
        "synopsis",
        "page sample",
        "index probe",
        "unique key",
        "catalog",
        "postgres",
        "feedback",
        "hint",
        "histogram",
        "constants",
    ];
}

impl std::ops::BitOr for Sources {
    type Output = Sources;

    fn bitor(self, other: Sources) -> Sources {
        Sources(self.0 | other.0)
    }
}

impl fmt::Display for Sources {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<&str> = crate::relset::bits(self.0.into()).map(|bit| Sources::NAMES[bit]).collect();
        out.write_str(&names.join(" + "))
    }
}

/// A number of rows, and how far off it may be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub rows: f64,
    /// A value that would be unlucky but no surprise.
    pub high: f64,
    /// What the keys' degrees allow at most.
    pub bound: f64,
    pub sources: Sources,
}

impl Estimate {
    /// An estimate that may be `spread` times too low.
    pub fn new(rows: f64, spread: f64, bound: f64, sources: Sources) -> Estimate {
        let bound = bound.clamp(1.0, MAX_ROWS);
        // `max` also turns NaN into 1.
        let rows = rows.max(1.0).min(bound);
        Estimate { rows, high: (rows * spread.max(1.0)).min(bound), bound, sources }
    }

    #[inline]
    pub fn spread(&self) -> f64 {
        self.high / self.rows
    }

    /// The value `caution` of the way from the estimate to its pessimistic value.
    #[inline]
    pub fn hedged(&self, caution: f64) -> f64 {
        self.rows + caution * (self.high - self.rows)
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
    fn table_rows(&self, rel: usize) -> f64;

    fn join(&mut self, question: &JoinQuestion) -> Estimate;

    /// Says what the query is expected to cost, and so how much further effort its estimates are worth.
    fn expect_cost(&mut self, _cost: f64) {}

    /// The sampled rows that an estimate has taken so far, on average.
    fn rows_handled_per_set(&self) -> usize {
        0
    }

    /// The rows of the unfiltered table `inner` that agree on `edges` with an average row of `outer`.
    fn rows_per_key(&mut self, _outer: RelSet, _inner: RelSet, _edges: &[EdgeId]) -> Option<f64> {
        None
    }

    /// A sample of the whole join with the rows of as many tables of `wanted` as one table leads to. With
    /// `whole_only`, it leads only to tables that are sampled whole.
    fn sampled_join(&mut self, _wanted: RelSet, _whole_only: bool) -> Option<SampledJoin> {
        None
    }

    /// The share of a scan of `table`, in the order of `edge`, that is read before `other` runs out of keys. Unless
    /// the scan `is_alone`, the rows that pass its filters drive further work, and their share counts too.
    fn share_up_to_last_key(&mut self, _edge: EdgeId, _table: usize, _is_alone: bool, _other: RelSet) -> f64 {
        1.0
    }
}

/// How many of `distinct` equally common values are left when `kept` of `rows` rows are picked at random.
pub fn distinct_left(distinct: f64, rows: f64, kept: f64) -> f64 {
    let distinct = distinct.min(rows).max(1.0);
    if kept >= rows {
        distinct
    } else {
        (distinct * (1.0 - (1.0 - kept / rows).powf(rows / distinct))).min(kept).max(1.0)
    }
}

#[cfg(test)]
mod tests;
