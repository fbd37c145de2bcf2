//! The rows that a lateral `unnest` or `json_array_elements` returns for an average row of the table that it reads.

use super::expression::Expression;
use super::listed::function_of;
use super::{Budget, SampledTable};
use crate::pg::nodes::{Node, cells};
use crate::pg::optimizer::{Rel, Root};
use cardinal_core::estimate::pairs::scattered;
use pgrx::pg_sys::{self, Oid};

/// This many arrays give their mean length closely enough.
const ROWS: usize = 300;

/// The function that counts what a set-returning function would return for the same argument.
fn counter(function: Oid) -> Option<Oid> {
    Some(Oid::from(match function.to_u32() {
        pg_sys::F_UNNEST_ANYARRAY => pg_sys::F_CARDINALITY,
        pg_sys::F_JSONB_ARRAY_ELEMENTS | pg_sys::F_JSONB_ARRAY_ELEMENTS_TEXT => pg_sys::F_JSONB_ARRAY_LENGTH,
        pg_sys::F_JSON_ARRAY_ELEMENTS | pg_sys::F_JSON_ARRAY_ELEMENTS_TEXT => pg_sys::F_JSON_ARRAY_LENGTH,
        _ => return None,
    }))
}

pub fn rows_per_call(root: Root, rel: Rel, budget: Budget) -> Option<f64> {
    let call = function_of(root.entry(rel))?;
    let counter = counter(call.funcid)?;
    // SAFETY: the counter takes the call's one argument, and returns an integer. The new call is only read.
    let count = unsafe {
        (cells(call.args).len() == 1).then_some(())?;
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        Node::of(pg_sys::makeFuncExpr(counter, pg_sys::INT4OID, call.args, Oid::INVALID, Oid::INVALID, form).cast())
    };
    let table = SampledTable::open(root, root.rel(count.pure_inputs()?.first()?.varno as usize)?, budget)?;
    let rows: Vec<u32> = scattered(table.sample_rows()).take(ROWS).map(|row| row as u32).collect();
    let length = |value: Option<pg_sys::Datum>| value.map_or(0.0, |value| f64::from(value.value() as i32));
    let lengths = Expression::new(root, count, |var| table.input(var))?.map(rows.iter().copied(), budget, length)?;
    let known =
        rows.iter().zip(lengths).filter_map(|(&row, length)| Some((table.weights.weights[row as usize], length?)));
    let (weight, sum, count) = known.fold((0.0, 0.0, 0), |(all, sum, count), (weight, length)| {
        (all + f64::from(weight), sum + f64::from(weight) * length, count + 1)
    });
    // The arrays that a sample leaves out are the longest.
    (count as f64 >= 0.9 * rows.len() as f64).then(|| sum / weight)
}
