//! The `calibrated` model: the time that PostgreSQL's executor takes, step by step.
//!
//! Each operator is a sum of counts times [`Constants`], so the constants can be fitted to measured times by least
//! squares. A hash join of 1,000 inner and 50,000 outer rows with one match each is 1,000 builds, 50,000 probes,
//! 50,000 matches and 50,000 rows passed on.

use super::{Constants, HASH_ENTRY_BYTES, memo_bytes, miss_fraction, pages_touched};
use super::{
    Cost, CostModel, IndexMethod, IndexUse, Join, Merge, PAGE_BYTES, Rescan, Scan, Settings, Stream, UpperStep,
};
use crate::TINY;

/// At this rate a sequential scan costs about what the server would say, so its thresholds for parallel plans and
/// JIT, and its costs for what it adds on top, keep their meaning.
pub const NANOSECONDS_PER_UNIT: f64 = 3500.0;

/// Random accesses within this many bytes hit a core's own cache.
const NEAR_CACHE_BYTES: f64 = 1048576.0;

/// Within this many they hit the cache that the cores share, as far as one process can count on it.
const FAR_CACHE_BYTES: f64 = 6.0 * 1048576.0;

/// The fraction of the way to an estimate's pessimistic value: roughly the chance that things turn out that badly.
const CAUTION: f64 = 0.15;
/// Cache misses in the last few steps of a search, which land in a leaf.
const MISSES_PER_DESCENT: f64 = 8.0;
/// A row on another page is cold, and so are that page's header and its buffer's.
const MISSES_PER_PAGE: f64 = 3.0;
/// A look-up in Memoize's cache reaches an entry, and then its rows.
const MISSES_PER_MEMO_LOOKUP: f64 = 2.0;
/// A sort reads its rows in order when it loads them, and at random only when it returns them.
const MISSES_PER_SORTED_ROW: f64 = 0.5;
/// An index condition after the first is run on about half the entries.
const FURTHER_CONDITION: f64 = 0.5;
/// What an access method's own cost is worth when every page is buffered.
const QUOTE_BUFFERED: f64 = 0.3;
/// What it gains when no page is.
const QUOTE_UNBUFFERED: f64 = 0.7;
/// The server reads a table larger than this part of its buffers through a small ring, and keeps none of it.
const RING_THRESHOLD: f64 = 0.25;
/// A hash join's entry has a header of its own, and a bucket points to it.
const HASH_JOIN_ENTRY_BYTES: f64 = 20.0;
/// Batches are a power of two in number, so the one that stays in memory fills this much of it on average.
const BATCH_FILL: f64 = 0.75;
/// Processes that share a hash table wait for each other, which makes its start this many times as long.
const SHARED_START: f64 = 100.0;
/// They also reach its entries by a longer way.
const SHARED_ACCESS: f64 = 1.3;
/// A sort's entry for a row: a pointer, and the first key.
const SORT_ENTRY_BYTES: f64 = 24.0;
/// The constants are those of sorting bare values. Comparing and spilling whole rows takes this many times as long.
const ROW_SORT: f64 = 2.5;
/// A sort keeps only the rows that a `LIMIT` wants once it has seen this many times as many.
const BOUNDED_SORT: f64 = 2.0;
/// A new group takes this many times as long as a row for a hash join: it is allocated, and the table grows as it fills.
const GROUP_BUILD: f64 = 3.0;
/// A grouping's spilled row takes this many times as long as a hash join's, whose files are simpler.
const GROUP_SPILL: f64 = 3.0;
/// A window reads each buffered row as the current one, for its frame, and to find its peers.
const WINDOW_READS: f64 = 3.0;
/// What [`Constants::word`] copies.
const WORD_BYTES: f64 = 8.0;

pub struct Calibrated {
    settings: Settings,
    /// The constants in cost units, with the weights applied.
    unit: Constants,
    /// The fractions of the query's pages that are beyond the server's buffers, and beyond every cache.
    unbuffered: f64,
    uncached: f64,
}

/// The base-2 logarithm to within 0.09, read off the number's bits.
#[inline]
fn rough_log2(value: f64) -> f64 {
    value.max(2.0).to_bits() as f64 / (1_u64 << 52) as f64 - 1023.0
}

