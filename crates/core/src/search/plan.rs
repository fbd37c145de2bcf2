//! A physical plan, as a node in the memo's arena.

use super::{EntryId, Order};
use crate::cost::{Cost, IndexMethod};
use crate::relset::RelSet;

/// A quicker start is worth a plan of its own only if the gain is plain: beyond this factor.
const STARTUP_TOLERANCE: f64 = 1.05;
/// And beyond this cost, which is about that of a few rows.
const STARTUP_SLACK: f64 = 0.05;

pub type PlanId = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    NestedLoop,
    /// A nested loop that keeps its inner rows.
    Materialize,
    /// A nested loop that keeps its inner rows per key, and expects this many keys.
    Memoize(f64),
    Hash {
        shared: bool,
    },
    Merge {
        sort_outer: bool,
        buffered: bool,
    },
}

/// Which input loses its duplicates, so that a semi join can run as an inner join.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deduplicate {
    Neither,
    Outer,
    Inner,
}

#[derive(Clone, Copy, Debug)]
pub enum Operator {
    /// The [`Access`](super::Access) with this tag.
    Access(u32),
    /// The [`ParameterizedScan`](super::ParameterizedScan) whose parameterization has this tag.
    ParameterizedScan(u32, IndexMethod),
    Join {
        method: Method,
        outer: PlanId,
        inner: PlanId,
        deduplicate: Deduplicate,
    },
    Gather(PlanId),
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub operator: Operator,
    pub entry: EntryId,
    pub cost: Cost,
    /// The fraction of its set's rows that one execution returns: below 1 only if it takes parameters.
    pub fraction: f64,
    pub order: Order,
    /// The order that its rows tend to come in. It makes look-ups cheaper, and nothing relies on it.
    pub likely_order: Order,
    pub requires: RelSet,
    pub workers: u16,
    pub parallel_safe: bool,
}

/// Costs closer than this count as equal, so that near-copies of a plan do not pile up.
const TOLERANCE: f64 = 1.0 + 1e-9;

impl Plan {
    /// Whether any use of `other` is served at least as well by this plan.
    #[inline]
    pub(super) fn dominates(&self, other: &Plan, startup_counts: bool) -> bool {
        self.cost.total <= other.cost.total * TOLERANCE
            && (self.workers == 0) == (other.workers == 0)
            && self.order.satisfies(other.order)
            && (!startup_counts || self.cost.startup <= other.cost.startup * STARTUP_TOLERANCE + STARTUP_SLACK)
            && (self.parallel_safe || !other.parallel_safe)
            && self.fraction <= other.fraction
            && self.requires.is_subset(other.requires)
    }

    /// Whether it runs on its own and returns all rows.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.workers == 0 && self.requires.is_empty()
    }
}
