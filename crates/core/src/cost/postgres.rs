//! The `postgres` model: pages and rows costed by the server's own cost settings.
//!
//! A scan of 10,000 rows in 45 pages with one filter costs 45 * 1 + 10,000 * (0.01 + 0.0025) = 170.

use super::{Cost, CostModel, IndexMethod, IndexUse, Join, Merge, PAGE_BYTES, Rescan, Scan, Settings, Stream};
use super::{memo_bytes, miss_fraction, pages_touched};

/// The fraction of its first column's correlation that the server gives an index of several.
pub const COMPOUND_CORRELATION: f64 = 0.75;
/// The operators that the server charges for each index page on the way down.
const OPERATORS_PER_INDEX_PAGE: f64 = 50.0;
/// What it charges for putting a row into a bitmap.
const OPERATORS_PER_BITMAP_ROW: f64 = 0.1;
/// What it charges for one comparison in a sort.
const OPERATORS_PER_COMPARISON: f64 = 2.0;
/// The buffer that each run of an external sort needs while it is merged.
const PAGES_PER_RUN: f64 = 34.0;
/// The fewest runs that the server merges at once.
const MIN_FAN_IN: f64 = 6.0;
/// The most.
const MAX_FAN_IN: f64 = 500.0;
/// The part of an external sort's page accesses that it takes to be random.
const RANDOM_IN_SORT: f64 = 0.25;
/// The part of a hash bucket's entries whose keys it expects to be compared.
const COMPARED_IN_BUCKET: f64 = 0.5;

pub struct Postgres(Settings);

impl Postgres {
    pub fn new(settings: Settings) -> Postgres {
        let (io, cpu) = (settings.io_weight, settings.cpu_weight);
        Postgres(Settings {
            seq_page: settings.seq_page * io,
            random_page: settings.random_page * io,
            cpu_tuple: settings.cpu_tuple * cpu,
            cpu_index_tuple: settings.cpu_index_tuple * cpu,
            cpu_operator: settings.cpu_operator * cpu,
            ..settings
        })
    }

    fn per_row(&self, operators: f64) -> f64 {
        self.0.cpu_tuple + operators * self.0.cpu_operator
    }

    /// Page reads for `rows` fetches at random places, after Mackert and Lohman: a page may be evicted and read again.
    fn page_reads(&self, rows: f64, pages: f64) -> f64 {
        let pages = pages.max(1.0);
        let cached = (self.0.cache_pages * pages / self.0.query_pages.max(pages)).max(1.0);
        let until_full = 2.0 * pages * cached / (2.0 * pages - cached);
        if pages <= cached || rows <= until_full {
            pages_touched(rows, pages).ceil()
        } else {
            (cached + (rows - until_full) * (pages - cached) / pages).ceil()
        }
    }

    /// The index's own part of a scan.
    fn index_part(&self, index: &IndexUse) -> Cost {
        if let Some(quoted) = index.quoted {
            return quoted;
        }
        let descent = (index.index_rows.max(1.0).log2().ceil() + OPERATORS_PER_INDEX_PAGE * (index.height + 1.0))
            * self.0.cpu_operator;
        let leaves = (index.entries * index.pages / index.index_rows.max(1.0)).ceil().max(index.descents);
        let repeated = index.loops * index.descents > 1.0;
        let reads = if repeated { self.page_reads(leaves * index.loops, index.pages) / index.loops } else { leaves };
        let entries = index.entries * (self.0.cpu_index_tuple + index.conditions * self.0.cpu_operator);
        Cost::new(descent, descent * (index.descents - 1.0) + reads * self.0.random_page + entries)
    }

    /// The cost of an index scan's heap pages, if they were in the index's order and if they were in none.
    pub(super) fn heap_io(&self, scan: &Scan, index: &IndexUse, visited: f64) -> (f64, f64) {
        let random = |fetches: f64| {
            (self.page_reads(fetches * index.loops, scan.pages) * visited).ceil() * self.0.random_page / index.loops
        };
        let in_order = (index.fetched / scan.table_rows.max(1.0) * scan.pages).ceil();
        let best = match (in_order * visited).ceil() {
            _ if index.loops > 1.0 => random(in_order),
            0.0 => 0.0,
            pages => self.0.random_page + (pages - 1.0) * self.0.seq_page,
        };
        (best, random(index.fetched))
    }

    /// Writing or reading a stream that does not fit in memory.
    fn spill(&self, stream: &Stream, memory: f64) -> f64 {
        if stream.bytes() > memory { stream.pages() * self.0.seq_page } else { 0.0 }
    }
}

impl CostModel for Postgres {
    fn settings(&self) -> &Settings {
        &self.0
    }

    fn seq_scan(&self, scan: &Scan) -> Cost {
        Cost::new(
            0.0,
            scan.pages * self.0.seq_page + scan.table_rows * self.per_row(scan.operators) / self.speedup(scan.workers),
        )
    }

