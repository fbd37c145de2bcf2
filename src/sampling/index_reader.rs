//! Reads an index and its table while a query is planned.
//!
//! It uses the locks that the planner already holds. Rows are judged as committed now rather than by the
//! transaction's snapshot, which takes no predicate lock, waits for nobody and works on a standby.

use super::Budget;
use super::evaluator::Evaluator;
use super::table_index::{KeyTest, TableIndex};
use crate::pg::expression::{belongs_to, conjunction};
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Index, Rel};
use crate::pg::{compat, lookup, sandbox};
use cardinal_core::Verdict;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid, ffi::pg_guard_ffi_boundary};

/// Whether a filter can be tested on a row of the relation, with nothing else at hand.
pub fn is_testable(rel: Rel, filter: Node) -> bool {
    filter.pure_inputs().is_some_and(|inputs| inputs.iter().all(|&var| belongs_to(rel, var)))
}

/// Where a row is.
#[derive(Clone, Copy)]
pub struct Place {
    part: u16,
    row: ItemPointerData,
}

/// A table or a partition, and its index.
struct OpenPart {
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    rows: *mut pg_sys::IndexFetchTableData,
    slot: *mut pg_sys::TupleTableSlot,
    /// For a partition, its number of each of the parent's columns.
    columns: Option<Vec<i16>>,
}

impl OpenPart {
    /// # Safety
    /// The planner has listed the index for the table, and so has locked both and found the index valid.
    unsafe fn open(table: Oid, index: Oid, is_btree: bool, keys: i32, columns: Option<Vec<i16>>) -> OpenPart {
        // SAFETY: the caller's promise. A table with an index can fetch rows by their places.
        unsafe {
            let (table, index) =
                (pg_sys::table_open(table, pg_sys::NoLock as _), pg_sys::index_open(index, pg_sys::NoLock as _));
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            let scan = match is_btree {
                true => compat::begin_index_scan(table, index, snapshot, keys),
                false => compat::begin_bitmap_scan(index, snapshot, keys),
            };
            let begin = (*(*table).rd_tableam).index_fetch_begin.expect("the table can fetch by place");
            let (rows, slot) =
                (pg_guard_ffi_boundary(|| begin(table)), pg_sys::table_slot_create(table, std::ptr::null_mut()));
            OpenPart { table, index, scan, rows, slot, columns }
        }
    }
}

impl Drop for OpenPart {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: each is released once. After an error the rollback releases them.
            unsafe {
                pg_sys::ExecDropSingleTupleTableSlot(self.slot);
                let (end, rows) =
                    ((*(*self.table).rd_tableam).index_fetch_end.expect("the table can fetch by place"), self.rows);
                pg_guard_ffi_boundary(|| end(rows));
                pg_sys::index_endscan(self.scan);
                pg_sys::index_close(self.index, pg_sys::NoLock as _);
                pg_sys::table_close(self.table, pg_sys::NoLock as _);
            }
        }
    }
}

/// An open index and its table. It must live inside one [`sandbox::run`].
pub struct IndexReader {
    rel: Rel,
    is_btree: bool,
    parts: Vec<OpenPart>,
    /// The part that has the current row.
    current: usize,
    keys: Vec<pg_sys::ScanKeyData>,
}

impl IndexReader {
    /// `tests` must be for this index, in the order of its columns.
    pub fn open(index: &TableIndex, tests: &[KeyTest]) -> IndexReader {
        sandbox::assert_inside();
        let (root, rel, is_btree) = (index.root, index.rel, index.is_btree());
        let part = |&(leaf, index): &(Rel, Index)| {
            let (parent, table) = (root.entry(rel).relid, root.entry(leaf).relid);
            let columns = || (1..=rel.max_attr).map(|column| lookup::column_of_child(parent, column, table)).collect();
            // SAFETY: the index is from the table's list.
            unsafe { OpenPart::open(table, index.indexoid, is_btree, tests.len() as i32, (leaf != rel).then(columns)) }
        };
        let key = |test: &KeyTest| {
            let mut key = pg_sys::ScanKeyData::default();
            let KeyTest { place, strategy, value_type, collation, function, .. } = *test;
            // SAFETY: it looks the function up, and fills in the structure.
            unsafe {
                pg_sys::ScanKeyEntryInitialize(
                    &mut key,
                    0,
                    place,
                    strategy,
                    value_type,
                    collation,
                    function,
                    Datum::null(),
                )
            };
            key
        };
        IndexReader {
            rel,
            is_btree,
            parts: index.parts.iter().map(part).collect(),
            current: 0,
            keys: tests.iter().map(key).collect(),
        }
    }

