//! What our own plan nodes cost. They are made of index searches and joins, so any model prices them by its own steps.

use super::{Cost, CostModel, IndexMethod, IndexUse, Join, Rescan, Scan, Stream};

/// An index that is searched once for each of several keys.
#[derive(Clone, Copy)]
pub struct Searches {
    /// Its rows are those of all keys that pass.
    pub scan: Scan,
    /// Its entries are those of all keys.
    pub index: IndexUse,
    pub method: IndexMethod,
    pub keys: f64,
    /// The further searches that it takes to find the keys.
    pub probes: f64,
}

/// What it takes to start a scan again and to copy a row, in simple operators.
const RESTART_OPERATORS: f64 = 40.0;

/// What it takes to make a cursor, mostly to get its memory.
const CURSOR_OPERATORS: f64 = 1500.0;

/// What a merged row takes to be copied, and for each level of the heap.
const MERGE_OPERATORS: f64 = 12.0;
const LEVEL_OPERATORS: f64 = 2.0;

fn operators(model: &dyn CostModel, count: f64) -> f64 {
    count * model.settings().cpu_operator * model.settings().cpu_weight
}

impl Searches {
    /// A search reads its leaf from where it lands to the end of its key.
    fn leaf_entries(&self) -> f64 {
        0.5 * self.index.index_rows / self.index.pages.max(1.0)
    }

    /// Of reading the first `wanted` rows of one key. The rows that pass a filter may all lie at its end.
    fn first_rows(&self, model: &dyn CostModel, wanted: f64) -> f64 {
        let (per_key, passing) =
            (self.index.fetched / self.keys, (self.scan.rows / self.index.fetched.max(1.0)).min(1.0));
        let fetched = (wanted / passing.max(crate::TINY) + model.caution() * (1.0 - passing) * per_key).min(per_key);
        let all_entries = self.index.entries / self.keys;
        let entries = (all_entries * fetched / per_key.max(crate::TINY)).max(all_entries.min(self.leaf_entries()));
        let index = IndexUse { descents: 1.0, entries, fetched, loops: self.keys, ..self.index };
        let scan = Scan { rows: fetched * passing, ..self.scan };
        model.index_scan(&scan, &index, self.method).total + operators(model, RESTART_OPERATORS)
    }

    fn finding_keys(&self, model: &dyn CostModel) -> f64 {
        let index =
            IndexUse { descents: 1.0, entries: self.leaf_entries(), fetched: 0.0, loops: self.keys, ..self.index };
        let scan = Scan { rows: 0.0, all_visible: 1.0, ..self.scan };
        self.probes
            * (model.index_scan(&scan, &index, IndexMethod::IndexOnly).total + operators(model, RESTART_OPERATORS))
    }

    /// A skip scan for up to `wanted` rows of each key, in so many directions.
    pub fn skip_scan(&self, model: &dyn CostModel, wanted: f64, directions: f64) -> Cost {
        let total = self.finding_keys(model) + directions * self.keys * self.first_rows(model, wanted);
        Cost { startup: total / self.keys, total }
    }

    /// An ordered merge, of which `wanted` rows will be read.
    pub fn merge(&self, model: &dyn CostModel, wanted: f64) -> Cost {
        let cursors = self.keys.min(wanted);
        let heads = (self.keys + cursors) * self.first_rows(model, 1.0);
        let per_row = operators(model, MERGE_OPERATORS + LEVEL_OPERATORS * self.keys.max(1.0).log2());
        Cost::new(
            self.finding_keys(model) + heads + operators(model, cursors * CURSOR_OPERATORS),
            self.keys * self.first_rows(model, f64::MAX) + self.scan.rows * per_row,
        )
    }
}

/// A join to a table that can be searched for each outer row, or read whole.
#[derive(Clone, Copy)]
pub struct TwoWays {
    pub outer_width: f64,
    /// The table's rows for one outer row, and all of them.
    pub lookup: Stream,
    pub table: Stream,
}

impl TwoWays {
    fn join(&self, outer_rows: f64, inner: Stream) -> Join {
        let (outer, rows) = (
            Stream { cost: Cost::default(), rows: outer_rows, width: self.outer_width },
            outer_rows * self.lookup.rows,
        );
        Join { outer, inner, keys: 1.0, pairs: rows, operators: 0.0, rows }
    }

    pub fn by_loop(&self, model: &dyn CostModel, outer_rows: f64) -> f64 {
        model.nested_loop(&self.join(outer_rows, self.lookup), Rescan::Repeat, 1.0).total
    }

    pub fn by_hash(&self, model: &dyn CostModel, outer_rows: f64, hashes_table: bool) -> f64 {
        let join = self.join(outer_rows, self.table);
        model
            .hash_join(&if hashes_table { join } else { Join { outer: join.inner, inner: join.outer, ..join } }, 1.0)
            .total
    }

    /// The outer rows from which hashing is cheaper. `None` if it never is.
    pub fn break_even(&self, model: &dyn CostModel, hashes_table: bool) -> Option<f64> {
        /// More rows than this are not buffered.
        const MOST: f64 = 1e7;
        const STEPS: usize = 10;
        let loop_wins = |rows: f64| self.by_loop(model, rows) < self.by_hash(model, rows, hashes_table);
        let (mut low, mut high) = (1.0_f64, MOST);
        for _ in 0..STEPS {
            let middle = (low * high).sqrt();
            *(if loop_wins(middle) { &mut low } else { &mut high }) = middle;
        }
        (high < MOST).then_some(low)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cost::{Calibrated, Constants, Settings};

    const TABLE: Scan = Scan {
        table_rows: 1e6,
        pages: 1e4,
        all_visible: 1.0,
        columns: 2.0,
        operators: 0.0,
        operators_run: 0.0,
        rows: 1e6,
        workers: 0,
    };

    fn model() -> Calibrated {
        Calibrated::new(Settings::default(), &Constants::SHIPPED)
    }

    fn searches(keys: f64) -> Searches {
        let index = IndexUse { index_rows: 1e6, pages: 3e3, entries: 1e6, fetched: 1e6, ..IndexUse::default() };
        Searches { scan: TABLE, index, method: IndexMethod::Plain, keys, probes: keys }
    }

    #[test]
    fn searching_beats_reading_the_table_only_for_few_keys() {
        let (model, whole) = (model(), model().seq_scan(&TABLE).total);
        assert!(searches(100.0).skip_scan(&model, 1.0, 1.0).total < whole / 10.0);
        assert!(searches(1e5).skip_scan(&model, 1.0, 1.0).total > whole);
        assert!(searches(100.0).merge(&model, 20.0).part(20.0 / 1e6) < whole / 10.0);
        assert!(searches(1e5).merge(&model, 20.0).startup > whole);
    }

    #[test]
    fn both_ways_cost_the_same_at_the_break_even() {
        let model = model();
        let lookup = Stream { cost: Cost::new(0.2, 0.8), rows: 10.0, width: 8.0 };
        let ways =
            TwoWays { outer_width: 8.0, lookup, table: Stream { cost: model.seq_scan(&TABLE), rows: 1e6, width: 8.0 } };
        let rows = ways.break_even(&model, false).unwrap();
        assert!((ways.by_loop(&model, rows) / ways.by_hash(&model, rows, false) - 1.0).abs() < 0.02);
        let free = TwoWays { lookup: Stream { cost: Cost::default(), ..lookup }, ..ways };
        assert_eq!(free.break_even(&model, false), None);
    }
}
