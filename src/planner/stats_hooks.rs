//! The hooks through which the server's own estimators get our figures: for group keys, and for subqueries' columns.
//!
//! As in [`super::hooks`], the outer functions hold nothing with a destructor.

use super::{attempt, derived, statement};
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::Root;
use crate::settings::{self, Estimator};
use once_cell::sync::OnceCell;
use pgrx::pg_sys::panic::pgrx_extern_c_guard as guarded;
use pgrx::pg_sys::{self, PlannerInfo, RTEKind, RangeTblEntry, VariableStatData};
use rustc_hash::FxHashMap;

/// All that we tell the server about a column.
#[derive(Clone, Copy)]
pub struct Figures {
    pub distinct: f64,
    pub nulls: f64,
}

/// The answers for columns of levels that have been planned. Many ways can lead to one CTE.
#[derive(Default)]
pub struct Remembered(FxHashMap<(*mut RangeTblEntry, i16), Option<Figures>>);

impl Figures {
    /// Answers with a row of `pg_statistic` that has no arrays, and so shows no value.
    fn answer(&self, data: &mut VariableStatData) {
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
        unsafe {
            let row = &mut *pg_sys::palloc0(size_of::<Row>()).cast::<Row>();
            row.header.t_hoff = (std::mem::offset_of!(Row, fields) - std::mem::offset_of!(Row, header)) as u8;
            (row.fields.stadistinct, row.fields.stanullfrac) = (self.distinct.max(1.0) as f32, self.nulls as f32);
            row.tuple.t_data = &raw mut row.header;
            (data.statsTuple, data.isunique) = (&raw mut row.tuple, false);
            data.freefunc = Some(release);
        }
    }
}

struct Previous {
    column: pg_sys::get_relation_stats_hook_type,
    index: pg_sys::get_index_stats_hook_type,
}

static PREVIOUS: OnceCell<Previous> = OnceCell::new();

pub fn install() {
    use std::ptr::replace;
    // SAFETY: the library is being loaded, on the server's only thread.
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            column: replace(&raw mut pg_sys::get_relation_stats_hook, Some(column_stats)),
            index: replace(&raw mut pg_sys::get_index_stats_hook, Some(index_stats)),
        }
    });
}

fn answer_for_column(root: Root, entry: Ptr<RangeTblEntry>, column: i16, data: &mut VariableStatData) -> Option<()> {
    let statement = statement::current(root)?;
    let steering = statement.steering.borrow();
    if let Some((figures, stand_in)) =
        steering.as_ref().filter(|on| on.root == root).and_then(|on| on.column(entry, column))
    {
        figures.answer(data);
        data.rel = stand_in.raw();
        return Some(());
    }
    let is_derived = matches!(entry.rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE);
    (is_derived && settings::ESTIMATOR.get() != Estimator::Postgres).then_some(())?;
    let known = statement.column_figures.borrow().0.get(&(entry.raw(), column)).copied();
    let figures = known.unwrap_or_else(|| {
        let mut rels = (1..root.simple_rel_array_size as usize).filter_map(|index| root.rel(index));
        derived::figures(root, rels.find(|&rel| root.entry(rel) == entry)?, column)
    });
    if root.is_planned() {
        statement.column_figures.borrow_mut().0.insert((entry.raw(), column), figures);
    }
    figures.map(|figures| figures.answer(data))
}

unsafe extern "C-unwind" fn column_stats(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: pg_sys::AttrNumber,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: the arguments are the server's own.
    unsafe {
        let ours = || answer_for_column(Ptr::new(root)?, Ptr::of(entry), column, &mut *data);
        (statement::is_planning() && guarded(|| attempt::at_our_risk(ours)).is_some())
            || PREVIOUS.get().and_then(|hooks| hooks.column).is_some_and(|hook| hook(root, entry, column, data))
    }
}

unsafe extern "C-unwind" fn index_stats(
    root: *mut PlannerInfo,
    index: pg_sys::Oid,
    column: pg_sys::AttrNumber,
    data: *mut VariableStatData,
) -> bool {
    // SAFETY: the arguments are the server's own. `data` is only written: BRIN's cost estimator does not initialize it.
    unsafe {
        let is_key = || {
            let statement = statement::current(Ptr::new(root)?)?;
            let steering = statement.steering.borrow();
            steering.as_ref().filter(|on| on.root.raw() == root && on.is_key(index, column)).map(|_| ())
        };
        if statement::is_planning() && guarded(is_key).is_some() {
            ((*data).isunique, (*data).statsTuple) = (false, std::ptr::null_mut());
            return true;
        }
        PREVIOUS.get().and_then(|hooks| hooks.index).is_some_and(|hook| hook(root, index, column, data))
    }
}
