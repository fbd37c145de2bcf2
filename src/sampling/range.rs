//! Filters that are ranges of a sorted dictionary's codes, found by binary search.

use super::SampledTable;
use super::expression::column_comparison;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::sandbox;
use crate::stats::synopsis::datum;
use cardinal_core::estimate::Selection;
use cardinal_core::synopsis::Column;
use pgrx::pg_sys::{self, Datum, Oid};
use std::ops::Range;
use std::rc::Rc;

/// `BTORDER_PROC`: the number of a B-tree family's three-way comparison.
pub(super) const COMPARISON_FUNCTION: i16 = 1;

/// A column, and a B-tree operator that compares it with values of some type in its dictionary's order.
struct Ordered {
    column: Rc<Column>,
    strategy: u32,
    /// Whether the filter's operator is the negation of that strategy's.
    negated: bool,
    compare: pg_sys::FmgrInfo,
    collation: Oid,
}

impl Ordered {
    fn new(table: &SampledTable, var: Ptr<pg_sys::Var>, operator: Oid, collation: Oid) -> Option<Ordered> {
        // SAFETY: catalog look-ups. The support function is the family's own for the operator's two types.
        unsafe {
            let family =
                (*pg_sys::lookup_type_cache(pg_sys::getBaseType(var.vartype), pg_sys::TYPECACHE_BTREE_OPFAMILY as i32))
                    .btree_opf;
            let negated = !pg_sys::op_in_opfamily(operator, family);
            let operator = if negated { pg_sys::get_negator(operator) } else { operator };
            if collation != var.varcollid || (negated && !pg_sys::op_in_opfamily(operator, family)) {
                return None;
            }
            let (mut strategy, mut left, mut right) = (0, Oid::INVALID, Oid::INVALID);
            pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut right);
            let function = pg_sys::get_opfamily_proc(family, left, right, COMPARISON_FUNCTION);
            let column = table.input(var).filter(|input| input.column.sorted && function != Oid::INVALID)?.column;
            let mut compare = pg_sys::FmgrInfo::default();
            pg_sys::fmgr_info(function, &mut compare);
            Some(Ordered { column, strategy: strategy as u32, negated, compare, collation })
        }
    }

    /// The codes for which the strategy holds.
    ///
    /// # Safety
    /// `value` is of the operator's right type.
    unsafe fn codes(&mut self, value: Datum) -> Range<usize> {
        let count = self.column.null_code();
        let mut first_above = |limit: i32, mut low: usize| {
            let mut high = count;
            while low < high {
                let middle = (low + high) / 2;
                // SAFETY: the function takes the column's type and the caller's.
                let order = unsafe {
                    pg_sys::FunctionCall2Coll(&mut self.compare, self.collation, datum(&self.column, middle), value)
                };
                (low, high) = if order.value() as i32 > limit { (low, middle) } else { (middle + 1, high) };
            }
            low
        };
        match self.strategy {
            pg_sys::BTLessStrategyNumber => 0..first_above(-1, 0),
            pg_sys::BTLessEqualStrategyNumber => 0..first_above(0, 0),
            pg_sys::BTGreaterEqualStrategyNumber => first_above(-1, 0)..count,
            pg_sys::BTGreaterStrategyNumber => first_above(0, 0)..count,
            _ => {
                let start = first_above(-1, 0);
                start..first_above(0, start)
            }
        }
    }

    /// Runs a search. A leakproof comparison raises no error, so it needs no subtransaction.
    fn guarded<T>(&mut self, search: impl FnOnce(&mut Ordered) -> T) -> Option<T> {
        // SAFETY: a catalog look-up.
        if unsafe { pg_sys::get_func_leakproof(self.compare.fn_oid) } {
            Some(search(self))
        } else {
            sandbox::run(|| search(self))
        }
    }
}

fn by_comparison(table: &SampledTable, filter: Node, selection: &mut Selection) -> Option<()> {
    let (var, comparison) = column_comparison(table.rel, filter)?;
    let constant =
        comparison.right.without_relabel().downcast::<pg_sys::Const>().filter(|constant| !constant.constisnull)?;
    let mut ordered = Ordered::new(table, var, comparison.operator, comparison.collation)?;
    // SAFETY: the constant is the operator's right argument.
    let codes = ordered.guarded(|ordered| unsafe { ordered.codes(constant.constvalue) })?;
    selection.keep_range(&ordered.column, codes, ordered.negated);
    Some(())
}

/// `IN` and `NOT IN` with a list of constants.
fn by_list(table: &SampledTable, test: Ptr<pg_sys::ScalarArrayOpExpr>, selection: &mut Selection) -> Option<()> {
    /// A longer list is quicker to run on each distinct value, by the executor's hash table.
    const MAX_SEARCHES: usize = 2000;
    let [left, right] = test.arguments()[..] else { return None };
    let list = right.without_relabel().downcast::<pg_sys::Const>().filter(|list| !list.constisnull)?;
    let mut ordered = Ordered::new(table, left.column()?, test.opno, test.inputcollid)?;
    // SAFETY: the constant is an array that is not NULL.
    let (_, values) = unsafe { crate::pg::arrays::elements(list.constvalue) };
    if ordered.negated == test.useOr || values.len() > MAX_SEARCHES {
        return None;
    }
    let (count, negated) = (ordered.column.null_code(), ordered.negated);
    let mut passes = vec![negated && values.iter().all(Option::is_some); count];
    ordered.guarded(|ordered| {
        // SAFETY: the elements are the operator's right arguments.
        values.iter().flatten().for_each(|&value| passes[unsafe { ordered.codes(value) }].fill(!negated))
    })?;
    passes.push(false);
    selection.keep_listed(&ordered.column, &passes);
    Some(())
}

/// The rows that pass a filter, if it is simple enough to be run on codes alone.
pub fn select(table: &SampledTable, filter: Node) -> Option<Selection> {
    let mut selection = Selection::all(table.sample_rows());
    if let Some(test) = filter.downcast::<pg_sys::NullTest>().filter(|test| !test.argisrow) {
        let column = table.input(test.argument()?.column()?)?.column;
        selection.keep_nulls(&column, test.nulltesttype == pg_sys::NullTestType::IS_NULL);
    } else if let Some(test) = filter.downcast::<pg_sys::ScalarArrayOpExpr>() {
        by_list(table, test, &mut selection)?;
    } else {
        by_comparison(table, filter, &mut selection)?;
    }
    Some(selection)
}
