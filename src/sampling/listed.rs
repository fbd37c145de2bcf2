//! A relation whose rows are in the query itself: a `VALUES` list, or a function such as `unnest` on constants.

use super::collector::{Collector, MAX_ROWS};
use crate::pg::nodes::{Node, Ptr, cells, items};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{descriptions, lookup, sandbox};
use cardinal_core::synopsis::{Column, Weights};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use std::cell::OnceCell;
use std::rc::Rc;

/// `generate_series` on `timestamptz`. It is only stable, because it depends on the time zone.
const SERIES_OF_TIMES: u32 = 939;

pub struct Listed {
    /// The rows that it returns, and what each listed row stands for.
    pub rows: f64,
    pub weights: Rc<Weights>,
    root: Root,
    entry: Ptr<pg_sys::RangeTblEntry>,
    /// The rows of a `VALUES` list, each a list of expressions.
    lists: Vec<Ptr<pg_sys::List>>,
    /// By column number, from 1.
    columns: Vec<OnceCell<Option<Rc<Column>>>>,
}

/// The call of the one built-in function that a relation is, if that returns a set of single values.
pub fn function_of(entry: Ptr<pg_sys::RangeTblEntry>) -> Option<Ptr<pg_sys::FuncExpr>> {
    if entry.rtekind != RTEKind::RTE_FUNCTION {
        return None;
    }
    // SAFETY: such an entry lists its functions, each with an expression.
    let call = unsafe {
        let [function] = items::<pg_sys::RangeTblFunction>(entry.functions).collect::<Vec<_>>()[..] else {
            return None;
        };
        Node::new(function.funcexpr)?.downcast::<pg_sys::FuncExpr>()?
    };
    (call.funcretset && lookup::is_built_in(call.funcid)).then_some(call)
}

impl Listed {
    fn new(root: Root, rel: Rel, rows: f64, weights: Vec<f32>) -> Listed {
        let weights = Rc::new(Weights { weights: weights.into() });
        Listed { rows, weights, root, entry: root.entry(rel), lists: Vec::new(), columns: Vec::new() }
    }

    /// What a function returns, or a sample of it.
    pub(super) fn returned(root: Root, rel: Rel, rows: f64, weights: Vec<f32>, column: Column) -> Listed {
        let columns = vec![OnceCell::from(None), OnceCell::from(Some(Rc::new(column)))];
        Listed { columns, ..Listed::new(root, rel, rows, weights) }
    }

    pub fn of(root: Root, rel: Rel) -> Option<Listed> {
        let entry = root.entry(rel);
        if rel.tuples > MAX_ROWS as f64 || !rel.lateral_relids.is_null() {
            return None;
        }
        if entry.rtekind == RTEKind::RTE_VALUES {
            // SAFETY: such an entry has a list of rows.
            let lists: Vec<Ptr<pg_sys::List>> = unsafe { items(entry.values_lists).collect() };
            let columns = vec![OnceCell::new(); lists.first()?.length as usize + 1];
            let empty = Listed::new(root, rel, lists.len() as f64, vec![1.0; lists.len()]);
            return Some(Listed { lists, columns, ..empty });
        }
        let call = function_of(entry)?;
        let is_harmless = descriptions::is_immutable(call.funcid) || call.funcid.to_u32() == SERIES_OF_TIMES;
        if !is_harmless || lookup::type_is_rowtype(call.funcresulttype) {
            return None;
        }
        let (rows, column) = sandbox::run(|| {
            let call = call.as_node().folded(root).downcast::<pg_sys::FuncExpr>()?;
            if call.arguments().iter().any(|argument| argument.type_ != NodeTag::T_Const) {
                return None;
            }
            let mut collector = Collector::new(call.funcresulttype);
            Some((collector.run(call).filter(|&rows| rows > 0)?, collector.finish()))
        })??;
        Some(Listed::returned(root, rel, rows as f64, vec![1.0; rows], column))
    }

    pub fn column(&self, column: i16) -> Option<Rc<Column>> {
        let at = usize::try_from(column).ok()?;
        self.columns.get(at)?.get_or_init(|| sandbox::run(|| self.read(at.checked_sub(1)?))?.map(Rc::new)).clone()
    }

    fn read(&self, at: usize) -> Option<Column> {
        // SAFETY: each row is a list of expressions.
        let cell = |row: &Ptr<pg_sys::List>| unsafe { items::<pg_sys::Node>(row.raw()).nth(at) };
        // SAFETY: the entry lists its columns' types.
        let of_type = unsafe { cells(self.entry.coltypes).get(at)?.oid_value };
        let mut collector = Collector::new(of_type);
        for row in &self.lists {
            let constant = cell(row)?.folded(self.root).downcast::<pg_sys::Const>();
            let known = constant.filter(|constant| constant.consttype == of_type);
            // SAFETY: the constant is of the column's type.
            unsafe { collector.push(known.map(|constant| (!constant.constisnull).then_some(constant.constvalue))) };
        }
        Some(collector.finish())
    }
}
