//! The values that a join compares, per sampled row: from a stored key where there is one, else from the columns.

use super::expression::Expression;
use super::table::StoredColumns;
use super::{Budget, Nullable, SampledTable};
use crate::pg::nodes::Node;
use crate::stats::synopsis::KeyHasher;
use cardinal_core::estimate::KeyIndex;
use cardinal_core::estimate::pairs::scattered;
use cardinal_core::synopsis::{KeyValue, combine};
use pgrx::pg_sys;
use std::rc::Rc;

fn hasher(expression: Node) -> Option<KeyHasher> {
    KeyHasher::new(expression.result_type(), expression.collation())
}

/// The plain columns that the expressions are, if a cast does not change how any of them hashes.
fn columns(expressions: &[Node]) -> Option<Vec<i16>> {
    let plain = |&expression: &Node| {
        let var = expression.column()?;
        let bare = expression.without_relabel();
        let hashes_alike = bare == expression
            || (hasher(bare)?.family() == hasher(expression)?.family() && bare.collation() == expression.collation());
        hashes_alike.then_some(var.varattno)
    };
    expressions.iter().map(plain).collect()
}

/// Per sampled row the expression's value; `None` where it is not known.
fn values(table: &SampledTable, expression: Node, budget: Budget) -> Option<Vec<Option<Nullable<KeyValue>>>> {
    let hasher = hasher(expression)?;
    let rows = scattered(table.sample_rows()).map(|row| row as u32);
    // SAFETY: the value is the expression's, and the hasher was made for its type.
    let hash = |value: Option<pg_sys::Datum>| value.map(|value| unsafe { hasher.value(value) });
    let found = Expression::new(table.root, expression, |var| table.input(var))?.map(rows, budget, hash)?;
    let mut values = vec![None; found.len()];
    for (row, value) in scattered(found.len()).zip(found) {
        values[row] = value;
    }
    Some(values)
}

/// A key that only the sample knows. A row whose value was not kept, or was beyond the budget, borrows a known row's:
/// that keeps each value's fraction of the table, and loses only its tie to the row's other columns.
fn from_sample(table: &SampledTable, expressions: &[Node], ordered: bool, budget: Budget) -> Option<KeyIndex> {
    /// With fewer known rows than this, the catalog knows more.
    const MIN_KNOWN: usize = 100;
    let mut parts = expressions.iter().map(|&expression| values(table, expression, budget));
    let mut all = parts.next()??;
    for part in parts {
        for (key, value) in all.iter_mut().zip(part?) {
            *key = match (*key, value) {
                (Some(Some(key)), Some(Some(value))) => Some(Some(combine(key, value))),
                (Some(_), Some(_)) => Some(None),
                _ => None,
            };
        }
    }
    let known: Vec<Option<KeyValue>> = all.iter().flatten().copied().collect();
    if known.len() == all.len() {
        let key = KeyIndex::from_sample(&known, &table.weights, table.is_whole(), ordered);
        return Some(if table.is_under_policy() { key.smoothed(&table.weights) } else { key });
    }
    if known.len() < MIN_KNOWN.min(all.len() / 2 + 1) {
        return None;
    }
    let mut lenders = known.iter().copied().cycle();
    let filled: Vec<_> = all.into_iter().map(|value| value.or_else(|| lenders.next())).collect::<Option<_>>()?;
    Some(KeyIndex::from_sample(&filled, &table.weights, false, false))
}

/// The key on plain columns of a table, or of the table that a subquery passes them on from.
fn column_key(
    table: &SampledTable,
    columns: &[i16],
    ordered: bool,
    from_sample: &dyn Fn() -> Option<KeyIndex>,
) -> Option<Rc<KeyIndex>> {
    let Some(StoredColumns { table, synopsis, columns }) = table.stored(columns) else {
        return from_sample().map(Rc::new);
    };
    synopsis.key_index(&columns, || {
        let stored = synopsis.keys().iter().position(|key| key.columns == columns).and_then(|at| synopsis.key(at));
        stored.map_or_else(from_sample, |key| Some(KeyIndex::new(key, &table.weights, table.is_whole(), ordered)))
    })
}

fn key(table: &SampledTable, expressions: &[Node], budget: Budget) -> Option<Rc<KeyIndex>> {
    use pg_sys::{DATEOID, INT2OID, INT4OID, INT8OID, TIMESTAMPOID, TIMESTAMPTZOID};
    let ordered = matches!(expressions, [one] if [INT2OID, INT4OID, INT8OID, DATEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(&one.result_type()));
    let from_sample = || from_sample(table, expressions, ordered, budget);
    match columns(expressions) {
        Some(columns) => column_key(table, &columns, ordered, &from_sample),
        None => from_sample().map(Rc::new),
    }
}

/// The order in which a stored key of the table lists these expressions.
fn stored_order(table: &SampledTable, expressions: &[Node]) -> Option<Vec<usize>> {
    let StoredColumns { synopsis, columns, .. } = table.stored(&columns(expressions)?)?;
    let mut keys = synopsis.keys().iter().filter(|key| key.columns.len() == columns.len());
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
    if !pairs.iter().all(comparable) {
        return None;
    }
    let side = |side: usize, order: &[usize]| order.iter().map(|&at| pairs[at][side]).collect::<Vec<_>>();
    let mut order: Vec<usize> = (0..pairs.len()).collect();
    if pairs.len() > 1 {
        // The larger table's degrees matter more.
        let sides = if tables[0].rows() >= tables[1].rows() { [0, 1] } else { [1, 0] };
        order = sides.iter().find_map(|&at| stored_order(tables[at], &side(at, &order))).unwrap_or(order);
    }
    let keys = [key(tables[0], &side(0, &order), budget)?, key(tables[1], &side(1, &order), budget)?];
    // Each such group would meet the very rows that it was found in, and only counted degrees can tell that from luck.
    let meets_itself =
        |at: usize| tables[at].has_few_groups_of(tables[1 - at]) && keys[1 - at].key().max_degree.is_infinite();
    (!meets_itself(0) && !meets_itself(1)).then(|| keys.into())
}