    fn index_scan(&self, scan: &Scan, index: &IndexUse, method: IndexMethod) -> Cost {
        let own = self.index_part(index);
        let rows = |operators: f64| index.fetched * self.per_row(operators) / self.speedup(scan.workers);
        if method == IndexMethod::Bitmap {
            let pages = self.page_reads(index.fetched * index.loops, scan.pages) / index.loops;
            // The more of the table is read, the nearer each page is to the one before.
            let density = if pages >= 2.0 { (pages / scan.pages.max(pages)).sqrt() } else { 0.0 };
            let io = pages * (self.0.random_page - (self.0.random_page - self.0.seq_page) * density);
            return Cost::new(
                own.total + OPERATORS_PER_BITMAP_ROW * self.0.cpu_operator * scan.rows,
                io + rows(scan.operators + index.conditions),
            );
        }
        let visited = if method == IndexMethod::IndexOnly { 1.0 - scan.all_visible } else { 1.0 };
        let (best, worst) = self.heap_io(scan, index, visited);
        // Further key columns disturb the first one's order.
        let correlation = index.correlation * if index.compound { COMPOUND_CORRELATION } else { 1.0 };
        own + Cost::new(0.0, worst + correlation.powi(2) * (best - worst) + rows(scan.operators))
    }

    fn sort(&self, input: &Stream, _keys: f64) -> Cost {
        let rows = input.rows.max(2.0);
        let mut work = OPERATORS_PER_COMPARISON * self.0.cpu_operator * rows * rows.log2();
        if input.bytes() > self.0.work_mem {
            let fan_in = (self.0.work_mem / (PAGES_PER_RUN * PAGE_BYTES)).clamp(MIN_FAN_IN, MAX_FAN_IN);
            let passes = (input.bytes() / self.0.work_mem).log(fan_in).ceil().max(1.0);
            let page = (1.0 - RANDOM_IN_SORT) * self.0.seq_page + RANDOM_IN_SORT * self.0.random_page;
            // Each pass writes every page and reads it.
            work += 2.0 * input.pages() * passes * page;
        }
        Cost::new(input.cost.total + work, self.0.cpu_operator * rows)
    }

    fn deduplicate(&self, input: &Stream, groups: f64) -> Cost {
        Cost::new(input.cost.total + self.0.cpu_operator * input.rows, self.0.cpu_tuple * groups)
    }

    fn nested_loop(&self, join: &Join, rescan: Rescan, fraction: f64) -> Cost {
        let (inner, calls) = (&join.inner, join.outer.rows.max(1.0));
        let replay = self.0.cpu_operator * inner.rows;
        let inner_total = match rescan {
            Rescan::Repeat => calls * inner.cost.part(fraction),
            Rescan::Materialize => {
                inner.cost.total + replay + calls * fraction * (replay + self.spill(inner, self.0.work_mem))
            }
            Rescan::Memoize { keys, miss, rows, .. } => {
                let missed = miss_fraction(calls, keys, memo_bytes(keys, rows, inner.width), self.0.hash_mem);
                keys * miss.total
                    + (calls * missed - keys).max(0.0) * inner.cost.total
                    + calls * (self.per_row(1.0) + replay)
            }
        };
        let pairs = calls * inner.rows * fraction;
        let startup = join.outer.cost.startup + inner.cost.startup;
        Cost { startup, total: startup.max(join.outer.cost.total + inner_total + pairs * self.per_row(join.operators)) }
    }

    fn hash_join(&self, join: &Join, _builders: f64) -> Cost {
        let hashing = join.keys * self.0.cpu_operator;
        let spill = self.spill(&join.inner, self.0.hash_mem);
        let outer_spill = if spill > 0.0 { 2.0 * join.outer.pages() * self.0.seq_page } else { 0.0 };
        let build = join.inner.cost.total + join.inner.rows * (hashing + self.0.cpu_tuple) + spill;
        let probe = hashing * (join.outer.rows + COMPARED_IN_BUCKET * join.pairs.max(join.outer.rows));
        join.outer.cost + Cost::new(build, probe + spill + outer_spill + join.pairs * self.per_row(join.operators))
    }

    fn merge_join(&self, join: &Join, merge: &Merge) -> Cost {
        let inner_steps = (join.inner.rows * merge.inner_fraction).max(join.pairs);
        let steps = (join.outer.rows * merge.outer_fraction + inner_steps) * join.keys
            + if merge.buffered { inner_steps } else { 0.0 };
        let inputs = join.outer.cost.run() * merge.outer_fraction + join.inner.cost.run() * merge.inner_fraction;
        let own = steps * self.0.cpu_operator + join.pairs * self.per_row(join.operators);
        Cost::new(join.outer.cost.startup + join.inner.cost.startup, inputs + own)
    }
}
