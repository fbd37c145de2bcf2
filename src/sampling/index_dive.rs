//! Counts a selective filter's rows in an index, where the sample has too few of them or is too old to have any.

use super::index_reader::{IndexReader, RowTest, is_testable, spread};
use super::table_index::{KeyTest, TableIndex};
use super::{Budget, SampledTable};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Clause, Root};
use crate::pg::sandbox;
use cardinal_core::Verdict;
use pgrx::pg_sys::{self, Datum};

/// Entries that are counted at most, in about half a millisecond. The query itself would take far longer on as many.
pub(super) const MAX_ENTRIES: usize = 20_000;

/// Rows that are fetched to see how many are alive and pass the other filters.
const CHECKED_ROWS: usize = 32;

/// A way to find a table's filtered rows through one index.
pub struct IndexDive {
    index: TableIndex,
    tests: Vec<(KeyTest, Datum)>,
    /// The filters that the index answers, and the others that can be tested on a row.
    pub answered: Vec<Clause>,
    others: Vec<Node>,
    /// Those that are neither.
    pub untested: Vec<Clause>,
}

/// What a dive found.
#[derive(Clone, Copy)]
pub struct DiveCount {
    pub entries: usize,
    /// Whether counting stopped before the end.
    pub is_cut: bool,
    pub fetched: usize,
    pub passed: usize,
}

/// A query that stops after a few rows does not pay for the rest, so neither may we.
fn entries_to_count(root: Root) -> usize {
    const ENTRIES_PER_WANTED_ROW: f64 = 20.0;
    const MIN_ENTRIES: f64 = 500.0;
    // From 1 on, the field is a number of rows.
    if root.tuple_fraction < 1.0 {
        return MAX_ENTRIES;
    }
    ((ENTRIES_PER_WANTED_ROW * root.tuple_fraction).max(MIN_ENTRIES) as usize).min(MAX_ENTRIES)
}

impl IndexDive {
    /// The dive that fixes the most key columns, if any index narrows the rows down.
    pub fn choose(table: &SampledTable, filters: &[Clause]) -> Option<IndexDive> {
        let indexes =
            table.can_read_rows().then(|| TableIndex::all_of(table.root, table.rel)).filter(|all| !all.is_empty())?;
        let folded: Vec<(Clause, Node)> =
            sandbox::run(|| filters.iter().map(|&filter| (filter, filter.expression().folded(table.root))).collect())?;
        let dives = indexes.into_iter().map(|index| IndexDive::through(index, &folded));
        let mut best = dives.max_by_key(IndexDive::strength).filter(|dive| dive.strength() > 0)?;
        // What a GIN index finds need not pass.
        for &(clause, filter) in
            folded.iter().filter(|(clause, _)| !best.answered.contains(clause) || !best.index.is_btree())
        {
            if is_testable(table.rel, filter) { best.others.push(filter) } else { best.untested.push(clause) }
        }
        Some(best)
    }

    fn through(index: TableIndex, filters: &[(Clause, Node)]) -> IndexDive {
        let mut answered = index.implied(&filters.iter().map(|filter| filter.0).collect::<Vec<_>>());
        let mut tests = Vec::new();
        for place in 0..index.key_count() {
            let mut is_fixed = false;
            for &(clause, filter) in filters {
                let Some((test, value)) = filter.comparison().and_then(|it| index.comparison(place, it)) else {
                    continue;
                };
                let Some(value) = value.without_relabel().downcast::<pg_sys::Const>().filter(|it| !it.constisnull)
                else {
                    continue;
                };
                answered.extend((!answered.contains(&clause)).then_some(clause));
                tests.push((test, value.constvalue));
                is_fixed |= test.is_equality;
            }
            if index.is_btree() && !is_fixed {
                break;
            }
        }
        IndexDive { index, tests, answered, others: Vec::new(), untested: Vec::new() }
    }

    pub fn is_by_btree(&self) -> bool {
        self.index.is_btree()
    }

    /// An equality narrows more than both bounds of a range.
    fn strength(&self) -> usize {
        if self.tests.is_empty() && !self.index.is_btree() {
            return 0;
        }
        self.answered.len() + 2 * self.tests.iter().filter(|(test, _)| test.is_equality).count()
    }

    /// Counts the entries, and shows up to `rows` of the rows that pass to `visit`. To be called in the sandbox.
    pub(super) fn read(
        &self,
        table: &SampledTable,
        rows: usize,
        budget: Budget,
        mut visit: impl FnMut(&dyn Fn(Ptr<pg_sys::Var>) -> Option<Datum>),
    ) -> Option<DiveCount> {
        let tests: Vec<KeyTest> = self.tests.iter().map(|test| test.0).collect();
        let mut reader = IndexReader::open(&self.index, &tests);
        let most = entries_to_count(table.root);
        // SAFETY: each value is the constant that its test's operator was called with.
        let places = unsafe { reader.search(self.tests.iter().map(|test| test.1), most) }?;
        let mut others = RowTest::new(&self.others, budget);
        let mut counted = DiveCount {
            entries: places.len(),
            is_cut: places.len() == most,
            fetched: rows.min(places.len()),
            passed: 0,
        };
        for place in spread(&places, rows) {
            if !reader.fetch(place) {
                continue;
            }
            // SAFETY: the filters read this table's columns, and the reader is on one of its rows.
            match others.as_mut().map_or(Verdict::Passes, |others| unsafe { others.test(|var| reader.column(var)) }) {
                Verdict::Unknown => return None,
                Verdict::Fails => {}
                Verdict::Passes => {
                    counted.passed += 1;
                    visit(&|var| reader.column(var));
                }
            }
        }
        Some(counted)
    }

    pub fn count(&self, table: &SampledTable, budget: Budget) -> Option<DiveCount> {
        sandbox::run(|| self.read(table, CHECKED_ROWS, budget, |_| {}))?
    }
}

impl DiveCount {
    /// The rows that pass. If no fetched row did, a part of one might have.
    pub fn rows(&self) -> f64 {
        let passed = if self.passed == 0 && self.fetched < self.entries { 0.5 } else { self.passed as f64 };
        self.entries as f64 * passed / self.fetched.max(1) as f64
    }

    /// How many times too low that may be.
    pub fn spread(&self) -> f64 {
        if self.fetched == self.entries || self.passed == self.fetched {
            1.0
        } else {
            1.0 + 2.0 / (self.passed as f64 + 0.5).sqrt()
        }
    }
}
