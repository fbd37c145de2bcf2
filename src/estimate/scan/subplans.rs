//! Filters that look a value up in a subquery which could not be made a join: `NOT IN`, or `IN` and `EXISTS` under `OR`.
//!
//! Each sampled row gets the chance that the subquery has its value, as in a semi join. `AND`, `OR` and `NOT` then
//! combine the chances row by row, so the other conditions keep their tie to the value.

use super::subquery::{is_plain, level_of_plan, nearest, outputs_of};
use crate::estimate::InnerBlocks;
use crate::estimate::result::columns_of;
use crate::pg::nodes::{Node, Ptr, items};
use crate::sampling::{self, Budget, Filtered, SampledTable};
use cardinal_core::estimate::{Selection, has_partner};
use pgrx::pg_sys::{self, BoolExprType, NodeTag};

/// The plan that a node runs, if it is an `= ANY` on a subquery that does not depend on the row.
fn look_up(node: Node) -> Option<Ptr<pg_sys::SubPlan>> {
    let is_look_up =
        |plan: &Ptr<pg_sys::SubPlan>| plan.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK && plan.parParam.is_null();
    // SAFETY: each node is of its tag's type. An `EXISTS` with a simple key has such a plan as its alternative.
    unsafe {
        match node.type_ {
            NodeTag::T_SubPlan => Some(Ptr::of(node.raw().cast())).filter(is_look_up),
            NodeTag::T_AlternativeSubPlan => {
                items((*node.raw().cast::<pg_sys::AlternativeSubPlan>()).subplans).find(is_look_up)
            }
            _ => None,
        }
    }
}

fn is_found(
    blocks: &dyn InnerBlocks,
    table: &SampledTable,
    plan: Ptr<pg_sys::SubPlan>,
    budget: Budget,
) -> Option<Vec<f32>> {
    // SAFETY: the test is null or an expression.
    let test = unsafe { Node::new(plan.testexpr) }?.comparison()?;
    // SAFETY: a catalog look-up.
    let is_equality = unsafe { pg_sys::op_hashjoinable(test.operator, test.left.result_type()) };
    (is_equality && test.right.without_relabel().type_ == NodeTag::T_Param).then_some(())?;
    let level = level_of_plan(table.root, plan.plan_id).filter(|&level| is_plain(level))?;
    // These drop values that the sample still has.
    (level.query().havingQual.is_null() && level.query().limitCount.is_null()).then_some(())?;
    let output = (*outputs_of(level).first()?)?;
    let wanted: Vec<u32> = columns_of(output).iter().map(|var| var.varno as u32).collect();
    let joined = blocks.block_sample(level, &wanted, false, budget)?;
    let output = nearest(level, &joined, output);
    let reads_only =
        |node: Node, table: &SampledTable| columns_of(node).iter().all(|var| var.varno as u32 == table.rel.relid);
    (reads_only(test.left, table) && reads_only(output, &joined.table)).then_some(())?;
    let (ours, theirs) = sampling::paired_keys([table, &joined.table], &[[test.left, output]], budget)?;
    let present: Vec<f32> = joined.counts.iter().map(|count| count.min(1.0)).collect();
    Some(has_partner(&ours, &theirs, &joined.rows, &present))
}

/// Per sampled row the chance that it passes.
fn chances(blocks: &dyn InnerBlocks, table: &SampledTable, filter: Node, budget: Budget) -> Option<Vec<f32>> {
    crate::pg::memory::check_stack_depth();
    if let Some(plan) = look_up(filter) {
        return is_found(blocks, table, plan, budget);
    }
    let Some(logic) = filter.downcast::<pg_sys::BoolExpr>().filter(|_| filter.any(|node| look_up(node).is_some()))
    else {
        return Some(sampling::select(table, filter, budget)?.chances());
    };
    // SAFETY: the arguments are expressions.
    let mut parts = unsafe { items(logic.args) }.map(|part| chances(blocks, table, part, budget));
    let mut all = parts.next()??;
    // A chance above 1 stands for rows whose values the sample lacks, and has no complement.
    let not = |chance: f32| 1.0 - chance.min(1.0);
    if logic.boolop == BoolExprType::NOT_EXPR {
        all.iter_mut().for_each(|chance| *chance = not(*chance));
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
        let filter = Some(clause.expression()).filter(|filter| filter.any(|node| look_up(node).is_some()));
        if let Some(chances) = filter.and_then(|filter| chances(blocks, table, filter, budget)) {
            filtered.keep(clause, Selection::by_chance(chances));
        }
    }
}