    pub fn part_count(&self) -> usize {
        self.parts.len()
    }

    /// The places of up to `limit` rows that the index has for these values. `None` if it names only pages.
    ///
    /// # Safety
    /// There is a value for each test, of its operator's right type.
    pub unsafe fn search(&mut self, values: impl Iterator<Item = Datum>, limit: usize) -> Option<Vec<Place>> {
        for (key, value) in self.keys.iter_mut().zip(values) {
            key.sk_argument = value;
        }
        let mut places = Vec::new();
        for (&OpenPart { scan, .. }, part) in self.parts.iter().zip(0..) {
            pgrx::check_for_interrupts!();
            let left = limit - places.len();
            // SAFETY: the scan was begun for this use and with this many keys. Each place is copied before the next call.
            unsafe {
                pg_sys::index_rescan(scan, self.keys.as_mut_ptr(), self.keys.len() as i32, std::ptr::null_mut(), 0);
                let next =
                    || pg_sys::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref().copied();
                if self.is_btree {
                    places.extend(std::iter::from_fn(next).take(left).map(|row| Place { part, row }));
                } else {
                    places.extend(compat::read_bitmap(scan, left)?.into_iter().map(|row| Place { part, row }));
                }
            }
        }
        Some(places)
    }

    /// Makes the row at a place that `search` gave the current one. False if it is dead.
    pub fn fetch(&mut self, Place { part, mut row }: Place) -> bool {
        self.current = part.into();
        let OpenPart { table, rows, slot, .. } = self.parts[self.current];
        let mut again = false;
        // SAFETY: this is `table_index_fetch_tuple`. It bypasses the scan, which would take the row for its own
        // current entry and might mark that entry dead.
        unsafe {
            let fetch = (*(*table).rd_tableam).index_fetch_tuple.expect("the table can fetch by place");
            let snapshot = &raw mut pg_sys::SnapshotSelfData;
            pg_guard_ffi_boundary(|| fetch(rows, &mut row, snapshot, slot, &mut again, std::ptr::null_mut()))
        }
    }

    /// A column of the current row. It is valid until the next fetch, which must have succeeded.
    pub fn column(&self, var: Ptr<pg_sys::Var>) -> Option<Datum> {
        assert!(belongs_to(self.rel, var), "the column is this table's");
        let OpenPart { slot, ref columns, .. } = self.parts[self.current];
        let number = columns.as_ref().map_or(var.varattno, |columns| columns[var.varattno as usize - 1]);
        let at = (number as usize).wrapping_sub(1);
        // SAFETY: the slot holds a row of the table, and has as many columns as the table.
        unsafe {
            let description = pgrx::PgTupleDesc::from_pg_unchecked((*slot).tts_tupleDescriptor);
            let column = description.get(at);
            assert!(column.is_some_and(|it| it.atttypid == var.vartype), "the table has the column, with that type");
            if (*slot).tts_nvalid < number {
                pg_sys::slot_getsomeattrs_int(slot, number.into());
            }
            (!*(*slot).tts_isnull.add(at)).then(|| *(*slot).tts_values.add(at))
        }
    }
}

/// Up to `limit` of the places, evenly spread.
pub fn spread(places: &[Place], limit: usize) -> impl ExactSizeIterator<Item = Place> {
    let count = limit.min(places.len());
    (0..count).map(move |at| places[(2 * at + 1) * places.len() / (2 * count)])
}

/// Conditions that are tested on fetched rows.
pub struct RowTest {
    evaluator: Evaluator,
    inputs: Vec<Ptr<pg_sys::Var>>,
}

impl RowTest {
    /// `None` if there are no conditions, or one is not pure.
    pub fn new(conditions: &[Node], budget: Budget) -> Option<RowTest> {
        if conditions.is_empty() {
            return None;
        }
        let all = conjunction(conditions);
        let inputs = all.pure_inputs()?;
        Some(RowTest { evaluator: Evaluator::new(all, &inputs, budget), inputs })
    }

    /// Their verdict on a row. It is unknown once the budget is spent.
    ///
    /// # Safety
    /// `value` gives for each column a value of its type, which stays valid during the call.
    pub unsafe fn test(&mut self, value: impl Fn(Ptr<pg_sys::Var>) -> Option<Datum>) -> Verdict {
        for (at, &var) in self.inputs.iter().enumerate() {
            // SAFETY: the caller's promise.
            unsafe { self.evaluator.set(at, value(var)) };
        }
        self.evaluator.test()
    }
}
