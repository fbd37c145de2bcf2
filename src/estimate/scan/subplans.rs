//! Filters that look a value up in a subquery which could not be made a join: `NOT IN`, or `IN` and `EXISTS` under `OR`.
//!
//! Each sampled row gets the chance that the subquery has its value, as in a semi join. `AND`, `OR` and `NOT` then
//! combine the chances row by row, so the other conditions keep their tie to the value.

use super::subquery::nearest;
use crate::estimate::InnerBlocks;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::{lookup, memory, operands};
use crate::query::subquery::is_plain;
use crate::sampling::{self, Budget, Filtered, SampledTable};
use cardinal_core::estimate::{Selection, has_partner};
use pgrx::pg_sys::{self, BoolExprType, NodeTag};

fn has_look_up(filter: Node) -> bool {
    filter.any(|node| node.uncorrelated_any().is_some())
}

/// Per sampled row the chance that the subquery has its value.
fn is_found(
    blocks: &dyn InnerBlocks,
    table: &SampledTable,
    plan: Ptr<pg_sys::SubPlan>,
    budget: Budget,
) -> Option<Vec<f32>> {
    let test = plan.test()?.comparison()?;
    let is_equality = lookup::op_hashjoinable(test.operator, test.left.result_type());
    if !is_equality || test.right.without_relabel().type_ != NodeTag::T_Param {
        return None;
    }
    let block = table.root.block_of_subplan(plan.plan_id).filter(|&block| is_plain(block))?;
    // These drop values that the sample still has.
    if !block.query().havingQual.is_null() || !block.query().limitCount.is_null() {
        return None;
    }
    let output = (*block.outputs().first()?)?;
    let wanted: Vec<u32> = output.columns().iter().map(|var| var.varno as u32).collect();
    let joined = blocks.block_sample(block, &wanted, false, budget)?;
    let output = nearest(block, &joined, output);
    let reads_only =
        |node: Node, table: &SampledTable| node.columns().iter().all(|var| var.varno as u32 == table.rel.relid);
    if !reads_only(test.left, table) || !reads_only(output, &joined.table) {
        return None;
    }
    let (ours, theirs) = sampling::paired_keys([table, &joined.table], &[[test.left, output]], budget)?;
    let present: Vec<f32> = joined.counts.iter().map(|count| count.min(1.0)).collect();
    Some(has_partner(&ours, &theirs, &joined.rows, &present))
}

/// Per sampled row the chance that it passes.
fn chances(blocks: &dyn InnerBlocks, table: &SampledTable, filter: Node, budget: Budget) -> Option<Vec<f32>> {
    memory::check_stack_depth();
    if let Some(plan) = filter.uncorrelated_any() {
        return is_found(blocks, table, plan, budget);
    }
    let Some(logic) = filter.downcast::<pg_sys::BoolExpr>().filter(|_| has_look_up(filter)) else {
        return Some(sampling::select(table, filter, budget)?.chances());
    };
    let mut parts = operands::of_boolean(logic).map(|part| chances(blocks, table, part, budget));
    let mut all = parts.next()??;
    if logic.boolop == BoolExprType::NOT_EXPR {
        for chance in &mut all {
            // A chance above 1 stands for rows whose values the sample lacks, and has no complement.
            *chance = 1.0 - chance.min(1.0);
        }
    }
    for part in parts {
        for (a, b) in all.iter_mut().zip(part?) {
            *a = if logic.boolop == BoolExprType::AND_EXPR { *a * b } else { *a + b - a.min(1.0) * b.min(1.0) };
        }
    }
    Some(all)
}

/// Applies those of the skipped filters that look values up.
pub fn apply(blocks: &dyn InnerBlocks, table: &SampledTable, filtered: &mut Filtered, budget: Budget) {
    for clause in filtered.skipped.clone() {
        let filter = clause.expression();
        if has_look_up(filter)
            && let Some(chances) = chances(blocks, table, filter, budget)
        {
            filtered.keep(clause, Selection::by_chance(chances));
        }
    }
}
