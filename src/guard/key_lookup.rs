//! Spots the statements that any planner gets right, from the query alone, so that they pay almost nothing.

use crate::pg::lookup;
use crate::pg::nodes::Node;
use crate::pg::query::Query;
use crate::settings::{self, CostModel};
use pgrx::pg_sys::{self, NodeTag, RTEKind};

/// Whether there is anything to scan: `SELECT 1` and `INSERT ... VALUES` have nothing.
#[inline]
pub fn reads_tables(query: Query) -> bool {
    if query.hasSubLinks || !query.cteList.is_null() || query.count_from_items() > 1 {
        return true;
    }
    // An `INSERT`'s first entry is its target.
    let is_insert = query.commandType == pg_sys::CmdType::CMD_INSERT;
    query
        .range_table()
        .skip(usize::from(is_insert))
        .any(|entry| entry.rtekind == RTEKind::RTE_SUBQUERY || (entry.rtekind == RTEKind::RTE_RELATION && !is_insert))
}

/// Whether a function supplies rows. Only feedback can tell more of their number than the server does.
pub fn calls_functions(query: Query) -> bool {
    query.hasTargetSRFs
        || query.range_table().any(|entry| matches!(entry.rtekind, RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC))
}

/// Whether the statement reads one table, by a value for each column of its primary key.
#[inline]
pub fn is_key_lookup(query: Query) -> bool {
    let mut entries = query.range_table();
    let (Some(table), None, Some(condition)) = (entries.next(), entries.next(), query.where_clause()) else {
        return false;
    };
    if query.hasSubLinks || !query.cteList.is_null() || has_changed_costs() {
        return false;
    }
    table.primary_key().is_some_and(|mut key| key.all(|column| condition.any_conjunct(|part| fixes(part, column))))
}

/// A user who has changed the costs wants to see them applied.
#[inline]
fn has_changed_costs() -> bool {
    settings::COST_MODEL.get() != CostModel::Calibrated || settings::IO_WEIGHT.get() != settings::CPU_WEIGHT.get()
}

/// Whether a condition equates the column with a constant or a parameter.
#[inline]
fn fixes(condition: Node, column: i16) -> bool {
    let Some(call) = condition.downcast::<pg_sys::OpExpr>() else { return false };
    let Some(sides) = call.sides() else { return false };
    let is_value = |side: &Node| matches!(side.without_relabel().type_, NodeTag::T_Const | NodeTag::T_Param);
    let is_column = |side: &Node| side.column().is_some_and(|var| var.varattno == column);
    sides.iter().any(is_value)
        && sides.iter().any(is_column)
        && lookup::get_oprrest(call.opno).to_u32() == pg_sys::F_EQSEL
}
