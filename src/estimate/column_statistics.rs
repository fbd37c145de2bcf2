//! What the server's own estimators are told of group keys, and of subqueries' columns.

use super::Context;
use super::scan::subquery::MAX_ARMS;
use crate::pg::column_answer::ColumnAnswer;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{allowance, compat, memory};
use crate::query::subquery::{block_below, is_null_extended, is_union};
use crate::settings::{self, Estimator};
use crate::stats::catalog::ColumnStatistics;
use cardinal_core::Rows;
use cardinal_core::estimate::distinct_left;
use pgrx::pg_sys::{self, Oid, RTEKind, RangeTblEntry};
use rustc_hash::FxHashMap;

/// A column with this many distinct values per row is taken for an identifier.
const NEARLY_UNIQUE: f64 = 0.9;

/// The answers for columns of query blocks that have been planned. Many ways can lead to one CTE.
#[derive(Default)]
pub struct Remembered(FxHashMap<(Ptr<RangeTblEntry>, i16), Option<ColumnAnswer>>);

pub fn answer(context: Context, root: Root, entry: Ptr<RangeTblEntry>, column: i16) -> Option<ColumnAnswer> {
    let steering = context.state.steering.borrow();
    if let Some(answer) = steering.as_ref().filter(|on| on.root == root).and_then(|on| on.column(entry, column)) {
        return Some(answer);
    }
    let is_subquery = matches!(entry.rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE);
    if !is_subquery || settings::ESTIMATOR.get() == Estimator::Postgres {
        return None;
    }
    if let Some(&answer) = context.state.column_answers.borrow().0.get(&(entry, column)) {
        return answer;
    }
    let mut rels = (1..root.simple_rel_array_size as usize).filter_map(|index| root.rel(index));
    let answer = of_subquery(root, rels.find(|&rel| root.entry(rel) == entry)?, column);
    if root.is_planned() {
        context.state.column_answers.borrow_mut().0.insert((entry, column), answer);
    }
    answer
}

/// Whether an index's column is a group key's expression, which must be judged by its columns rather than by the index.
pub fn is_group_key(context: Context, root: Root, index: Oid, column: i16) -> bool {
    context.state.steering.borrow().as_ref().is_some_and(|on| on.root == root && on.is_key(index, column))
}

/// What the catalog says of the expression behind a column, where the server would not look that far.
fn of_subquery(root: Root, rel: Rel, column: i16) -> Option<ColumnAnswer> {
    memory::check_stack_depth();
    if allowance::is_spent() {
        return None;
    }
    let at = usize::try_from(column).ok()?.checked_sub(1)?;
    if is_union(root, rel) && !root.entry(rel).security_barrier {
        return of_union(root, rel, at);
    }
    let block = block_below(root, rel)?;
    let output = (*block.outputs().get(at)?)?;
    match block.unique_keys()[..] {
        [] if rel.rtekind == RTEKind::RTE_SUBQUERY || compat::LOOKS_INTO_CTES => None,
        [key] if key.equals(output) => Some(ColumnAnswer { stand_in: None, distinct: rel.tuples, null_fraction: 0.0 }),
        _ => {
            let table = block.rel(output.column()?.varno as usize)?;
            if is_null_extended(block, table.relid) {
                return None;
            }
            let statistics = ColumnStatistics::examine(block, output);
            let all_rows = Rows::new(table.tuples.max(table.rows));
            let left = distinct_left(statistics.known_distinct()?, all_rows, Rows::new(table.rows));
            Some(ColumnAnswer { stand_in: None, distinct: left.min(rel.tuples), null_fraction: statistics.nulls() })
        }
    }
}

/// Arms mostly have their own identifiers and labels, and draw their other values from one domain.
fn of_union(root: Root, rel: Rel, at: usize) -> Option<ColumnAnswer> {
    let arms = root.children(rel);
    if arms.len() > MAX_ARMS {
        return None;
    }
    let mut most_values = 1.0_f64;
    let mut all_values = 0.0;
    let mut nulls = 0.0;
    let mut rows = 0.0;
    let mut all_differ = true;
    for arm in arms {
        let output = (*root.outputs_of_child(arm).get(at)?)?;
        let is_constant = output.downcast::<pg_sys::Const>().is_some();
        let statistics = ColumnStatistics::examine(root, output);
        let distinct = if is_constant { 1.0 } else { statistics.known_distinct()? };
        all_differ &= is_constant || distinct >= NEARLY_UNIQUE * arm.tuples;
        most_values = most_values.max(distinct.min(arm.rows));
        all_values += distinct.min(arm.rows);
        nulls += arm.rows * statistics.nulls();
        rows += arm.rows;
    }
    let distinct = if all_differ { all_values } else { most_values };
    Some(ColumnAnswer { stand_in: None, distinct, null_fraction: nulls / rows.max(1.0) })
}
