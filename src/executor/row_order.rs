//! The order of a merge's rows: comparing two, and sorting many.

use super::input::{Input, Slot};
use pgrx::pg_sys::{self, Datum, Oid, SortSupportData, Tuplesortstate};
use std::cmp::Ordering;
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub(super) struct SortColumn {
    pub number: i16,
    pub operator: Oid,
    pub collation: Oid,
    pub nulls_first: bool,
}

pub(super) struct RowOrder {
    pub columns: Vec<SortColumn>,
    comparators: Vec<SortSupportData>,
}

impl RowOrder {
    pub fn new(columns: Vec<SortColumn>) -> RowOrder {
        let mut comparators = vec![SortSupportData::default(); columns.len()];
        for (comparator, column) in comparators.iter_mut().zip(&columns) {
            // SAFETY: these are the fields that the function reads, and the context is the query's.
            unsafe {
                (comparator.ssup_cxt, comparator.ssup_collation) = (pg_sys::CurrentMemoryContext, column.collation);
                pg_sys::PrepareSortSupportFromOrderingOp(column.operator, comparator);
            }
        }
        RowOrder { columns, comparators }
    }

    /// Each row is given as its values for the columns. An error jumps over the caller.
    pub fn compare(&mut self, a: &[Option<Datum>], b: &[Option<Datum>]) -> Ordering {
        for (at, comparator) in self.comparators.iter_mut().enumerate() {
            let (order, is_reversed) = match (a[at], b[at], comparator.comparator) {
                (Some(a), Some(b), Some(compare)) => {
                    // SAFETY: the function is for values of this column.
                    (unsafe { compare(a, b, comparator) }.cmp(&0), comparator.ssup_reverse)
                }
                (a, b, _) => (a.is_none().cmp(&b.is_none()), self.columns[at].nulls_first),
            };
            if order.is_ne() {
                return if is_reversed { order.reverse() } else { order };
            }
        }
        Ordering::Equal
    }

    /// A sort for the rows of an input.
    pub fn sort(&self, input: Input) -> Sort {
        fn each<T>(order: &RowOrder, part: fn(&SortColumn) -> T) -> Vec<T> {
            order.columns.iter().map(part).collect()
        }

        // SAFETY: each array has an entry for each column, and is only read during the call.
        Sort(unsafe {
            pg_sys::tuplesort_begin_heap(
                input.row_type(),
                self.columns.len() as i32,
                each(self, |it| it.number).as_mut_ptr(),
                each(self, |it| it.operator).as_mut_ptr(),
                each(self, |it| it.collation).as_mut_ptr(),
                each(self, |it| it.nulls_first).as_mut_ptr(),
                pg_sys::work_mem,
                null_mut(),
                pg_sys::TUPLESORT_NONE as i32,
            )
        })
    }
}

/// It has no destructor: after an error, the server closes its files.
pub(super) struct Sort(*mut Tuplesortstate);

impl Sort {
    pub fn add(&self, row: Slot) {
        // SAFETY: the sort is open, and copies the row.
        unsafe { pg_sys::tuplesort_puttupleslot(self.0, row.raw()) }
    }

    pub fn perform(&self) {
        // SAFETY: the sort is open.
        unsafe { pg_sys::tuplesort_performsort(self.0) }
    }

    /// Reads the next row into a slot for copies.
    pub fn next(&self, slot: Slot) -> Option<Slot> {
        // SAFETY: the sort is open, and raises an error if it has not been performed.
        unsafe { pg_sys::tuplesort_gettupleslot(self.0, true, false, slot.raw(), null_mut()) }.then_some(slot)
    }

    pub fn end(self) {
        // SAFETY: it is not used again.
        unsafe { pg_sys::tuplesort_end(self.0) }
    }
}
