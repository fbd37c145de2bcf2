//! What the server's own estimators are told of group keys, and of subqueries' columns.

use super::Context;
use super::scan::subquery;
use crate::pg::column_answer::ColumnAnswer;
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::Root;
use crate::settings::{self, Estimator};
use pgrx::pg_sys::{Oid, RTEKind, RangeTblEntry};
use rustc_hash::FxHashMap;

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
    let answer = subquery::figures(root, rels.find(|&rel| root.entry(rel) == entry)?, column);
    if root.is_planned() {
        context.state.column_answers.borrow_mut().0.insert((entry, column), answer);
    }
    answer
}

/// Whether an index's column is a group key's expression, which must be judged by its columns rather than by the index.
pub fn is_group_key(context: Context, root: Root, index: Oid, column: i16) -> bool {
    context.state.steering.borrow().as_ref().is_some_and(|on| on.root == root && on.is_key(index, column))
}
