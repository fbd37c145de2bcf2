//! The sample of a subquery, a CTE or a `UNION ALL`, from those of the query blocks inside it.

use crate::estimate::InnerBlocks;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::{allowance, lookup, memory};
use crate::query::subquery::{block_below, is_null_extended, is_plain, is_union};
use crate::sampling::{Arm, Budget, Derived, Joined, SampledTable};
use cardinal_core::estimate::Sources;
use pgrx::pg_sys::RTEKind;

/// Arms without a sample are left out. With more of the rows than this, the rest cannot speak for them.
const MAX_UNSAMPLED_FRACTION: f64 = 0.2;

/// Looking into more arms than this takes longer than a query can wait.
pub const MAX_ARMS: usize = 32;

/// A column of a table that the sample lacks, or knows only in part, may be equal to one of its own table's.
pub fn nearest(block: Root, joined: &Joined, output: Node) -> Node {
    let is_own = |node: &Node| node.column().is_some_and(|var| var.varno as u32 == joined.table.rel.relid);
    if output.column().is_none() || is_own(&output) {
        return output;
    }
    for class in block.classes() {
        let members: Vec<Node> = class.members().iter().map(|member| member.expression()).collect();
        if !members.iter().any(|member| member.equals(output)) {
            continue;
        }
        if let Some(own) = members.into_iter().filter(is_own).find(|own| own.result_type() == output.result_type()) {
            return own;
        }
    }
    output
}

/// Under `ORDER BY` and `LIMIT`, keeps only the sampled rows that come first.
fn keep_top(block: Root, joined: &mut Joined, rows: f64) {
    let query = block.query();
    if query.limitCount.is_null() || !query.limitOffset.is_null() {
        return;
    }
    let Some(order) = block.first_sort_clause() else { return };
    let key = nearest(block, joined, block.keys_of([order])[0]);
    let default = lookup::default_order(key.result_type());
    if order.sortop == default.less || order.sortop == default.greater {
        joined.keep_first(key, order.sortop == default.greater, order.nulls_first, rows);
    }
}

fn arm_of_block(blocks: &dyn InnerBlocks, block: Root, rows: f64, budget: Budget) -> Option<Arm> {
    let outputs = block.outputs();
    let keys = block.unique_keys();
    let telling = if keys.is_empty() { outputs.iter().flatten().copied().collect() } else { keys.clone() };
    let wanted: Vec<u32> = telling
        .into_iter()
        .flat_map(Node::columns)
        .map(|var| var.varno as u32)
        .filter(|&index| !is_null_extended(block, index))
        .collect();
    let mut joined = blocks.block_sample(block, &wanted, !keys.is_empty(), budget)?;
    if keys.is_empty() {
        keep_top(block, &mut joined, rows);
    }
    let outputs = outputs.into_iter().map(|output| Some(nearest(block, &joined, output?))).collect();
    let keys: Vec<Node> = keys.into_iter().map(|key| nearest(block, &joined, key)).collect();
    Arm::new(joined, outputs, &keys, rows, budget)
}

fn arms_of_union(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> Option<Vec<Arm>> {
    let children = root.children(rel);
    if children.len() > MAX_ARMS {
        return None;
    }
    let mut arms = Vec::new();
    let mut missing = 0.0;
    for child in children {
        let joined = blocks.scan_sample(root, child, budget);
        match joined.and_then(|joined| Arm::new(joined, root.outputs_of_child(child), &[], child.rows, budget)) {
            Some(arm) => arms.push(arm),
            None => missing += child.rows,
        }
    }
    (missing <= MAX_UNSAMPLED_FRACTION * union_rows(root, rel)).then_some(arms)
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
    } else if root.entry(rel).security_barrier {
        let block = rel.subroot().filter(|&block| is_plain(block) && is_one_table(block))?;
        Derived::new(vec![arm_of_block(blocks, block, rel.tuples, budget)?], rel.tuples, budget)
    } else {
        Derived::new(vec![arm_of_block(blocks, block_below(root, rel)?, rel.tuples, budget)?], rel.tuples, budget)
    };
    let mut table = SampledTable::derived(root, rel, derived?);
    if root.entry(rel).security_barrier {
        table.source |= Sources::POLICY;
    }
    Some(table)
}

/// Behind a barrier, only such a block has a sample of just the rows that it shows.
fn is_one_table(block: Root) -> bool {
    matches!(block.base_rels()[..], [rel] if rel.rtekind == RTEKind::RTE_RELATION)
}
