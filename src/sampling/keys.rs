//! The values that a join compares, per sampled row: from a stored key where there is one, else from the columns.

use super::SampledTable;
use super::evaluator::{Budget, Evaluator};
use super::filter::value_of;
use crate::pg::errors;
use crate::pg::nodes::Node;
use crate::synopsis::KeyHasher;
use cardinal_core::estimate::KeyIndex;
use cardinal_core::synopsis::{KeyValue, combine};
use pgrx::pg_sys;
use std::rc::Rc;

fn hasher(expression: Node) -> Option<KeyHasher> {
    KeyHasher::new(expression.result_type(), expression.collation())
}

/// The plain columns that the expressions are, if a cast does not change how any of them hashes.
fn columns(expressions: &[Node]) -> Option<Vec<i16>> {
    let plain = |&expression: &Node| {
        let (var, bare) = (expression.column()?, expression.without_relabel());
        (bare == expression
            || (hasher(bare)?.family() == hasher(expression)?.family() && bare.collation() == expression.collation()))
        .then_some(var.varattno)
    };
    expressions.iter().map(plain).collect()
}

/// Per sampled row the expression's value. A value that the sample did not keep spoils the whole.
fn values(table: &SampledTable, expression: Node, budget: Budget) -> Option<Vec<Option<KeyValue>>> {
    let (hasher, rows) = (hasher(expression)?, 0..table.sample_rows());
    let expression =
        if expression.column().is_some() { expression } else { errors::attempt(|| expression.folded(table.root))? };
    let inputs = expression.pure_inputs()?;
    let columns: Vec<_> = inputs.iter().map(|var| table.column(var.varattno)).collect::<Option<_>>()?;
    // SAFETY: the value is the expression's, and the hasher was made for its type.
    let hash = |value: Option<pg_sys::Datum>| value.map(|value| unsafe { hasher.value(value) });
    errors::attempt(|| {
        if let (Some(_), [column]) = (expression.column(), &columns[..]) {
            let by_code: Vec<_> = (0..=column.null_code()).map(|code| hash(value_of(column, code).flatten())).collect();
            return rows.map(|row| by_code.get(column.codes.get(row)).copied()).collect();
        }
        let mut evaluator = Evaluator::new(expression, &inputs, budget);
        let mut by_code = vec![None; if let [column] = &columns[..] { column.unknown_code() + 1 } else { 0 }];
        evaluator.can_afford(if by_code.is_empty() { rows.len() } else { by_code.len() }).then_some(())?;
        let value = |row: usize| {
            let known = columns.first().and_then(|column| by_code.get_mut(column.codes.get(row)));
            if let Some(&mut Some(value)) = known {
                return Some(value);
            }
            for (input, column) in columns.iter().enumerate() {
                // SAFETY: the synopsis has checked that the column still has the type that it was stored with.
                unsafe { evaluator.set(input, value_of(column, column.codes.get(row))?) };
            }
            let value = evaluator.evaluate(hash)?;
            known.into_iter().for_each(|known| *known = Some(value));
            Some(value)
        };
        rows.map(value).collect()
    })?
}

fn key(table: &SampledTable, expressions: &[Node], budget: Budget) -> Option<Rc<KeyIndex>> {
    use pg_sys::{DATEOID, INT2OID, INT4OID, INT8OID, TIMESTAMPOID, TIMESTAMPTZOID};
    let ordered = matches!(expressions, [one] if [INT2OID, INT4OID, INT8OID, DATEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(&one.result_type()));
    let from_sample = || {
        let mut parts = expressions.iter().map(|&expression| values(table, expression, budget));
        let first = parts.next()??;
        let all = parts.try_fold(first, |all, next| {
            Some(all.into_iter().zip(next?).map(|(a, b)| Some(combine(a?, b?))).collect())
        })?;
        Some(KeyIndex::from_sample(&all, &table.weights, table.is_whole(), ordered))
    };
    let Some(columns) = columns(expressions) else { return from_sample().map(Rc::new) };
    table.may_read(&columns).then_some(())?;
    table.synopsis.key_index(&columns, || match table.synopsis.keys().iter().position(|key| key.columns == columns) {
        Some(at) => Some(KeyIndex::new(table.synopsis.key(at)?, &table.weights, table.is_whole(), ordered)),
        None => from_sample(),
    })
}

/// The order in which a stored key of the table lists these expressions.
fn stored_order(table: &SampledTable, expressions: &[Node]) -> Option<Vec<usize>> {
    let columns = columns(expressions)?;
    let mut keys = table.synopsis.keys().iter().filter(|key| key.columns.len() == columns.len());
    keys.find_map(|key| key.columns.iter().map(|column| columns.iter().position(|other| other == column)).collect())
}

/// Two tables' keys for a join on pairs of expressions, if their values can be compared by their numbers.
pub fn paired_keys(
    tables: [&SampledTable; 2],
    pairs: &[[Node; 2]],
    budget: Budget,
) -> Option<(Rc<KeyIndex>, Rc<KeyIndex>)> {
    let comparable = |&[a, b]: &[Node; 2]| {
        a.collation() == b.collation()
            && (a.result_type() == b.result_type() || hasher(a).map(|a| a.family()) == hasher(b).map(|b| b.family()))
    };
    pairs.iter().all(comparable).then_some(())?;
    let side = |side: usize, order: &[usize]| order.iter().map(|&at| pairs[at][side]).collect::<Vec<_>>();
    let mut order: Vec<usize> = (0..pairs.len()).collect();
    if pairs.len() > 1 {
        // The larger table's degrees matter more.
        let sides = if tables[0].rows() >= tables[1].rows() { [0, 1] } else { [1, 0] };
        order = sides.iter().find_map(|&at| stored_order(tables[at], &side(at, &order))).unwrap_or(order);
    }
    Some((key(tables[0], &side(0, &order), budget)?, key(tables[1], &side(1, &order), budget)?))
}
