//! Reads a B-tree and its table while a query is planned.
//!
//! It uses the locks that the planner already holds. Rows are judged as committed now rather than by the
//! transaction's snapshot, which takes no predicate lock, waits for nobody and works on a standby.

use super::Budget;
use super::evaluator::Evaluator;
use super::expression::belongs_to;
use crate::pg::descriptions::{self, is_compiled};
use crate::pg::expression::conjunction;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Index, Rel, Root};
use crate::pg::{compat, lookup, sandbox};
use cardinal_core::Verdict;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid, ffi::pg_guard_ffi_boundary};

/// A condition on one key column, without its value.
#[derive(Clone, Copy)]
pub struct KeyTest {
    place: i16,
    strategy: u16,
    value_type: Oid,
    function: Oid,
    collation: Oid,
}

impl KeyTest {
    /// `column operator value`, if the index can search for that.
    pub fn new(index: Index, place: usize, operator: Oid, collation: Oid) -> Option<KeyTest> {
        let key = index.key_column(place).filter(|key| key.collation == collation || key.collation == Oid::INVALID)?;
        if !lookup::op_in_opfamily(operator, key.family) {
            return None;
        }
        let member = descriptions::family_member(operator, key.family);
        let function = lookup::get_opcode(operator);
        // A B-tree compares keys with a page locked, where a function can be neither timed out nor cancelled.
        if member.left != key.input_type || !is_compiled(function) || !is_compiled(member.comparison) {
            return None;
        }
        Some(KeyTest {
            place: place as i16 + 1,
            strategy: member.strategy as u16,
            value_type: member.right,
            function,
            collation,
        })
    }

    pub fn is_equality(&self) -> bool {
        u32::from(self.strategy) == pg_sys::BTEqualStrategyNumber
    }
}

/// Whether an index can be read for all of its table's rows.
pub fn is_readable(index: Index) -> bool {
    index.is_btree()
        && !index.hypothetical
        && index.indpred.is_null()
        && !descriptions::is_being_rebuilt(index.indexoid)
}

/// Whether a filter can be tested on a row of the relation, with nothing else at hand.
pub fn is_testable(rel: Rel, filter: Node) -> bool {
    filter.pure_inputs().is_some_and(|inputs| inputs.iter().all(|&var| belongs_to(rel, var)))
}

/// An open index and its table. It must live inside one [`sandbox::run`].
pub struct IndexReader {
    rel: Rel,
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    keys: Vec<pg_sys::ScanKeyData>,
}

impl IndexReader {
    /// `tests` must be for this index, in the order of its columns.
    pub fn open(root: Root, rel: Rel, index: Index, tests: &[KeyTest]) -> IndexReader {
        sandbox::assert_inside();
        assert!(is_readable(index) && !root.entry(rel).inh, "the index has entries of its own");
        // SAFETY: the planner has locked the table and each index that it lists, and lists only valid ones.
        unsafe {
            let table = pg_sys::table_open(root.entry(rel).relid, pg_sys::NoLock as _);
            let index = pg_sys::index_open(index.indexoid, pg_sys::NoLock as _);
            let key = |test: &KeyTest| {
                let mut key = pg_sys::ScanKeyData::default();
                pg_sys::ScanKeyEntryInitialize(
                    &mut key,
                    0,
                    test.place,
                    test.strategy,
                    test.value_type,
                    test.collation,
                    test.function,
                    Datum::null(),
                );
                key
            };
            let scan = compat::begin_index_scan(table, index, &raw mut pg_sys::SnapshotSelfData, tests.len() as i32);
            IndexReader {
                rel,
                table,
                index,
                scan,
                slot: pg_sys::table_slot_create(table, std::ptr::null_mut()),
                keys: tests.iter().map(key).collect(),
            }
        }
    }

    /// The places of up to `limit` rows that the index has for these values.
    ///
    /// # Safety
    /// There is a value for each test, of its operator's right type.
    pub unsafe fn search(&mut self, values: impl Iterator<Item = Datum>, limit: usize) -> Vec<ItemPointerData> {
        pgrx::check_for_interrupts!();
        for (key, value) in self.keys.iter_mut().zip(values) {
            key.sk_argument = value;
        }
        // SAFETY: the scan was begun with this many keys, and each place is copied before the next call.
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, std::ptr::null_mut(), 0);
            std::iter::from_fn(|| {
                pg_sys::index_getnext_tid(self.scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref().copied()
            })
            .take(limit)
            .collect()
        }
    }

    /// Makes the row at a place that `search` gave the current one. False if it is dead.
    pub fn fetch(&mut self, mut place: ItemPointerData) -> bool {
        let IndexReader { scan, slot, .. } = *self;
        let mut again = false;
        // SAFETY: this is `table_index_fetch_tuple`. It bypasses the scan, which would take the row for its own
        // current entry and might mark that entry dead.
        unsafe {
            let fetch =
                (*(*self.table).rd_tableam).index_fetch_tuple.expect("a table with an index can fetch by place");
            pg_guard_ffi_boundary(|| {
                fetch((*scan).xs_heapfetch, &mut place, (*scan).xs_snapshot, slot, &mut again, std::ptr::null_mut())
            })
        }
    }

    /// A column of the current row. It is valid until the next fetch, which must have succeeded.
    pub fn column(&self, var: Ptr<pg_sys::Var>) -> Option<Datum> {
        assert!(belongs_to(self.rel, var), "the column is this table's");
        // SAFETY: the slot holds a row of the table, and has as many columns as the table.
        unsafe {
            let description = pgrx::PgTupleDesc::from_pg_unchecked((*self.slot).tts_tupleDescriptor);
            let column = description.get(var.varattno as usize - 1);
            assert!(column.is_some_and(|it| it.atttypid == var.vartype), "the table has the column, with that type");
            if (*self.slot).tts_nvalid < var.varattno {
                pg_sys::slot_getsomeattrs_int(self.slot, var.varattno.into());
            }
            let at = var.varattno as usize - 1;
            (!*(*self.slot).tts_isnull.add(at)).then(|| *(*self.slot).tts_values.add(at))
        }
    }
}

impl Drop for IndexReader {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: each is released once. After an error the rollback releases them.
            unsafe {
                pg_sys::ExecDropSingleTupleTableSlot(self.slot);
                pg_sys::index_endscan(self.scan);
                pg_sys::index_close(self.index, pg_sys::NoLock as _);
                pg_sys::table_close(self.table, pg_sys::NoLock as _);
            }
        }
    }
}

/// Up to `limit` of the places, evenly spread.
pub fn spread(places: &[ItemPointerData], limit: usize) -> impl ExactSizeIterator<Item = ItemPointerData> {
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
