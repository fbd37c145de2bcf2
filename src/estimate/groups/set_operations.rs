//! The rows of `UNION`, `INTERSECT` and `EXCEPT`, by counting the distinct rows of their arms' samples together.

use super::sample_for;
use crate::estimate::InnerBlocks;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::set_operation_tree::{Operation, SetTree};
use crate::query::subquery::is_plain;
use crate::sampling::Budget;
use cardinal_core::estimate::set_operations::SetOperand;
use pgrx::pg_sys::SetOperation;
use std::ops::ControlFlow::{self, Break, Continue};

/// Looking into more arms than this takes longer than a query can wait.
const MAX_ARMS: usize = 16;

/// Counts the arms in `tree` that are among `arms`, and stops at the lowest operation that has them all.
fn find(tree: SetTree, arms: &[usize]) -> ControlFlow<Operation, usize> {
    match tree {
        SetTree::Arm(index) => Continue(usize::from(arms.contains(&index))),
        SetTree::Operation(operation) => {
            let [left, right] = SetTree::inputs(operation);
            let found = find(left, arms)? + find(right, arms)?;
            if found == arms.len() { Break(operation) } else { Continue(found) }
        }
    }
}

fn arm(blocks: &dyn InnerBlocks, rel: Rel, budget: Budget) -> SetOperand {
    let sampled = || {
        let block = rel.subroot().filter(|&block| is_plain(block))?;
        let outputs: Vec<Node> = block.outputs().into_iter().flatten().collect();
        let (joined, outputs) = sample_for(blocks, block, &outputs, &[], budget)?;
        let query = block.query();
        let is_grouped = !query.groupClause.is_null() || !query.distinctClause.is_null();
        let rows = if is_grouped { joined.total() } else { rel.rows };
        Some(SetOperand::sampled(joined.members(&outputs, rows, true, budget)?, rel.rows))
    };
    sampled().unwrap_or_else(|| SetOperand::unknown(rel.rows))
}

fn operand(blocks: &dyn InnerBlocks, root: Root, tree: SetTree, budget: Budget) -> Option<SetOperand> {
    match tree {
        SetTree::Arm(index) => Some(arm(blocks, root.rel(index)?, budget)),
        SetTree::Operation(operation) => {
            let [left, right] = SetTree::inputs(operation);
            let left = operand(blocks, root, left, budget)?;
            let right = operand(blocks, root, right, budget)?;
            match (operation.op, operation.all) {
                (SetOperation::SETOP_UNION, true) => Some(left.union_all(right)),
                (SetOperation::SETOP_UNION, false) => Some(left.union_all(right).distinct()),
                (SetOperation::SETOP_INTERSECT, false) => left.intersect(right),
                (SetOperation::SETOP_EXCEPT, false) => left.except(right),
                _ => None,
            }
        }
    }
}

/// The rows of `result`, if it is an operation that removes duplicates. To be asked once it has its paths.
pub fn rows(blocks: &dyn InnerBlocks, root: Root, result: Rel) -> Option<f64> {
    let arms: Vec<usize> = result.relids().iter().collect();
    if root.hasRecursion || !(2..=MAX_ARMS).contains(&arms.len()) || result.is_empty() {
        return None;
    }
    let operation = find(SetTree::of(root)?, &arms).break_value()?;
    if operation.all {
        return None;
    }
    let cost = result.paths().first()?.total_cost;
    let budget = Budget::for_cost(cost).part(arms.len());
    let whole = operand(blocks, root, SetTree::Operation(operation), budget)?;
    whole.is_measured().then_some(whole.rows)
}