impl Calibrated {
    pub fn new(settings: Settings, constants: &Constants) -> Calibrated {
        let cpu = settings.cpu_weight / NANOSECONDS_PER_UNIT;
        let io = settings.io_weight / NANOSECONDS_PER_UNIT;
        let mut values = constants.values().into_iter();
        let unit = Constants {
            scan_page: constants.scan_page * io,
            cached_read: constants.cached_read * io,
            seq_read: constants.seq_read * io,
            random_read: constants.random_read * io,
            heap_page: constants.heap_page * io,
            bitmap_page: constants.bitmap_page * io,
            spill_row: constants.spill_row * io,
            ..Constants::from_names(|_| values.next().unwrap_or_default() * cpu)
        };
        let beyond = |capacity: f64| (1.0 - capacity / settings.query_pages.max(1.0)).max(0.0);
        Calibrated {
            settings,
            unit,
            unbuffered: beyond(settings.buffer_pages),
            uncached: beyond(settings.cache_pages.max(settings.buffer_pages)),
        }
    }

    /// What a random access within `bytes` costs on average beyond one that hits the core's cache.
    #[inline]
    fn cold(&self, bytes: f64) -> f64 {
        let inverse = 1.0 / bytes.max(1.0);
        (1.0 - NEAR_CACHE_BYTES * inverse).max(0.0) * self.unit.cache_miss
            + (1.0 - FAR_CACHE_BYTES * inverse).max(0.0) * self.unit.memory_miss
    }

    /// Bringing pages into the buffers for `visits` visits among `pages` pages, at `disk` for each that is in no cache.
    #[inline]
    fn reads(&self, visits: f64, pages: f64, disk: f64) -> f64 {
        if self.unbuffered == 0.0 {
            return 0.0;
        }
        // A page that was read stays for later visits while those in use fit.
        let distinct = pages_touched(visits, pages);
        let loads = |capacity: f64| distinct + (visits - distinct) * (1.0 - capacity / distinct.max(1.0)).max(0.0);
        self.unbuffered * loads(self.settings.buffer_pages) * self.unit.cached_read
            + self.uncached * loads(self.settings.cache_pages) * disk
    }

    /// Unpacking and filtering `visited` rows, and passing on those that are left.
    #[inline]
    fn filter(&self, scan: &Scan, visited: f64, columns: f64) -> f64 {
        visited * (columns * self.unit.column + scan.operators_run * self.unit.operator)
            + scan.rows * self.unit.scan_output
    }

    #[inline]
    fn copy(&self, width: f64) -> f64 {
        self.unit.word * width / WORD_BYTES
    }

    #[inline]
    fn output(&self, join: &Join, pairs: f64) -> f64 {
        pairs * join.operators * self.unit.operator + join.rows * self.unit.join_output
    }

    /// The index's own part of a scan.
    #[inline]
    fn index_part(&self, index: &IndexUse) -> Cost {
        let unit = &self.unit;
        if let Some(quoted) = index.quoted {
            return quoted;
        }
        let leaves = index.descents + index.entries * index.pages / index.index_rows.max(1.0);
        // The leaf is cold unless the previous search was near it.
        let cold = if index.ascending { 0.0 } else { MISSES_PER_DESCENT * self.cold(index.pages * PAGE_BYTES) };
        let descent = unit.index_descent + rough_log2(index.index_rows) * unit.index_compare + cold;
        // A scan in key order never comes back to a leaf.
        let visits = if index.ascending { (leaves * index.loops).min(index.pages) } else { leaves * index.loops };
        let reads = self.reads(visits, index.pages, unit.random_read) / index.loops;
        let entries =
            index.entries * (unit.index_entry + FURTHER_CONDITION * (index.conditions - 1.0).max(0.0) * unit.operator);
        Cost::new(descent, descent * (index.descents - 1.0) + entries + reads)
    }
}

impl CostModel for Calibrated {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn speedup(&self, workers: u16) -> f64 {
        self.settings.participants(workers).min(self.settings.cores)
    }

    fn quote_scale(&self) -> f64 {
        QUOTE_BUFFERED + QUOTE_UNBUFFERED * self.unbuffered
    }

    fn caution(&self) -> f64 {
        CAUTION
    }

    fn seq_scan(&self, scan: &Scan) -> Cost {
        let unit = &self.unit;

        let copied = if scan.pages > self.settings.buffer_pages * RING_THRESHOLD { 1.0 } else { self.unbuffered };
        let cpu = scan.pages * (unit.scan_page + copied * unit.cached_read)
            + scan.table_rows * unit.scan_row
            + self.filter(scan, scan.table_rows, scan.columns);
        Cost::new(0.0, cpu / self.speedup(scan.workers) + scan.pages * self.uncached * unit.seq_read)
    }

