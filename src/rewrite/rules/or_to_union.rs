//! An `OR` over subqueries or several tables, as a union of arms that can each use their own indexes.
//!
//!     SELECT ... FROM t WHERE p OR q
//!     =>   SELECT ... FROM (SELECT * FROM t WHERE p UNION ALL SELECT * FROM t WHERE q AND p IS NOT TRUE) t
//!
//! Each row comes from the first arm that holds for it, so duplicates stay as they were. The joins are written once per
//! arm and must give the same rows each time. A later arm is now tested where an earlier one holds, and must raise no
//! error there.

use super::Choice;
use crate::pg::make;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::rewrite::block::{Block, relations};
use crate::rewrite::joins::{Joins, Split};
use crate::rewrite::proofs;
use pgrx::pg_sys::NodeTag;

/// Each arm is planned, and tests all the earlier ones.
const MAX_ARMS: usize = 6;

/// On one table's columns alone, the server combines indexes by itself.
fn defeats_indexes(condition: Node) -> bool {
    let read = relations(&[condition]).len();
    let is_row_test = |node: Node| node.type_ == NodeTag::T_SubLink && !relations(&[node]).is_empty();
    read > 1 || condition.any(is_row_test)
}

fn are_repeatable(block: &Block, joins: &Joins) -> bool {
    let rows = joins.copy().into_query(block.query);
    rows.move_below_own_block(1);
    proofs::is_repeatable(&block.child(rows))
}

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let joins = Joins::read(block.query);
    for (at, &condition) in joins.conditions.iter().enumerate() {
        let arms = condition.or_arms();
        let applies = (2..=MAX_ARMS).contains(&arms.len())
            && defeats_indexes(condition)
            && proofs::has_safe_conditions(block)
            && Split::is_possible(block, &joins)
            && are_repeatable(block, &joins);
        if !applies || !choice.takes() {
            continue;
        }
        let split = Split::begin(block, &joins, Vec::new());
        let query_of = |nth: usize| {
            let mut own = joins.clone();
            let earlier = arms[..nth].iter().map(|&arm| make::is_not_true(arm));
            own.conditions.splice(at..=at, arms[nth].and_parts().into_iter().chain(earlier));
            let query = own.copy().into_query(block.query);
            split.add_outputs_to(query);
            query.move_below_own_block(2);
            query
        };
        let union = Query::union_all(&(0..arms.len()).map(query_of).collect::<Vec<_>>());
        split.finish(block, c"arms", union);
        return true;
    }
    false
}
