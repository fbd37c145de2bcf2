//! Sorts groups before they are joined, so that only the first need their look-ups.
//!
//!     SELECT a.name, g.n FROM (SELECT k, count(*) AS n FROM b GROUP BY k) g JOIN a ON a.id = g.k ORDER BY g.n LIMIT 10
//!     =>   the same, with ORDER BY n in the subquery too
//!
//! The order of a subquery's rows changes no result. The planner can then keep it through a nested loop, which ends when
//! the limit is reached, however many groups have found no partner.

use super::Choice;
use crate::pg::nodes::Node;
use crate::rewrite::block::Block;
use crate::rewrite::joins::Joins;
use crate::rewrite::proofs;
use pgrx::pg_sys;

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let query = block.query;
    if query.limit().is_none() || query.is_grouped() || query.hasWindowFuncs || !query.distinctClause.is_null() {
        return false;
    }
    let (joins, keys) = (Joins::read(query), query.sort_keys());
    let Some(first) = keys.first().and_then(|&key| joins.item_column(key)) else { return false };
    let entry = block.entry_of(first);
    let Some(groups) = entry.subquery().filter(|it| !it.groupClause.is_null() && joins.inputs().len() > 1) else {
        return false;
    };
    let is_plain = groups.sortClause.is_null()
        && groups.distinctClause.is_null()
        && groups.groupingSets.is_null()
        && groups.limits().next().is_none()
        && !groups.hasTargetSRFs
        && !entry.lateral;
    let output = |key: &Node| {
        let column = key.downcast::<pg_sys::Var>().filter(|it| it.varlevelsup == 0 && it.varno == first.varno)?;
        proofs::are_safe(block, &[*key]).then(|| groups.outputs()[column.varattno as usize - 1].copy())
    };
    let outputs: Vec<Node> = keys.iter().map_while(output).collect();
    if !is_plain || outputs.is_empty() || !choice.takes() {
        return false;
    }
    groups.order_like(query, &outputs);
    true
}