    fn index_scan(&self, scan: &Scan, index: &IndexUse, method: IndexMethod) -> Cost {
        let unit = &self.unit;
        let own = self.index_part(index);
        let clustered = scan.pages / scan.table_rows.max(1.0);
        let scatter = index.scatter.unwrap_or(1.0 - index.correlation.powi(2)).max(clustered).min(1.0);
        // Ascending keys in a clustered table find their first row near the last one's.
        let apart = (index.fetched.max(1.0) * clustered).max(scan.pages / index.loops).min(1.0);
        let jumps = if index.ascending { 1.0 - index.correlation.powi(2) * (1.0 - apart) } else { 1.0 };
        let first = index.fetched.min(index.descents) * jumps;
        let moves = first + (index.fetched - index.descents).max(0.0) * scatter;
        let cold = MISSES_PER_PAGE * self.cold(scan.pages * PAGE_BYTES);
        let disk = unit.random_read
            + index.correlation.powi(2) * (1.0 - first / moves.max(TINY)) * (unit.seq_read - unit.random_read);
        let speedup = self.speedup(scan.workers);
        if method == IndexMethod::Bitmap {
            let pages = pages_touched(moves, scan.pages);
            let density = (pages / scan.pages.max(1.0)).sqrt();
            let reads =
                self.reads(pages * index.loops, scan.pages, disk + density * (unit.seq_read - disk)) / index.loops;
            // Half of a row's time goes into building the bitmap, and half into reading it.
            let per_phase = 0.5 * index.fetched * unit.bitmap_row;
            let heap = pages * (unit.bitmap_page + cold) + per_phase;
            let build = own.total + unit.bitmap_start + per_phase;
            return Cost::new(build, (heap + self.filter(scan, index.fetched, scan.columns)) / speedup + reads);
        }
        let (visited, rows) = match method {
            IndexMethod::IndexOnly => {
                (1.0 - scan.all_visible, index.fetched * unit.index_only_row + self.filter(scan, index.fetched, 1.0))
            }
            _ => (1.0, self.filter(scan, index.fetched, scan.columns)),
        };
        let heap = visited * (index.fetched * unit.heap_fetch + moves * (unit.heap_page + cold));
        let reads = self.reads(visited * moves * index.loops, scan.pages, disk) / index.loops;
        Cost::new(own.startup, (own.run() + heap + rows) / speedup + reads)
    }

    fn sort(&self, input: &Stream, keys: f64) -> Cost {
        let unit = &self.unit;
        let whole_rows = if input.width > WORD_BYTES { ROW_SORT } else { 1.0 };
        let spill = if input.bytes() + SORT_ENTRY_BYTES * input.rows > self.settings.work_mem {
            whole_rows * unit.spill_row + self.copy(input.width)
        } else {
            0.0
        };
        // Only the first key is kept at hand; a tie on it has both rows unpacked.
        let compare = whole_rows * unit.sort_compare + if keys > 1.0 { unit.operator } else { 0.0 };
        let per_row = unit.sort_row
            + 2.0 * self.copy(input.width)
            + MISSES_PER_SORTED_ROW * self.cold(input.bytes())
            + rough_log2(input.rows) * compare
            + spill;
        Cost::new(input.cost.total + unit.hash_start + input.rows * per_row, input.rows * unit.replay_row)
    }

    fn deduplicate(&self, input: &Stream, groups: f64) -> Cost {
        let unit = &self.unit;
        let lookups = input.rows * (unit.memo_lookup + self.cold(groups * HASH_ENTRY_BYTES));
        Cost::new(input.cost.total + unit.hash_start + lookups + groups * unit.hash_build, groups * unit.replay_row)
    }

    fn upper_step(&self, step: UpperStep, input: &Stream) -> Option<Cost> {
        let (unit, rows) = (&self.unit, input.rows);
        let alone = Stream { cost: Cost::default(), ..*input };
        // Both rows are unpacked for each key that is compared.
        let neighbours = |keys: f64| keys * 2.0 * unit.operator;
        Some(match step {
            // Most rows are compared with the worst one kept, and dropped.
            UpperStep::Sort { keys, operators, kept: Some(kept) } if rows > BOUNDED_SORT * kept => {
                let passing = rows * (unit.sort_row + self.copy(input.width) + operators * unit.operator);
                let step = UpperStep::Sort { keys, operators, kept: None };
                let entering = kept * (1.0 + (rows / kept).ln());
                Cost::new(passing, 0.0) + self.upper_step(step, &Stream { rows: entering.min(rows), ..alone })?
            }
            UpperStep::Sort { keys, operators, .. } => {
                self.sort(&alone, keys) + Cost::new(rows * rough_log2(rows) * operators * unit.operator, 0.0)
            }
            UpperStep::HashGroups { keys, groups, state_bytes } => {
                let bytes = groups * (HASH_ENTRY_BYTES + input.width + state_bytes);
                let spilled = (1.0 - self.settings.hash_mem / bytes.max(1.0)).max(0.0);
                let lookup = unit.hash_probe + neighbours(keys) + self.cold(bytes.min(self.settings.hash_mem));
                let spill = spilled * (GROUP_SPILL * unit.spill_row + 2.0 * self.copy(input.width) + lookup);
                let new_group = GROUP_BUILD * unit.hash_build + self.copy(input.width);
                Cost::new(unit.hash_start + rows * (lookup + spill) + groups * new_group, groups * unit.memo_row)
            }
            UpperStep::SortedGroups { keys } => Cost::new(0.0, rows * (unit.operator + neighbours(keys))),
            UpperStep::Window { keys } => {
                let buffering = unit.store_row + self.copy(input.width) + WINDOW_READS * unit.replay_row;
                Cost::new(0.0, rows * (buffering + neighbours(keys)))
            }
        })
    }

