//! The rows of `UNION`, `INTERSECT` and `EXCEPT`, by counting the distinct rows of their arms' samples together.

use super::sample_for;
use crate::estimate::InnerBlocks;
use crate::estimate::result::set_rows;
use crate::estimate::scan::subquery::{is_plain, outputs_of};
use crate::estimate::scan::table::expression_budget;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use crate::sampling::Budget;
use cardinal_core::estimate::set_operations::SetOperand;
use pgrx::pg_sys::{self, NodeTag, SetOperation};

/// Looking into more arms than this takes longer than a query can wait.
const MAX_ARMS: usize = 16;

/// A node of a set operation's tree.
enum Part {
    Arm(usize),
    Operation(Ptr<pg_sys::SetOperationStmt>, [Node; 2]),
}

impl Part {
    fn of(node: Node) -> Part {
        // SAFETY: the tree has only these two kinds of node, and an operation has both its inputs.
        unsafe {
            pg_sys::check_stack_depth();
            if node.type_ == NodeTag::T_RangeTblRef {
                return Part::Arm((*node.raw().cast::<pg_sys::RangeTblRef>()).rtindex as usize);
            }
            let operation = Ptr::of(node.raw().cast::<pg_sys::SetOperationStmt>());
            Part::Operation(operation, [Node::of(operation.larg), Node::of(operation.rarg)])
        }
    }
}

/// The number of arms under `node` that are among `arms`; or as an error, the lowest operation that has them all.
fn find(node: Node, arms: &[usize]) -> Result<usize, Node> {
    match Part::of(node) {
        Part::Arm(index) => Ok(usize::from(arms.contains(&index))),
        Part::Operation(_, [left, right]) => match find(left, arms)? + find(right, arms)? {
            found if found == arms.len() => Err(node),
            found => Ok(found),
        },
    }
}

fn arm(blocks: &dyn InnerBlocks, rel: Rel, budget: Budget) -> SetOperand {
    let sampled = || {
        let level = rel.subroot().filter(|&level| is_plain(level))?;
        let outputs: Vec<Node> = outputs_of(level).into_iter().flatten().collect();
        let (joined, outputs) = sample_for(blocks, level, &outputs, &[], budget)?;
        let query = level.query();
        let is_grouped = !query.groupClause.is_null() || !query.distinctClause.is_null();
        let rows = if is_grouped { joined.total() } else { rel.rows };
        Some(SetOperand::sampled(joined.members(&outputs, rows, true, budget)?, rel.rows))
    };
    sampled().unwrap_or_else(|| SetOperand::unknown(rel.rows))
}

fn bag(blocks: &dyn InnerBlocks, root: Root, node: Node, budget: Budget) -> Option<SetOperand> {
    match Part::of(node) {
        Part::Arm(index) => Some(arm(blocks, root.rel(index)?, budget)),
        Part::Operation(operation, [left, right]) => {
            let (left, right) = (bag(blocks, root, left, budget)?, bag(blocks, root, right, budget)?);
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

/// Runs once an operation, or one of its arms, has its paths.
pub fn resize(blocks: &dyn InnerBlocks, root: Root, result: Rel) -> Option<()> {
    let arms = result.members();
    (!root.hasRecursion && (2..=MAX_ARMS).contains(&arms.len()) && !result.is_empty()).then_some(())?;
    // SAFETY: the field is null or the tree's top.
    let node = find(unsafe { Node::new(root.query().setOperations) }?, &arms).err()?;
    let Part::Operation(operation, _) = Part::of(node) else { return None };
    let path = (!operation.all).then(|| result.paths().first().copied())??;
    let budget = Budget(expression_budget(path.total_cost).0 / arms.len() as f64);
    let rows = bag(blocks, root, node, budget).filter(SetOperand::is_measured)?.rows;
    set_rows(result, rows);
    Some(())
}
