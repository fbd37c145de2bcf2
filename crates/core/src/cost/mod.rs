//! What plans cost: the operators as a cost model sees them, and three models.
//!
//! Every model answers in the planner's own unit, so that the server can put aggregates and sorts on top.

mod calibrated;
mod crossover;
pub mod fit;
mod network;
mod postgres;
mod system_r;

pub use calibrated::{Calibrated, Constants, NANOSECONDS_PER_UNIT};
pub use crossover::{Crossover, CurvePoint};
pub use network::Link;
pub use postgres::{COMPOUND_CORRELATION, Postgres};
pub use system_r::SystemR;

use std::ops::Add;

/// Added to an operator that a setting or a hint forbids, so that it runs only if nothing else can.
pub const DISABLED: f64 = 1e10;

pub const PAGE_BYTES: f64 = 8192.0;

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

    /// The cost of reading only a share of the rows.
    #[inline]
    pub fn part(self, share: f64) -> f64 {
        self.startup + share * self.run()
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

/// The server's settings that costs depend on, and the user's weights.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub io_weight: f64,
    pub cpu_weight: f64,
    pub seq_page: f64,
    pub random_page: f64,
    pub cpu_tuple: f64,
    pub cpu_index_tuple: f64,
    pub cpu_operator: f64,
    pub parallel_setup: f64,
    pub parallel_tuple: f64,
    pub leader_participates: bool,
    pub cores: f64,
    /// Bytes that a sort may use, and that a hash table may.
    pub work_mem: f64,
    pub hash_mem: f64,
    /// Pages that the server's own buffers hold, and that all caches together do.
    pub buffer_pages: f64,
    pub cache_pages: f64,
    /// Pages of all the query's tables, which compete for those caches.
    pub query_pages: f64,
}

impl Default for Settings {
    /// PostgreSQL's defaults.
    fn default() -> Settings {
        Settings {
            io_weight: 1.0,
            cpu_weight: 1.0,
            seq_page: 1.0,
            random_page: 4.0,
            cpu_tuple: 0.01,
            cpu_index_tuple: 0.005,
            cpu_operator: 0.0025,
            parallel_setup: 1000.0,
            parallel_tuple: 0.1,
            leader_participates: true,
            cores: f64::INFINITY,
            work_mem: 4194304.0,
            hash_mem: 8388608.0,
            buffer_pages: 16384.0,
            cache_pages: 524288.0,
            query_pages: 0.0,
        }
    }
}

impl Settings {
    /// Into how many shares a parallel plan's rows are split. The leader helps less the more workers it has to serve.
    pub fn participants(&self, workers: u16) -> f64 {
        let workers = f64::from(workers);
        let leader = if self.leader_participates { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 };
        (workers + leader).max(1.0)
    }
}

/// A table, and what a scan does with each row that it visits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scan {
    pub table_rows: f64,
    pub pages: f64,
    /// The share of pages that an index-only scan need not visit.
    pub all_visible: f64,
    /// Columns to unpack: up to the last one used.
    pub columns: f64,
    /// Operators in the filter, and how many of them run on average, since it stops at the first that fails.
    pub operators: f64,
    pub operators_run: f64,
    /// Rows returned.
    pub rows: f64,
    /// Workers that share the scan; 0 if it is not parallel.
    pub workers: u16,
}

/// One use of an index. Counts are per execution.
#[derive(Clone, Copy, Debug, Default)]
pub struct IndexUse {
    pub index_rows: f64,
    pub pages: f64,
    pub height: f64,
    /// Between the order of the index's first column and the table's.
    pub correlation: f64,
    /// Whether it has further key columns.
    pub compound: bool,
    /// The share of entries that point to another page than the entry before, if known.
    pub scatter: Option<f64>,
    /// Descents from the root: one, or one per element of an `IN` list.
    pub descents: f64,
    pub conditions: f64,
    /// Entries read, and those among them that lead to a row.
    pub entries: f64,
    pub fetched: f64,
    /// How often the scan runs.
    pub loops: f64,
    /// Whether successive executions look for ascending keys.
    pub ascending: bool,
    /// The access method's own price for its part, for anything but a single B-tree.
    pub quoted: Option<Cost>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IndexMethod {
    Plain,
    IndexOnly,
    Bitmap,
}

/// The rows that come out of an operator, and their price.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stream {
    pub cost: Cost,
    pub rows: f64,
    pub width: f64,
}