    fn nested_loop(&self, join: &Join, rescan: Rescan, fraction: f64) -> Cost {
        let unit = &self.unit;
        let (inner, calls) = (&join.inner, join.outer.rows.max(1.0));
        let pairs = calls * inner.rows * fraction;
        let store = unit.store_row + self.copy(inner.width);
        let inner_total = match rescan {
            Rescan::Repeat => calls * inner.cost.part(fraction),
            Rescan::Materialize => {
                // Rows that are replayed are read again but not written again.
                let spill = if inner.bytes() > self.settings.work_mem { 0.5 * unit.spill_row } else { 0.0 };
                inner.cost.total + inner.rows * store + pairs * (unit.replay_row + spill)
            }
            Rescan::Memoize { keys, miss, rows, grouped } => {
                let bytes = memo_bytes(keys, rows, inner.width) / if grouped { keys } else { 1.0 };
                let again = (calls * miss_fraction(calls, keys, bytes, self.settings.hash_mem) - keys).max(0.0);
                let lookups = calls * (unit.memo_lookup + MISSES_PER_MEMO_LOOKUP * self.cold(bytes));
                let fills = keys * (miss.total + unit.memo_miss) + rows * store;
                // A key that comes back has another one evicted too.
                let refills = again * (inner.cost.total + 2.0 * unit.memo_miss + inner.rows * store);
                unit.hash_start + lookups + fills + refills + pairs * unit.memo_row
            }
        };
        let startup = join.outer.cost.startup + inner.cost.startup;
        Cost {
            startup,
            total: startup
                .max(join.outer.cost.total + calls * unit.loop_outer + inner_total + self.output(join, pairs)),
        }
    }

    fn hash_join(&self, join: &Join, builders: f64) -> Cost {
        let unit = &self.unit;
        let (outer, inner) = (&join.outer, &join.inner);

        let bytes = builders * (inner.bytes() + HASH_JOIN_ENTRY_BYTES * inner.rows);
        let memory = builders * self.settings.hash_mem;
        let spilled = if bytes > memory { 1.0 - BATCH_FILL * memory / bytes } else { 0.0 };
        let cold = self.cold(bytes.min(memory));
        let keys = (join.keys - 1.0) * unit.operator;
        let spill = |stream: &Stream| spilled * (unit.spill_row + self.copy(stream.width));

        let (start, shared) = if builders > 1.0 { (SHARED_START, SHARED_ACCESS) } else { (1.0, 1.0) };
        let build = start * unit.hash_start
            + inner.rows * (shared * unit.hash_build + keys + self.copy(inner.width) + cold + spill(inner));
        let probe = outer.rows * (shared * unit.hash_probe + keys + cold + spill(outer));
        // Each match is one step along a bucket's chain, which is as long as the key is heavy.
        let matches = join.pairs * (shared * unit.hash_match + keys + cold);
        outer.cost + Cost::new(inner.cost.total + build, probe + matches + self.output(join, join.pairs))
    }

    fn merge_join(&self, join: &Join, merge: &Merge) -> Cost {
        let unit = &self.unit;
        let (outer_rows, inner_rows) = (join.outer.rows * merge.outer_fraction, join.inner.rows * merge.inner_fraction);
        let keys = (join.keys - 1.0) * unit.operator;
        let steps = (outer_rows + inner_rows) * (unit.merge_step + keys) + join.pairs * (unit.merge_match + keys);
        let buffer = if merge.buffered { inner_rows * (unit.store_row + self.copy(join.inner.width)) } else { 0.0 };
        let replays = (join.pairs - inner_rows).max(0.0) * unit.replay_row;
        let inputs = join.outer.cost.run() * merge.outer_fraction + join.inner.cost.run() * merge.inner_fraction;
        Cost::new(
            join.outer.cost.startup + join.inner.cost.startup,
            inputs + steps + buffer + replays + self.output(join, join.pairs),
        )
    }
}
