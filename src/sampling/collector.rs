//! Makes a sampled column of constants, or of what a set-returning function returns.

use super::Nullable;
use super::derived::{BLOB_BUDGET, stored};
use crate::pg::lookup::{self, Layout};
use crate::pg::nodes::Ptr;
use crate::pg::sandbox;
use cardinal_core::synopsis::{Column, ColumnBuilder, Value};
use pgrx::pg_sys::{self, Datum, Oid};

/// Copying and sorting more rows than this takes over a millisecond.
pub const MAX_ROWS: usize = 5000;

pub struct Collector {
    builder: ColumnBuilder,
    of_type: Oid,
    layout: Layout,
    pub rows: usize,
}

impl Collector {
    pub fn new(of_type: Oid) -> Collector {
        let layout = lookup::layout(of_type);
        Collector { builder: ColumnBuilder::new(layout.by_value, BLOB_BUDGET), of_type, layout, rows: 0 }
    }

    /// Adds a value; `None` for one that is not known.
    ///
    /// # Safety
    /// The value is of the collector's type.
    pub unsafe fn push(&mut self, value: Option<Nullable<Datum>>) {
        // SAFETY: the caller's promise. The builder copies the value.
        self.builder.push(value.map_or(Value::Unknown, |value| unsafe { stored(value, self.layout) }));
        self.rows += 1;
    }

    /// Runs a call on constants to its end and gives its rows, unless there is no room for them. To be called in
    /// the sandbox.
    pub fn run(&mut self, call: Ptr<pg_sys::FuncExpr>) -> Option<usize> {
        sandbox::assert_inside();
        assert!(call.funcretset && call.funcresulttype == self.of_type);
        let room = MAX_ROWS.checked_sub(self.rows)?;
        // SAFETY: the call is driven as a set in a target list is, and each value has its result type. Freeing the
        // context ends a call that has rows left; after an error it goes with the planner's memory.
        unsafe {
            let context = pg_sys::CreateStandaloneExprContext();
            let state = pg_sys::ExecInitFunctionResultSet(call.raw().cast(), context, std::ptr::null_mut());
            let rows = (0..=room).find(|_| {
                let (mut is_null, mut progress) = (false, pg_sys::ExprDoneCond::ExprEndResult);
                let memory = (*context).ecxt_per_tuple_memory;
                let value = pg_sys::ExecMakeFunctionResultSet(state, context, memory, &mut is_null, &mut progress);
                let has_ended = progress != pg_sys::ExprDoneCond::ExprMultipleResult;
                if !has_ended {
                    self.push(Some((!is_null).then_some(value)));
                }
                has_ended
            });
            pg_sys::FreeExprContext(context, true);
            rows
        }
    }

    pub fn finish(self) -> Column {
        self.builder.finish(None)
    }
}
