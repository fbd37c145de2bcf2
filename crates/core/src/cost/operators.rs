//! Scans and joins as a cost model sees them: counts of rows, pages and operators.

use super::{Cost, PAGE_BYTES, ROW_HEADER_BYTES};

/// A table, and what a scan does with each row that it visits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scan {
    pub table_rows: f64,
    pub pages: f64,
    /// The fraction of pages that an index-only scan need not visit.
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
    /// The fraction of entries that point to another page than the entry before, if known.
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
    /// The access method's own cost for its part, for anything but a single B-tree.
    pub quoted: Option<Cost>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IndexMethod {
    Plain,
    IndexOnly,
    Bitmap,
}

/// The rows that come out of an operator, and their cost.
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
        self.rows * (self.width + ROW_HEADER_BYTES)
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
    /// The fraction of each input that is read before the other runs out.
    pub outer_fraction: f64,
    pub inner_fraction: f64,
    /// Whether the inner rows pass through a buffer, to be read again for equal outer keys.
    pub buffered: bool,
}

/// A step above the joins.
#[derive(Clone, Copy, Debug)]
pub enum UpperStep {
    /// Comparing two first keys takes `operators` more than comparing integers. A `LIMIT` may want only `kept` rows.
    Sort {
        keys: f64,
        operators: f64,
        kept: Option<f64>,
    },
    /// Each group holds `state_bytes` besides its key.
    HashGroups {
        keys: f64,
        groups: f64,
        state_bytes: f64,
    },
    /// Groups or duplicates in sorted rows, or all rows as one group.
    SortedGroups {
        keys: f64,
    },
    Window {
        keys: f64,
    },
}
