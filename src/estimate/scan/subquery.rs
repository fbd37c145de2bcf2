//! Looks into a subquery, a CTE or a `UNION ALL`, which the server has planned before the level that reads it.

use crate::estimate::InnerBlocks;
use crate::estimate::result::{columns_of, keys_of};
use crate::pg::column_answer::ColumnAnswer;
use crate::pg::compat;
use crate::pg::expression::aggregate_call;
use crate::pg::nodes::{Node, Ptr, cells, items};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{allowance, memory};
use crate::sampling::{Arm, Budget, Derived, Joined, SampledTable};
use crate::stats::catalog;
use cardinal_core::Rows;
use pgrx::pg_sys::{self, RTEKind};
use std::ffi::CStr;

/// Arms without a sample are left out. With more of the rows than this, the rest cannot speak for them.
const MAX_UNSAMPLED_SHARE: f64 = 0.2;

/// Looking into more arms than this takes longer than a query can wait.
const MAX_ARMS: usize = 32;

pub fn is_union(root: Root, rel: Rel) -> bool {
    rel.rtekind == RTEKind::RTE_SUBQUERY && root.entry(rel).inh
}

/// The level of the statement's subplan with this number.
pub fn level_of_plan(root: Root, plan: i32) -> Option<Root> {
    let at = usize::try_from(plan).ok()?.checked_sub(1)?;
    // SAFETY: the list holds the levels of the subplans, from number 1.
    unsafe { Ptr::new(cells((*root.glob).subroots).get(at)?.ptr_value.cast()) }
}

fn level_of_cte(root: Root, entry: Ptr<pg_sys::RangeTblEntry>) -> Option<Root> {
    let owner = std::iter::successors(Some(root), |level| level.parent()).nth(entry.ctelevelsup as usize)?;
    // SAFETY: the lists hold CTEs, and their plans' numbers in the same order.
    unsafe {
        let mut ctes = items::<pg_sys::CommonTableExpr>(owner.query().cteList);
        let at = ctes.position(|cte| CStr::from_ptr(cte.ctename) == CStr::from_ptr(entry.ctename))?;
        level_of_plan(root, cells(owner.cte_plan_ids).get(at)?.int_value)
    }
}

/// Whether each row that a level returns is a row or a group of its join.
pub fn is_plain(level: Root) -> bool {
    let query = level.query();
    let is_one_row = query.groupClause.is_null() && (query.hasAggs || level.hasHavingQual);
    query.commandType == pg_sys::CmdType::CMD_SELECT
        && query.setOperations.is_null()
        && query.groupingSets.is_null()
        && !is_one_row
}

/// The level that a relation reads, if that is plain and no security barrier hides it.
pub fn level_below(root: Root, rel: Rel) -> Option<Root> {
    let entry = root.entry(rel);
    match entry.rtekind {
        _ if entry.security_barrier || entry.self_reference => None,
        RTEKind::RTE_SUBQUERY => rel.subroot(),
        RTEKind::RTE_CTE => level_of_cte(root, entry),
        _ => None,
    }
    .filter(|&below| is_plain(below))
}

/// A level's output, by column number from 1.
pub fn outputs_of(level: Root) -> Vec<Option<Node>> {
    // SAFETY: the field is a list of target entries in the order of their numbers, each with an expression.
    unsafe {
        let entries = items::<pg_sys::TargetEntry>(level.query().targetList);
        entries.map(|entry| Node::new(entry.expr.cast()).filter(|_| !entry.resjunk)).collect()
    }
}

/// The expression behind a column of `rel`, which reads `level`.
pub fn output_of(level: Root, rel: Rel, column: Node) -> Option<Node> {
    let var = column.column().filter(|var| var.varno as u32 == rel.relid)?;
    *outputs_of(level).get(var.varattno as usize - 1)?
}

