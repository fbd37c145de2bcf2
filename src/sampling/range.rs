//! Filters that are ranges of a sorted dictionary's codes, found by binary search.

use super::SampledTable;
use crate::pg::expression::column_comparison;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::{arrays, descriptions, lookup, sandbox};
use crate::stats::synopsis::datum;
use cardinal_core::estimate::Selection;
use cardinal_core::synopsis::Column;
use pgrx::pg_sys::{self, Datum, Oid};
use std::ops::Range;
use std::rc::Rc;

/// A column, and a B-tree operator that compares it with values of some type in its dictionary's order.
struct Ordered {
    column: Rc<Column>,
    strategy: u32,
    /// Whether the filter's operator is the negation of that strategy's.
    negated: bool,
    /// The family's own three-way comparison for the operator's two types.
    compare: pg_sys::FmgrInfo,
    collation: Oid,
}

impl Ordered {
    fn new(table: &SampledTable, var: Ptr<pg_sys::Var>, operator: Oid, collation: Oid) -> Option<Ordered> {
        let family = lookup::default_order(lookup::base_type(var.vartype)).family;
        let negated = !lookup::op_in_opfamily(operator, family);
        let operator = if negated { lookup::get_negator(operator) } else { operator };
        if collation != var.varcollid || (negated && !lookup::op_in_opfamily(operator, family)) {
            return None;
        }
        let member = descriptions::family_member(operator, family);
        let column = table.column_of(var)?;
        if !column.sorted || member.comparison == Oid::INVALID {
            return None;
        }
        let mut compare = pg_sys::FmgrInfo::default();
        // SAFETY: it looks the function up, and fills in the structure.
        unsafe { pg_sys::fmgr_info(member.comparison, &mut compare) };
        Some(Ordered { column, strategy: member.strategy, negated, compare, collation })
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
        if lookup::get_func_leakproof(self.compare.fn_oid) { Some(search(self)) } else { sandbox::run(|| search(self)) }
    }
}

fn by_comparison(table: &SampledTable, filter: Node) -> Option<Selection> {
    let (var, comparison) = column_comparison(table.rel, filter)?;
    let constant =
        comparison.right.without_relabel().downcast::<pg_sys::Const>().filter(|constant| !constant.constisnull)?;
    let mut ordered = Ordered::new(table, var, comparison.operator, comparison.collation)?;
    // SAFETY: the constant is the operator's right argument.
    let codes = ordered.guarded(|ordered| unsafe { ordered.codes(constant.constvalue) })?;
    let mut selection = Selection::all(table.sample_rows());
    selection.keep_range(&ordered.column, codes, ordered.negated);
    Some(selection)
}

/// `IN` and `NOT IN` with a list of constants.
fn by_list(table: &SampledTable, test: Ptr<pg_sys::ScalarArrayOpExpr>) -> Option<Selection> {
    /// A longer list is quicker to run on each distinct value, by the executor's hash table.
    const MAX_SEARCHES: usize = 2000;
    let [left, right] = test.arguments()[..] else { return None };
    let list = right.without_relabel().downcast::<pg_sys::Const>().filter(|list| !list.constisnull)?;
    let mut ordered = Ordered::new(table, left.column()?, test.opno, test.inputcollid)?;
    // SAFETY: the constant is an array that is not NULL.
    let (_, values) = unsafe { arrays::elements(list.constvalue) };
    if ordered.negated == test.useOr || values.len() > MAX_SEARCHES {
        return None;
    }
    let negated = ordered.negated;
    let mut passes = vec![negated && values.iter().all(Option::is_some); ordered.column.null_code()];
    ordered.guarded(|ordered| {
        for &value in values.iter().flatten() {
            // SAFETY: the elements are the operator's right arguments.
            passes[unsafe { ordered.codes(value) }].fill(!negated);
        }
    })?;
    passes.push(false);
    let mut selection = Selection::all(table.sample_rows());
    selection.keep_listed(&ordered.column, &passes);
    Some(selection)
}

/// The rows that pass a filter, if it is simple enough to be run on codes alone.
pub fn select(table: &SampledTable, filter: Node) -> Option<Selection> {
    if let Some(test) = filter.downcast::<pg_sys::NullTest>().filter(|test| !test.argisrow) {
        let column = table.column_of(test.argument()?.column()?)?;
        let mut selection = Selection::all(table.sample_rows());
        selection.keep_nulls(&column, test.nulltesttype == pg_sys::NullTestType::IS_NULL);
        Some(selection)
    } else if let Some(test) = filter.downcast::<pg_sys::ScalarArrayOpExpr>() {
        by_list(table, test)
    } else {
        by_comparison(table, filter)
    }
}
