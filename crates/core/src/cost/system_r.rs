//! The `system_r` model: page fetches plus W times the rows handled (Selinger and others, 1979).
//!
//! It knows no cache: an unclustered index pays one fetch per row. It has no notion of visiting pages in order
//! either, so a bitmap scan fetches as much as an index scan and runs only where that cannot.

use super::{Cost, CostModel, IndexMethod, IndexUse, Join, Merge, PAGE_BYTES, Rescan, Scan, Settings, Stream};

/// W: what handling a row costs, in page fetches. PostgreSQL's default for the same ratio.
const ROW_WEIGHT: f64 = 0.01;
/// A join needs a page for each input and one for its output.
const MIN_MEMORY_PAGES: f64 = 3.0;
/// Besides the read of its input, an external sort writes runs, reads them back, and writes them merged.
const SORT_PASSES: f64 = 3.0;

pub struct SystemR(pub Settings);

impl SystemR {
    fn cost(&self, fetches: f64, rows: f64) -> f64 {
        fetches * self.0.io_weight + rows * ROW_WEIGHT * self.0.cpu_weight
    }

    /// M: the pages of memory that an operator may use.
    fn memory(&self) -> f64 {
        (self.0.work_mem / PAGE_BYTES).max(MIN_MEMORY_PAGES)
    }
}

impl CostModel for SystemR {
    fn settings(&self) -> &Settings {
        &self.0
    }

    fn seq_scan(&self, scan: &Scan) -> Cost {
        Cost::new(0.0, self.cost(scan.pages, scan.table_rows / self.speedup(scan.workers)))
    }

    fn index_scan(&self, scan: &Scan, index: &IndexUse, method: IndexMethod) -> Cost {
        let clustered = index.fetched / scan.table_rows.max(1.0) * scan.pages;
        let mut heap = index.fetched + index.correlation.powi(2) * (clustered - index.fetched);
        if method == IndexMethod::IndexOnly {
            heap *= 1.0 - scan.all_visible;
        }
        // One scan reads its fraction of the index; a look-up that is repeated pays for the way down.
        let leaves = index.entries / index.index_rows.max(1.0) * index.pages;
        let own = if index.loops > 1.0 { leaves.max(index.height * index.descents) } else { leaves };
        let own = index.quoted.map_or(self.cost(own, 0.0), |quoted| quoted.total * self.0.io_weight);
        let rows = self.cost(heap, index.fetched / self.speedup(scan.workers));
        match method {
            IndexMethod::Bitmap => Cost::new(own + self.cost(0.0, index.entries), rows),
            _ => Cost::new(0.0, own + rows),
        }
    }

    fn sort(&self, input: &Stream, _keys: f64) -> Cost {
        let fetches = if input.pages() > self.memory() { SORT_PASSES * input.pages() } else { 0.0 };
        Cost::new(input.cost.total + self.cost(fetches, input.rows * input.rows.max(2.0).log2()), 0.0)
    }

    fn deduplicate(&self, input: &Stream, _groups: f64) -> Cost {
        self.sort(input, 1.0)
    }

    fn nested_loop(&self, join: &Join, rescan: Rescan, fraction: f64) -> Cost {
        let (outer, inner) = (&join.outer, &join.inner);
        let inner_total = match rescan {
            Rescan::Repeat => outer.rows * inner.cost.part(fraction),
            // The block nested loop: one pass over the inner input per memory-load of the outer.
            Rescan::Materialize if inner.pages() > self.memory() => {
                (outer.pages() / (self.memory() - 2.0)).ceil() * inner.cost.total
            }
            Rescan::Materialize => inner.cost.total,
            // System R has no such cache, so it gets no credit for one.
            Rescan::Memoize { .. } => outer.rows * (inner.cost.total + self.cost(0.0, 1.0)),
        };
        let rows = self.cost(0.0, outer.rows * inner.rows * fraction);
        outer.cost + Cost { startup: inner.cost.startup, total: inner.cost.startup.max(inner_total + rows) }
    }

    fn hash_join(&self, join: &Join, _builders: f64) -> Cost {
        let (outer, inner) = (&join.outer, &join.inner);
        // Partitioning writes both inputs and reads them again.
        let passes = if inner.pages() > self.memory() { 2.0 } else { 0.0 };
        // A row that is hashed is handled twice: stored, then looked at.
        let build = inner.cost.total + self.cost(passes * inner.pages(), 2.0 * inner.rows);
        outer.cost + Cost::new(build, self.cost(passes * outer.pages(), outer.rows + join.pairs))
    }

    fn merge_join(&self, join: &Join, _merge: &Merge) -> Cost {
        join.outer.cost
            + join.inner.cost
            + Cost::new(0.0, self.cost(0.0, join.outer.rows + join.inner.rows + join.pairs))
    }
}