/// Whether `extreme` is a subquery's `min` or `max` of the same column of the same table that `column` is.
pub fn is_extreme_of(root: Root, extreme: Node, column: Node) -> bool {
    let source = |level: Root, node: Node| {
        let var = node.column()?;
        Some((level.entry(level.rel(var.varno as usize)?).relid, var.varattno))
            .filter(|it| it.0 != pg_sys::Oid::INVALID)
    };
    let aggregated = || {
        let rel = root.rel(extreme.column()?.varno as usize)?;
        let level = level_below(root, rel)?;
        let call = aggregate_call(output_of(level, rel, extreme)?.without_relabel())?;
        [c"min", c"max"].contains(&call.name).then(|| source(level, call.argument?))?
    };
    aggregated().is_some_and(|aggregated| Some(aggregated) == source(root, column))
}

/// The expressions that no two of a level's rows agree on; none if it neither groups nor is distinct.
fn keys(level: Root) -> Vec<Node> {
    let query = level.query();
    keys_of(level, if query.groupClause.is_null() { query.distinctClause } else { query.groupClause })
}

/// An arm's expressions for the columns of its `UNION ALL`, by column number from 1.
fn outputs_of_child(root: Root, child: Rel) -> Vec<Option<Node>> {
    // SAFETY: the array has an entry for each child, whose list holds an expression or null for each column.
    unsafe {
        let link = Ptr::of(*root.append_rel_array.add(child.relid as usize));
        cells(link.translated_vars).iter().map(|cell| Node::new(cell.ptr_value.cast())).collect()
    }
}

/// A column of a table that the sample lacks, or knows only in part, may be equal to one of its own table's.
pub fn nearest(level: Root, joined: &Joined, output: Node) -> Node {
    let is_own = |node: &Node| node.column().is_some_and(|var| var.varno as u32 == joined.table.rel.relid);
    let equal = |class: crate::pg::optimizer::Class| {
        let members: Vec<Node> = class.members().iter().map(|member| member.expression()).collect();
        members.iter().any(|member| member.equals(output)).then_some(())?;
        members.into_iter().filter(is_own).find(|member| member.result_type() == output.result_type())
    };
    let is_foreign = output.column().is_some() && !is_own(&output);
    is_foreign.then(|| level.classes().into_iter().find_map(equal)).flatten().unwrap_or(output)
}

/// Whether an outer join may put NULLs in place of a relation's row. Its sample knows nothing of those.
pub fn is_padded(level: Root, index: u32) -> bool {
    // SAFETY: both sides are bitmap sets.
    let has = |side| unsafe { pg_sys::bms_is_member(index as i32, side) };
    level
        .special_joins()
        .iter()
        .any(|join| has(join.syn_righthand) || (join.jointype == pg_sys::JoinType::JOIN_FULL && has(join.syn_lefthand)))
}

/// Under `ORDER BY` and `LIMIT`, keeps only the sampled rows that come first.
fn keep_top(level: Root, joined: &mut Joined, rows: f64) -> Option<()> {
    let query = level.query();
    (!query.limitCount.is_null() && query.limitOffset.is_null()).then_some(())?;
    let key = nearest(level, joined, *keys_of(level, query.sortClause).first()?);
    // SAFETY: the list holds the level's sort clauses. The type cache returns a permanent entry.
    let (order, of_type) = unsafe {
        let wanted = (pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR) as i32;
        (
            items::<pg_sys::SortGroupClause>(query.sortClause).next()?,
            Ptr::of(pg_sys::lookup_type_cache(key.result_type(), wanted)),
        )
    };
    [of_type.lt_opr, of_type.gt_opr].contains(&order.sortop).then_some(())?;
    joined.keep_first(key, order.sortop == of_type.gt_opr, order.nulls_first, rows)
}

fn arm_of_level(blocks: &dyn InnerBlocks, level: Root, rows: f64, budget: Budget) -> Option<Arm> {
    let (outputs, keys) = (outputs_of(level), keys(level));
    let telling = if keys.is_empty() { outputs.iter().flatten().copied().collect() } else { keys.clone() };
    let wanted: Vec<u32> = telling
        .into_iter()
        .flat_map(columns_of)
        .map(|var| var.varno as u32)
        .filter(|&index| !is_padded(level, index))
        .collect();
    let mut joined = blocks.block_sample(level, &wanted, !keys.is_empty(), budget)?;
    if keys.is_empty() {
        keep_top(level, &mut joined, rows);
    }
    let outputs = outputs.into_iter().map(|output| Some(nearest(level, &joined, output?))).collect();
    let keys: Vec<Node> = keys.into_iter().map(|key| nearest(level, &joined, key)).collect();
    Arm::new(joined, outputs, &keys, rows, budget)
}

