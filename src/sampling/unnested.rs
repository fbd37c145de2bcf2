//! What a lateral `unnest` or `json_array_elements` returns for an average row of the table that it reads.

use super::collector::{Collector, MAX_ROWS};
use super::expression::Expression;
use super::filter::value_of;
use super::listed::{Listed, function_of};
use super::{Budget, SampledTable};
use crate::pg::lookup;
use crate::pg::nodes::{Node, Ptr, list_of};
use crate::pg::optimizer::{Rel, Root};
use crate::stats::privacy;
use cardinal_core::estimate::pairs::scattered;
use pgrx::pg_sys::{self, Datum, Oid};

/// This many arrays give their mean length closely enough.
const ROWS: usize = 300;

/// With the lengths of less than this fraction of them, the mean would be too low.
const NEARLY_ALL: f64 = 0.9;

/// A column has room for this many values of a usual width.
const FIRST_ROWS: usize = 600;

/// The elements of fewer arrays than this say little about the others'.
const MIN_ARRAYS: usize = 30;

/// Setting up one call of the function costs about as much as this many operators.
const OPERATORS_PER_CALL: f64 = 60.0;

/// The server takes such a call to be nearly free, so the budget is no less than this part of the query's own calls.
const FRACTION_OF_CALLS: f64 = 0.04;

/// The function that counts what a set-returning function would return for the same argument.
fn counter(function: Oid) -> Option<Oid> {
    Some(Oid::from(match function.to_u32() {
        pg_sys::F_UNNEST_ANYARRAY => pg_sys::F_CARDINALITY,
        pg_sys::F_JSONB_ARRAY_ELEMENTS | pg_sys::F_JSONB_ARRAY_ELEMENTS_TEXT => pg_sys::F_JSONB_ARRAY_LENGTH,
        pg_sys::F_JSON_ARRAY_ELEMENTS | pg_sys::F_JSON_ARRAY_ELEMENTS_TEXT => pg_sys::F_JSON_ARRAY_LENGTH,
        _ => return None,
    }))
}

pub struct Unnested {
    rel: Rel,
    call: Ptr<pg_sys::FuncExpr>,
    array: Node,
    table: SampledTable,
    /// The sampled rows, from the first, whose arrays were kept.
    kept: usize,
    pub rows_per_call: f64,
}

fn spread_rows(kept: usize, count: usize) -> Vec<u32> {
    scattered(kept).take(count).map(|row| row as u32).collect()
}

/// The mean of `length` in the first `kept` sampled rows, if nearly all have it: those left out are the longest.
fn mean_length(table: &SampledTable, length: &Expression, kept: usize, budget: Budget) -> Option<f64> {
    let rows = spread_rows(kept, ROWS);
    let number = |value: Option<Datum>| value.map_or(0.0, |value| f64::from(value.value() as i32));
    let lengths = length.map(rows.iter().copied(), budget, number)?;
    let known =
        rows.iter().zip(lengths).filter_map(|(&row, length)| Some((table.weights.weights[row as usize], length?)));
    let mut weights = 0.0;
    let mut sum = 0.0;
    let mut count = 0;
    for (weight, length) in known {
        weights += f64::from(weight);
        sum += f64::from(weight) * length;
        count += 1;
    }
    (f64::from(count) >= NEARLY_ALL * rows.len() as f64).then(|| sum / weights)
}

impl Unnested {
    pub fn of(root: Root, rel: Rel, budget: Budget) -> Option<Unnested> {
        let call = function_of(root.entry(rel))?;
        let counter = counter(call.funcid)?;
        let [array] = call.arguments()[..] else { return None };
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: the counter takes the call's one argument, and returns an integer. The new call is only read.
        let count = unsafe {
            Node::of(pg_sys::makeFuncExpr(counter, pg_sys::INT4OID, call.args, Oid::INVALID, Oid::INVALID, form).cast())
        };
        let table = SampledTable::open(root, root.rel(count.pure_inputs()?.first()?.varno as usize)?, budget)?;
        if privacy::may_be_narrowed_by_view(root, table.rel) {
            return None;
        }
        let count = Expression::new(root, count, |var| table.input(var))?;
        // Where a column's room ran out, only the first rows are sure to have their values.
        let choices = [table.sample_rows(), table.sample_rows().min(FIRST_ROWS)];
        let (kept, rows_per_call) =
            choices.into_iter().find_map(|kept| Some((kept, mean_length(&table, &count, kept, budget)?)))?;
        Some(Unnested { rel, call, array, table, kept, rows_per_call })
    }

    /// The call, with one array in place of its argument.
    ///
    /// # Safety
    /// The value is one of the argument's, and outlives the call's use.
    unsafe fn call_on(&self, array: Datum) -> Ptr<pg_sys::FuncExpr> {
        // SAFETY: arrays and JSON are of variable length, and passed by pointer. Only the new copy is changed.
        unsafe {
            let (of_type, collation) = (self.array.result_type(), self.array.collation());
            let constant = Node::of(pg_sys::makeConst(of_type, -1, collation, -1, array, false, false).cast());
            let call = pg_sys::palloc(size_of::<pg_sys::FuncExpr>()).cast::<pg_sys::FuncExpr>();
            call.write(pg_sys::FuncExpr { args: list_of([constant]), ..*self.call });
            Ptr::of(call)
        }
    }

    /// The elements of some sampled arrays. They stand for those of all rows, whatever the table's filters.
    pub fn elements(&self, budget: Budget) -> Option<SampledTable> {
        let table = &self.table;
        let of_type = self.call.funcresulttype;
        let has_elements = self.rows_per_call > 0.0;
        if !has_elements || lookup::type_is_rowtype(of_type) {
            return None;
        }
        let calls = (budget.operators / OPERATORS_PER_CALL).max(FRACTION_OF_CALLS * table.rel.rows);
        let affordable = calls.min(MAX_ROWS as f64 / self.rows_per_call.max(2.0));
        let rows = spread_rows(self.kept, affordable as usize);
        let mut collector = Collector::new(of_type);
        let unpack = |array: Option<Datum>| {
            let first = collector.rows;
            // SAFETY: the value is the argument's, and the call is over before the next is computed.
            array.map_or(Some(0), |array| collector.run(unsafe { self.call_on(array) })).map(|count| (first, count))
        };
        let array = Expression::new(table.root, self.array, |var| table.input(var))?;
        let spans = array.map(rows.iter().copied(), budget, unpack)?;
        let known: Vec<_> = rows.iter().zip(spans).filter_map(|(&row, span)| Some((row, span??))).collect();
        if known.len() < MIN_ARRAYS.min(self.kept) {
            return None;
        }
        // Equal arrays were unpacked once, but each must show as rows of its own.
        let weight: f32 = known.iter().map(|&(row, _)| table.weights.weights[row as usize]).sum();
        let stretch = if known.len() < table.sample_rows() { table.rows() as f32 / weight } else { 1.0 };
        let unpacked = collector.finish();
        let mut collector = Collector::new(of_type);
        let mut weights = Vec::new();
        let all = known.iter().flat_map(|&(row, (first, count))| (first..first + count).map(move |at| (row, at)));
        for (row, at) in all.take(2 * MAX_ROWS) {
            // SAFETY: both columns are of the function's result type.
            unsafe { collector.push(value_of(&unpacked, unpacked.codes.get(at))) };
            weights.push(table.weights.weights[row as usize] * stretch);
        }
        if weights.is_empty() {
            return None;
        }
        let listed = Listed::returned(table.root, self.rel, self.rows_per_call, weights, collector.finish());
        Some(SampledTable::of_listed(table.root, self.rel, listed, table.source))
    }
}
