//! Finds the values of the uncorrelated subqueries in a relation's filters, which then count as constants.
//!
//! A cheap one is run. Otherwise `total > (SELECT avg(total) FROM sale)` gets the mean of the subquery's sampled rows.

use crate::estimate::InnerBlocks;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Rel, Root};
use crate::pg::sandbox;
use crate::pg::subquery_values::Uncorrelated;
use crate::sampling::Budget;
use crate::settings;
use pgrx::pg_sys::NodeTag;

/// A subquery may cost this much for each operator of the budget: a twentieth of what its block costs, or 0.3 ms.
const COST_PER_OPERATOR: f64 = 0.01;

/// Whether any has a value now. A list is fetched only for a policy: the samples are enough for other filters.
pub fn resolve(blocks: &dyn InnerBlocks, root: Root, rel: Rel, budget: Budget) -> bool {
    let max_cost = if settings::PLAN_TIME_SAMPLING.get() { budget.operators * COST_PER_OPERATOR } else { 0.0 };
    let in_filters = rel.filters().into_iter().flat_map(|filter| Uncorrelated::all_in(root, filter.expression()));
    let in_policy =
        root.policy_of(rel).into_iter().flatten().flat_map(|condition| Uncorrelated::all_in(root, condition));
    let mut has_any = false;
    for subquery in in_filters.filter(|it| !it.is_list()).chain(in_policy) {
        subquery.resolve(max_cost, || subquery.is_scalar().then(|| estimate(blocks, subquery.block, budget))?);
        has_any |= subquery.has_value();
    }
    has_any
}

fn estimate(blocks: &dyn InnerBlocks, block: Root, budget: Budget) -> Option<Node> {
    let (query, output) = (block.query(), (*block.outputs().first()?)?);
    let is_plain = query.groupClause.is_null() && query.groupingSets.is_null() && query.setOperations.is_null();
    if !is_plain || !query.sortClause.is_null() || !query.limitOffset.is_null() || block.hasHavingQual {
        return None;
    }
    let wanted: Vec<u32> = output.columns().iter().map(|var| var.varno as u32).collect();
    let joined = blocks.block_sample(block, &wanted, true, budget)?;
    if !query.hasAggs {
        return joined.first_value(output, budget);
    }
    let mut are_all_known = true;
    let value = output.replacing(|node| {
        let value = (node.type_ == NodeTag::T_Aggref).then(|| joined.aggregate_value(node, joined.total(), budget))?;
        are_all_known &= value.is_some();
        value
    });
    sandbox::run(|| are_all_known.then(|| value.folded(block)))?.filter(|value| value.type_ == NodeTag::T_Const)
}
