//! Takes the first rows before left joins that only add columns.
//!
//!     SELECT ... FROM a LEFT JOIN b ON p WHERE q(a) ORDER BY a.x LIMIT n OFFSET m
//!     =>   SELECT ... FROM (SELECT * FROM a WHERE q(a) ORDER BY x LIMIT n + m) a LEFT JOIN b ON p ORDER BY a.x LIMIT n OFFSET m
//!
//! A left join keeps each row at least once, so no later row of `a` is needed. Valid if neither the conditions nor the
//! order read `b`. Among rows that tie it may pick others, as any plan may.

use super::Choice;
use crate::pg::make;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::rewrite::block::{Block, is_constant, relations};
use crate::rewrite::joins::{Joins, Split, index_of, members};
use pgrx::pg_sys::LimitOption;

/// The rows that it reads at most.
fn rows_needed(query: Query) -> Option<Node> {
    let limit = query.limit().filter(|&limit| is_constant(limit))?;
    let Some(offset) = query.offset() else { return Some(limit.copy()) };
    let [limit, offset] = [limit, offset].map(|count| Some(count).filter(|&it| is_constant(it))?.constant_bigint());
    Some(make::bigint(limit.filter(|&rows| rows >= 0)?.checked_add(offset.filter(|&rows| rows >= 0)?)?))
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let query = block.query;
    let keeps_rows =
        !query.is_grouped() && query.distinctClause.is_null() && !query.hasWindowFuncs && !query.hasTargetSRFs;
    if !keeps_rows || query.sortClause.is_null() || query.limitOption != LimitOption::LIMIT_OPTION_COUNT {
        return false;
    }
    let mut first = Joins::read(query);
    if first.left.is_empty() {
        return false;
    }
    let keys: Vec<Node> = query.sort_keys().into_iter().map(Node::copy).collect();
    let read = relations(&[keys.clone(), first.conditions.clone()].concat());
    let needed = first.left.iter().rposition(|join| members(join.right).iter().any(|index| read.contains(index)));
    let needed = needed.map_or(0, |at| at + 1);
    let is_limited =
        |item: Node| index_of(item).and_then(|at| query.entry_at(at).subquery()).is_some_and(|it| it.limit().is_some());
    let is_done = needed == 0 && matches!(first.items[..], [only] if is_limited(only));
    let Some(rows) = rows_needed(query).filter(|_| needed < first.left.len() && !is_done) else { return false };
    if !Split::is_possible(block, &first) || !choice.takes() {
        return false;
    }
    let rest = first.left.split_off(needed);
    let split = Split::begin(block, &first, rest);
    let limited = first.copy().into_query(query);
    split.add_outputs_to(limited);
    limited.order_like(query, &keys);
    limited.set_limit(rows);
    limited.move_below_own_block(1);
    split.finish(block, c"limited", limited);
    true
}