impl Stream {
    /// Bytes when held in memory, with a row's header.
    #[inline]
    pub fn bytes(&self) -> f64 {
        self.rows * (self.width + 24.0)
    }

    #[inline]
    pub fn pages(&self) -> f64 {
        (self.bytes() / PAGE_BYTES).ceil()
    }
}

/// A join of two streams. In a parallel plan the counts are those of one process.
#[derive(Clone, Copy, Debug, Default)]
pub struct Join {
    pub outer: Stream,
    pub inner: Stream,
    /// Equalities that the operator itself matches rows on.
    pub keys: f64,
    /// Row pairs that agree on the keys.
    pub pairs: f64,
    /// Operators run on each of those pairs.
    pub operators: f64,
    pub rows: f64,
}

/// How a nested loop gets its inner rows again for each outer row.
#[derive(Clone, Copy, Debug)]
pub enum Rescan {
    /// Runs the inner plan anew.
    Repeat,
    /// Runs it once and keeps the rows.
    Materialize,
    /// Keeps the rows per key. The `keys` distinct ones take `miss` each to look up, and keep `rows` rows in all.
    /// If equal keys arrive `grouped`, none is needed again once it is evicted.
    Memoize { keys: f64, miss: Cost, rows: f64, grouped: bool },
}

/// What a merge join does beyond stepping through both inputs.
#[derive(Clone, Copy, Debug)]
pub struct Merge {
    /// The share of each input that is read before the other runs out.
    pub outer_share: f64,
    pub inner_share: f64,
    /// Whether the inner rows pass through a buffer, to be read again for equal outer keys.
    pub buffered: bool,
}

pub trait CostModel {
    fn settings(&self) -> &Settings;
    fn seq_scan(&self, scan: &Scan) -> Cost;
    fn index_scan(&self, scan: &Scan, index: &IndexUse, method: IndexMethod) -> Cost;
    fn sort(&self, input: &Stream, keys: f64) -> Cost;
    /// Removes duplicates, leaving `groups` rows.
    fn deduplicate(&self, input: &Stream, groups: f64) -> Cost;
    /// Each execution of the inner side is read up to `share` of its rows.
    fn nested_loop(&self, join: &Join, rescan: Rescan, share: f64) -> Cost;
    /// `builders` processes each add `join.inner` to one shared table; 1 for a private table.
    fn hash_join(&self, join: &Join, builders: f64) -> Cost;
    /// Both inputs arrive sorted.
    fn merge_join(&self, join: &Join, merge: &Merge) -> Cost;

    /// By how much `workers` workers and their leader divide the time.
    fn speedup(&self, workers: u16) -> f64 {
        self.settings().participants(workers)
    }

    /// Collects `input.rows` rows from a parallel plan.
    fn gather(&self, input: &Stream) -> Cost {
        let settings = self.settings();
        input.cost + Cost::new(settings.parallel_setup, settings.parallel_tuple * settings.cpu_weight * input.rows)
    }

    /// What an access method's own price is worth here. It charges every index page as a read from storage.
    fn quote_scale(&self) -> f64 {
        1.0
    }

    /// How far from an estimate towards its pessimistic value plans are priced, from 0 to 1.
    fn caution(&self) -> f64 {
        0.0
    }
}

/// The distinct pages that `rows` rows at random places lie on.
pub fn pages_touched(rows: f64, pages: f64) -> f64 {
    // Cardenas's formula, by an approximation that needs no exponential.
    (2.0 * pages * rows / (2.0 * pages + rows).max(1e-9)).min(pages)
}

/// The share of a memoizing loop's `calls` that miss a cache of `capacity` bytes, when all keys need `bytes`.
pub fn miss_share(calls: f64, keys: f64, bytes: f64, capacity: f64) -> f64 {
    let first = (keys / calls.max(1.0)).min(1.0);
    first + (1.0 - first) * (1.0 - capacity / bytes.max(1.0)).max(0.0)
}

/// Bytes that Memoize needs for its entries and rows.
pub fn memo_bytes(keys: f64, rows: f64, width: f64) -> f64 {
    keys * 80.0 + rows * (width + 32.0)
}

#[cfg(test)]
mod tests;
