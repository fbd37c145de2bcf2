//! Questions about a subquery, a CTE or a `UNION ALL`, which the server has planned before the block that reads it.

use crate::pg::expression::aggregate_call;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Relids, Root};
use pgrx::pg_sys::{self, JoinType, Oid, RTEKind};

pub fn is_union(root: Root, rel: Rel) -> bool {
    rel.rtekind == RTEKind::RTE_SUBQUERY && root.entry(rel).inh
}

/// Whether each row that a block returns is a row or a group of its join.
pub fn is_plain(block: Root) -> bool {
    let query = block.query();
    let is_one_row = query.groupClause.is_null() && (query.hasAggs || block.hasHavingQual);
    query.commandType == pg_sys::CmdType::CMD_SELECT
        && query.setOperations.is_null()
        && query.groupingSets.is_null()
        && !is_one_row
}

/// The block that a relation reads, if that is plain and no security barrier hides it.
pub fn block_below(root: Root, rel: Rel) -> Option<Root> {
    let entry = root.entry(rel);
    match entry.rtekind {
        _ if entry.security_barrier || entry.self_reference => None,
        RTEKind::RTE_SUBQUERY => rel.subroot(),
        RTEKind::RTE_CTE => root.block_of_cte(entry),
        _ => None,
    }
    .filter(|&below| is_plain(below))
}

/// The expression behind a column of `rel`, which reads `block`.
pub fn output_of(block: Root, rel: Rel, column: Node) -> Option<Node> {
    let var = column.column().filter(|var| var.varno as u32 == rel.relid)?;
    *block.outputs().get(var.varattno as usize - 1)?
}

/// Whether no two of a grouped subquery's rows agree on a column: each other group key is filtered to one value.
pub fn is_unique_output(root: Root, rel: Rel, column: Node) -> bool {
    let Some(block) = block_below(root, rel).filter(|block| !block.query().hasTargetSRFs) else { return false };
    let equalities = rel.filters().into_iter().filter(|filter| !filter.mergeopfamilies.is_null());
    let fixed =
        equalities.filter_map(|filter| filter.expression().comparison()).filter(|it| it.right.columns().is_empty());
    let known: Vec<Node> = fixed.map(|it| it.left).chain([column]).filter_map(|it| output_of(block, rel, it)).collect();
    let keys = block.unique_keys();
    !keys.is_empty() && keys.iter().all(|key| known.iter().any(|output| output.equals(*key)))
}

/// The table and the number of the column that an expression is.
pub fn table_column(block: Root, expression: Node) -> Option<(Oid, i16)> {
    let var = expression.column()?;
    let table = block.entry(block.rel(var.varno as usize)?).relid;
    (table != Oid::INVALID).then_some((table, var.varattno))
}

/// The table's column of which `extreme` is a subquery's `min` or `max`.
fn column_of_extreme(root: Root, extreme: Node) -> Option<(Oid, i16)> {
    let rel = root.rel(extreme.column()?.varno as usize)?;
    let block = block_below(root, rel)?;
    let call = aggregate_call(output_of(block, rel, extreme)?.without_relabel())?;
    if call.name != c"min" && call.name != c"max" {
        return None;
    }
    table_column(block, call.argument?)
}

/// Whether `extreme` is a subquery's `min` or `max` of the same column of the same table that `column` is.
pub fn is_extreme_of(root: Root, extreme: Node, column: Node) -> bool {
    column_of_extreme(root, extreme).is_some_and(|aggregated| Some(aggregated) == table_column(root, column))
}

/// Whether an outer join may put NULLs in place of a relation's row. Its sample knows nothing of those.
pub fn is_null_extended(block: Root, index: u32) -> bool {
    let is_in = |side: Relids| side.iter().any(|member| member == index as usize);
    block
        .special_joins()
        .iter()
        .any(|join| is_in(join.syn_righthand()) || (join.jointype == JoinType::JOIN_FULL && is_in(join.syn_lefthand())))
}
