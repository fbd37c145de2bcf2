//! Where an index stops paying off.
//!
//! Under `system_r` an unordered heap costs a page per matching row, and a full scan one read of each page:
//! 10,000 rows in 45 pages under a 30-page index cross at 45 / 10,030 of the table.

use super::{CostModel, IndexMethod, IndexUse, Scan};

/// Each step halves the interval, and this many reach one row of any table.
const BISECTIONS: usize = 48;

/// Both ways to read a range that holds a fraction of the table.
#[derive(Clone, Copy, Debug)]
pub struct CurvePoint {
    pub selectivity: f64,
    /// The cheaper of an index scan and a bitmap scan.
    pub index_cost: f64,
    pub seq_cost: f64,
}

/// A table and one of its B-trees, queried with one comparison on the first column.
pub struct Crossover<'a> {
    pub model: &'a dyn CostModel,
    pub scan: Scan,
    pub index: IndexUse,
}

impl Crossover<'_> {
    pub fn at(&self, selectivity: f64) -> CurvePoint {
        let rows = selectivity * self.scan.table_rows;
        let index = IndexUse { entries: rows, fetched: rows, descents: 1.0, conditions: 1.0, loops: 1.0, ..self.index };
        let scan = Scan { rows, ..self.scan };
        let through = |method: IndexMethod| self.model.index_scan(&scan, &index, method).total;
        CurvePoint {
            selectivity,
            index_cost: through(IndexMethod::Plain).min(through(IndexMethod::Bitmap)),
            seq_cost: self.model.seq_scan(&Scan { operators: 1.0, operators_run: 1.0, ..scan }).total,
        }
    }

    /// The selectivity from which the sequential scan is cheaper: 0 if it always is, 1 if it never is.
    pub fn point(&self) -> CurvePoint {
        let index_wins = |selectivity: f64| {
            let point = self.at(selectivity);
            point.index_cost < point.seq_cost
        };
        let (mut low, mut high) = if index_wins(1.0) { (1.0, 1.0) } else { (0.0, 1.0) };
        for _ in 0..BISECTIONS {
            let middle = (low + high) / 2.0;
            if index_wins(middle) {
                low = middle;
            } else {
                high = middle;
            }
        }
        self.at(low)
    }
}