fn arms_of_union(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<Vec<Arm>> {
    let (mut arms, mut missing) = (Vec::new(), 0.0);
    for child in Some(root.children(rel)).filter(|arms| arms.len() <= MAX_ARMS)? {
        let joined = blocks.scan_sample(root, child, budget);
        match joined.and_then(|joined| Arm::new(joined, outputs_of_child(root, child), &[], child.rows, budget)) {
            Some(arm) => arms.push(arm),
            None => missing += child.rows,
        }
    }
    (missing <= MAX_UNSAMPLED_SHARE * union_rows(root, rel)).then_some(arms)
}

/// The rows of a `UNION ALL`. The server has handed its filters to the arms, and each has been estimated.
pub fn union_rows(root: Root, rel: Rel) -> f64 {
    root.children(rel).iter().map(|child| child.rows).sum()
}

/// The sample of a relation that is no table: before its filters, or for a `UNION ALL` after them.
pub fn sample(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<SampledTable> {
    memory::check_stack_depth();
    if allowance::is_spent() {
        return None;
    }
    if matches!(rel.rtekind, RTEKind::RTE_VALUES | RTEKind::RTE_FUNCTION) {
        return SampledTable::listed(root, rel);
    }
    let derived = if is_union(root, rel) && !root.entry(rel).security_barrier {
        Derived::new(arms_of_union(blocks, root, rel, budget)?, union_rows(root, rel), budget)
    } else {
        Derived::new(vec![arm_of_level(blocks, level_below(root, rel)?, rel.tuples, budget)?], rel.tuples, budget)
    };
    Some(SampledTable::derived(root, rel, derived?))
}

/// What the catalog says of the expression behind a column, where the server would not look that far.
pub fn figures(root: Root, rel: Rel, column: i16) -> Option<ColumnAnswer> {
    memory::check_stack_depth();
    if allowance::is_spent() {
        return None;
    }
    let at = usize::try_from(column).ok()?.checked_sub(1)?;
    if is_union(root, rel) && !root.entry(rel).security_barrier {
        let (mut most, mut sum, mut nulls, mut rows, mut all_differ) = (1.0_f64, 0.0, 0.0, 0.0, true);
        for child in Some(root.children(rel)).filter(|arms| arms.len() <= MAX_ARMS)? {
            let output = (*outputs_of_child(root, child).get(at)?)?;
            let is_constant = output.downcast::<pg_sys::Const>().is_some();
            let statistics = catalog::ColumnStatistics::examine(root, output);
            let distinct = if is_constant { 1.0 } else { statistics.known_distinct()? };
            all_differ &= is_constant || distinct >= 0.9 * child.tuples;
            (most, sum) = (most.max(distinct.min(child.rows)), sum + distinct.min(child.rows));
            (nulls, rows) = (nulls + child.rows * statistics.nulls(), rows + child.rows);
        }
        // Arms mostly have their own identifiers and labels, and draw their other values from one domain.
        return Some(ColumnAnswer {
            stand_in: None,
            distinct: if all_differ { sum } else { most },
            null_fraction: nulls / rows.max(1.0),
        });
    }
    let level = level_below(root, rel)?;
    let (output, keys) = ((*outputs_of(level).get(at)?)?, keys(level));
    match keys[..] {
        [] if rel.rtekind == RTEKind::RTE_SUBQUERY || compat::LOOKS_INTO_CTES => None,
        [key] if key.equals(output) => Some(ColumnAnswer { stand_in: None, distinct: rel.tuples, null_fraction: 0.0 }),
        _ => {
            let table = level.rel(output.column()?.varno as usize).filter(|table| !is_padded(level, table.relid))?;
            let statistics = catalog::ColumnStatistics::examine(level, output);
            let all = statistics.known_distinct()?;
            let left = cardinal_core::estimate::distinct_left(
                all,
                Rows::new(table.tuples.max(table.rows)),
                Rows::new(table.rows),
            );
            Some(ColumnAnswer { stand_in: None, distinct: left.min(rel.tuples), null_fraction: statistics.nulls() })
        }
    }
}
