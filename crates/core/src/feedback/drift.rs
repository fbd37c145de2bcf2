//! When a table has changed so much that counts taken on it no longer hold.

/// The fraction of a table that may change. Autovacuum analyzes at the same point by default.
const TOLERANCE: f64 = 0.1;

/// What can be known of a table's data without reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TableState {
    /// Its file, which `TRUNCATE` and rewrites replace.
    pub file: u32,
    pub pages: f64,
    /// As of the last `ANALYZE` or `VACUUM`.
    pub rows: f64,
    /// The rows ever inserted, updated or deleted. Connections report theirs late, so it may seem to fall.
    /// Some cannot read the count.
    pub writes: Option<f64>,
}

impl TableState {
    pub fn has_drifted_from(&self, then: &TableState) -> bool {
        let differs = |now: f64, then: f64| (now - then).abs() > TOLERANCE * then;
        // A table that was never analyzed holds at least about a row per page.
        let rows = then.rows.max(then.pages);
        self.file != then.file
            || differs(self.pages, then.pages)
            || differs(self.rows, then.rows)
            || self.writes.zip(then.writes).is_some_and(|(now, then)| now - then > TOLERANCE * rows)
    }
}
