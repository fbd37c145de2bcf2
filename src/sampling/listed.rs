//! A relation whose rows are in the query itself: a `VALUES` list, or a function such as `unnest` on constants.

use super::derived::{BLOB_BUDGET, stored};
use crate::pg::errors;
use crate::pg::nodes::{Node, Ptr, cells, items};
use crate::pg::optimizer::{Rel, Root};
use cardinal_core::synopsis::{Column, ColumnBuilder, Value};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::cell::OnceCell;
use std::rc::Rc;

/// Copying and sorting more rows than this takes over a millisecond.
const MAX_ROWS: usize = 5000;

/// `generate_series` on `timestamptz`. It is only stable, because it depends on the time zone.
const SERIES_OF_TIMES: u32 = 939;

pub struct Listed {
    pub rows: usize,
    root: Root,
    entry: Ptr<pg_sys::RangeTblEntry>,
    /// The rows of a `VALUES` list, each a list of expressions.
    lists: Vec<Ptr<pg_sys::List>>,
    /// By column number, from 1.
    columns: Vec<OnceCell<Option<Rc<Column>>>>,
}

/// The call of the one built-in function that a relation is, if that returns a set of single values.
pub fn function_of(entry: Ptr<pg_sys::RangeTblEntry>) -> Option<Ptr<pg_sys::FuncExpr>> {
    (entry.rtekind == RTEKind::RTE_FUNCTION).then_some(())?;
    // SAFETY: such an entry lists its functions, each with an expression.
    let call = unsafe {
        let [function] = items::<pg_sys::RangeTblFunction>(entry.functions).collect::<Vec<_>>()[..] else {
            return None;
        };
        Node::new(function.funcexpr)?.downcast::<pg_sys::FuncExpr>()?
    };
    (call.funcretset && call.funcid.to_u32() < pg_sys::FirstGenbkiObjectId).then_some(call)
}

fn builder_for(of_type: pg_sys::Oid) -> (ColumnBuilder, i16, bool) {
    let (mut length, mut by_value) = (0, false);
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_typlenbyval(of_type, &mut length, &mut by_value) };
    (ColumnBuilder::new(by_value, BLOB_BUDGET), length, by_value)
}

/// Runs a call on constants to its end, unless it has too many rows. To be called inside an attempt.
fn run(call: Ptr<pg_sys::FuncExpr>) -> Option<(usize, Column)> {
    let (mut builder, length, by_value) = builder_for(call.funcresulttype);
    // SAFETY: the call is driven as a set in a target list is, and each value has its result type. Freeing the context
    // ends a call that has rows left; after an error it goes with the planner's memory.
    unsafe {
        let context = pg_sys::CreateStandaloneExprContext();
        let state = pg_sys::ExecInitFunctionResultSet(call.raw().cast(), context, std::ptr::null_mut());
        let rows = (0..=MAX_ROWS).find(|_| {
            let (mut is_null, mut progress) = (false, pg_sys::ExprDoneCond::ExprEndResult);
            let memory = (*context).ecxt_per_tuple_memory;
            let value = pg_sys::ExecMakeFunctionResultSet(state, context, memory, &mut is_null, &mut progress);
            let has_ended = progress != pg_sys::ExprDoneCond::ExprMultipleResult;
            if !has_ended {
                builder.push(stored((!is_null).then_some(value), length, by_value));
            }
            has_ended
        });
        pg_sys::FreeExprContext(context, true);
        Some((rows.filter(|&rows| rows > 0)?, builder.finish(None)))
    }
}

impl Listed {
    pub fn of(root: Root, rel: Rel) -> Option<Listed> {
        let entry = root.entry(rel);
        (rel.tuples <= MAX_ROWS as f64 && rel.lateral_relids.is_null()).then_some(())?;
        let mut listed = Listed { rows: 0, root, entry, lists: Vec::new(), columns: Vec::new() };
        if entry.rtekind == RTEKind::RTE_VALUES {
            // SAFETY: such an entry has a list of rows.
            listed.lists = unsafe { items(entry.values_lists).collect() };
            listed.columns = vec![OnceCell::new(); listed.lists.first()?.length as usize + 1];
            return Some(Listed { rows: listed.lists.len(), ..listed });
        }
        let call = function_of(entry)?;
        // SAFETY: catalog look-ups.
        let is_harmless = unsafe {
            (pg_sys::func_volatile(call.funcid) as u8 == pg_sys::PROVOLATILE_IMMUTABLE
                || call.funcid.to_u32() == SERIES_OF_TIMES)
                && !pg_sys::type_is_rowtype(call.funcresulttype)
        };
        is_harmless.then_some(())?;
        let (rows, column) = errors::attempt(|| {
            let call = call.as_node().folded(root).downcast::<pg_sys::FuncExpr>()?;
            // SAFETY: a call's arguments are expressions.
            let mut arguments = unsafe { items::<pg_sys::Node>(call.args) };
            arguments.all(|argument| argument.type_ == NodeTag::T_Const).then(|| run(call))?
        })??;
        Some(Listed { rows, columns: vec![OnceCell::from(None), OnceCell::from(Some(Rc::new(column)))], ..listed })
    }

    pub fn column(&self, column: i16) -> Option<Rc<Column>> {
        let at = usize::try_from(column).ok()?;
        self.columns.get(at)?.get_or_init(|| errors::attempt(|| self.read(at.checked_sub(1)?))?.map(Rc::new)).clone()
    }

    fn read(&self, at: usize) -> Option<Column> {
        // SAFETY: each row is a list of expressions.
        let cell = |row: &Ptr<pg_sys::List>| unsafe { items::<pg_sys::Node>(row.raw()).nth(at) };
        // SAFETY: the entry lists its columns' types.
        let of_type = unsafe { cells(self.entry.coltypes).get(at)?.oid_value };
        let (mut builder, length, by_value) = builder_for(of_type);
        for row in &self.lists {
            let constant = cell(row)?.folded(self.root).downcast::<pg_sys::Const>();
            builder.push(constant.filter(|constant| constant.consttype == of_type).map_or(
                Value::Unknown,
                |constant| {
                    // SAFETY: the constant is of the column's type.
                    unsafe { stored((!constant.constisnull).then_some(constant.constvalue), length, by_value) }
                },
            ));
        }
        Some(builder.finish(None))
    }
}
