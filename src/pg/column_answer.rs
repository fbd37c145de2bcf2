//! Our answer when the server's estimators ask for a column's statistics.

use super::nodes::Ptr;
use super::optimizer::Rel;
use pgrx::pg_sys;
use std::ptr::null_mut;

/// All that we tell the server about a column.
#[derive(Clone, Copy)]
pub struct ColumnAnswer {
    pub distinct: f64,
    pub null_fraction: f64,
    /// The relation that the column is to count as part of, if not its own.
    pub stand_in: Option<Rel>,
}

impl ColumnAnswer {
    /// Answers with a row of `pg_statistic` that has no arrays, and so shows no value.
    pub fn write_to(self, data: &mut pg_sys::VariableStatData) {
        /// The row goes with the planner's memory.
        unsafe extern "C-unwind" fn release(_: pg_sys::HeapTuple) {}

        #[repr(C)]
        struct Row {
            tuple: pg_sys::HeapTupleData,
            header: pg_sys::HeapTupleHeaderData,
            fields: pg_sys::FormData_pg_statistic,
        }

        // SAFETY: zeros are valid for all three parts. The server finds the fields at the header's offset, and reads
        // further only for a kind of array that they list.
        let row = unsafe { &mut *pg_sys::palloc0(size_of::<Row>()).cast::<Row>() };
        row.header.t_hoff = (std::mem::offset_of!(Row, fields) - std::mem::offset_of!(Row, header)) as u8;
        row.fields.stadistinct = self.distinct.max(1.0) as f32;
        row.fields.stanullfrac = self.null_fraction as f32;
        row.tuple.t_data = &raw mut row.header;
        data.statsTuple = &raw mut row.tuple;
        data.isunique = false;
        data.freefunc = Some(release);
        if let Some(stand_in) = self.stand_in {
            data.rel = stand_in.raw();
        }
    }
}

/// A copy of a relation with so many rows, and without indexes or extended statistics.
pub fn stand_in(model: Rel, rows: f64) -> Rel {
    let copy = pg_sys::RelOptInfo { tuples: rows, rows, statlist: null_mut(), indexlist: null_mut(), ..*model };
    // SAFETY: the memory has a relation's size, and is the planner's.
    unsafe {
        let place = pg_sys::palloc(size_of::<pg_sys::RelOptInfo>()).cast::<pg_sys::RelOptInfo>();
        place.write(copy);
        Ptr::of(place)
    }
}

/// A relation's extended statistics, taken from it for a while: the server reads them without a hook.
pub struct HiddenStatistics {
    rel: Rel,
    list: *mut pg_sys::List,
}

impl HiddenStatistics {
    /// `None` if it has none.
    pub fn take(rel: Rel) -> Option<HiddenStatistics> {
        // SAFETY: NIL is a list.
        let list = unsafe { (&raw mut (*rel.raw()).statlist).replace(null_mut()) };
        (!list.is_null()).then_some(HiddenStatistics { rel, list })
    }

    pub fn restore(self) {
        // SAFETY: the list is the relation's own.
        unsafe { (*self.rel.raw()).statlist = self.list }
    }
}
