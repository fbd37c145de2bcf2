//! What plans cost: the questions that a cost model answers, and three models.
//!
//! Every model answers in the planner's own unit, so that the server can put aggregates and sorts on top.

mod calibrated;
mod constants;
mod crossover;
pub mod fit;
pub mod jit;
mod network;
mod operators;
mod postgres;
mod searches;
mod settings;
mod system_r;

pub use calibrated::{Calibrated, NANOSECONDS_PER_UNIT};
pub use constants::Constants;
pub use crossover::{Crossover, CurvePoint};
pub use network::NetworkCost;
pub use operators::{IndexMethod, IndexUse, Join, Merge, Rescan, Scan, Stream, UpperStep};
pub use postgres::{COMPOUND_CORRELATION, Postgres};
pub use searches::{Searches, TwoWays};
pub use settings::Settings;
pub use system_r::SystemR;

use std::ops::Add;

/// Added to an operator that a setting or a hint forbids, so that it runs only if nothing else can.
pub const DISABLED: f64 = 1e10;

pub const PAGE_BYTES: f64 = 8192.0;
/// A row's header when it is held in memory.
const ROW_HEADER_BYTES: f64 = 24.0;
/// An entry of the executor's hash tables for groups and for Memoize, with its key.
const HASH_ENTRY_BYTES: f64 = 80.0;
/// What Memoize adds to each row that it keeps: the header, and a link to the next.
const MEMO_ROW_BYTES: f64 = 32.0;

/// The cost until the first row, and until the last.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    pub startup: f64,
    pub total: f64,
}

impl Cost {
    #[inline]
    pub fn new(startup: f64, run: f64) -> Cost {
        Cost { startup, total: startup + run }
    }

    #[inline]
    pub fn run(self) -> f64 {
        self.total - self.startup
    }

    /// The cost of reading only a fraction of the rows.
    #[inline]
    pub fn part(self, fraction: f64) -> f64 {
        self.startup + fraction * self.run()
    }

    /// This cost, with the penalty if the operator is not allowed.
    #[inline]
    pub fn penalized_unless(self, allowed: bool) -> Cost {
        if allowed { self } else { self + Cost::new(DISABLED, 0.0) }
    }
}

impl Add for Cost {
    type Output = Cost;

    #[inline]
    fn add(self, other: Cost) -> Cost {
        Cost { startup: self.startup + other.startup, total: self.total + other.total }
    }
}

pub trait CostModel {
    fn settings(&self) -> &Settings;
    fn seq_scan(&self, scan: &Scan) -> Cost;
    fn index_scan(&self, scan: &Scan, index: &IndexUse, method: IndexMethod) -> Cost;
    fn sort(&self, input: &Stream, keys: f64) -> Cost;
    /// Removes duplicates, leaving `groups` rows.
    fn deduplicate(&self, input: &Stream, groups: f64) -> Cost;
    /// Each execution of the inner side is read up to `fraction` of its rows.
    fn nested_loop(&self, join: &Join, rescan: Rescan, fraction: f64) -> Cost;
    /// `builders` processes each add `join.inner` to one shared table; 1 for a private table.
    fn hash_join(&self, join: &Join, builders: f64) -> Cost;
    /// Both inputs arrive sorted.
    fn merge_join(&self, join: &Join, merge: &Merge) -> Cost;

    /// What a step above the joins adds to its input's total cost, apart from the functions that it calls. `None` leaves
    /// the server's figure.
    fn upper_step(&self, _step: UpperStep, _input: &Stream) -> Option<Cost> {
        None
    }

    /// By how much `workers` workers and their leader divide the time.
    fn speedup(&self, workers: u16) -> f64 {
        self.settings().participants(workers)
    }

    /// Collects `input.rows` rows from a parallel plan.
    fn gather(&self, input: &Stream) -> Cost {
        let settings = self.settings();
        input.cost + Cost::new(settings.parallel_setup, settings.parallel_tuple * settings.cpu_weight * input.rows)
    }

    /// What an access method's own cost is worth here. It charges every index page as a read from storage.
    fn quote_scale(&self) -> f64 {
        1.0
    }

    /// How far from an estimate towards its pessimistic value plans are costed, from 0 to 1.
    fn caution(&self) -> f64 {
        0.0
    }
}

/// The distinct pages that `rows` rows at random places lie on.
pub fn pages_touched(rows: f64, pages: f64) -> f64 {
    // Cardenas's formula, by an approximation that needs no exponential.
    (2.0 * pages * rows / (2.0 * pages + rows).max(crate::TINY)).min(pages)
}

/// The fraction of a memoizing loop's `calls` that miss a cache of `capacity` bytes, when all keys need `bytes`.
pub fn miss_fraction(calls: f64, keys: f64, bytes: f64, capacity: f64) -> f64 {
    let first = (keys / calls.max(1.0)).min(1.0);
    first + (1.0 - first) * (1.0 - capacity / bytes.max(1.0)).max(0.0)
}

/// Bytes that Memoize needs for its entries and rows.
pub fn memo_bytes(keys: f64, rows: f64, width: f64) -> f64 {
    keys * HASH_ENTRY_BYTES + rows * (width + MEMO_ROW_BYTES)
}

#[cfg(test)]
mod tests;
