//! A filter that keeps each group's greatest or least row: `score = (SELECT max(score) FROM post WHERE topic = p.topic)`.
//!
//! The server takes the subquery for any one value. But one row of each group passes, so with 100 topics, 100 do.

use crate::pg::expression::aggregate_call;
use crate::pg::lookup;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Clause, Rel, Root};
use crate::query::subquery::table_column;
use crate::stats::catalog;
use pgrx::pg_sys::{self, SubLinkType};

/// `None` for any other filter.
pub fn selectivity(root: Root, rel: Rel, filter: Clause) -> Option<f64> {
    let test = filter
        .expression()
        .comparison()
        .filter(|test| lookup::get_oprrest(test.operator).to_u32() == pg_sys::F_EQSEL)?;
    let against = |column: Node, other: Node| Some((column, other.without_relabel().downcast::<pg_sys::SubPlan>()?));
    let (column, plan) = against(test.left, test.right).or_else(|| against(test.right, test.left))?;
    let block = root.block_of_subplan(plan.plan_id).filter(|_| plan.subLinkType == SubLinkType::EXPR_SUBLINK)?;
    let call = aggregate_call((*block.outputs().first()?)?.without_relabel())
        .filter(|it| [c"min", c"max"].contains(&it.name))?;
    let aggregated = call.argument?.column()?;
    let source = block.query().range_table().nth(aggregated.varno as usize - 1)?.relid;
    if table_column(root, column)? != (source, aggregated.varattno) {
        return None;
    }
    let mut keys = plan.arguments();
    keys.dedup_by(|a, b| a.equals(*b));
    let groups = keys.iter().map(|&key| catalog::distinct_values(root, key)).product::<Option<f64>>()?;
    let with_key = keys.iter().map(|&key| 1.0 - catalog::null_fraction(root, key).get()).fold(1.0, f64::min);
    Some((groups / (rel.tuples * with_key).max(1.0)).min(1.0))
}
