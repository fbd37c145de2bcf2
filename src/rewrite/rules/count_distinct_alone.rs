//! Counts values that cannot come twice without sorting them.
//!
//!     SELECT a.x, count(DISTINCT b.id) FROM a JOIN b ON b.a = a.id GROUP BY a.x   =>   SELECT a.x, count(b.id) ...
//!
//! Valid if the value and the keys determine a row of each input. Where another join repeats the values,
//! `group_before_join` takes this step below that join.

use super::Choice;
use crate::rewrite::block::Block;
use crate::rewrite::grouping::Aggregation;
use cardinal_core::grouping::{Options, Plan};
use pgrx::pg_sys;

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    let has_distinct = || {
        block.query.any_expression(|node| node.downcast::<pg_sys::Aggref>().is_some_and(|it| !it.aggdistinct.is_null()))
    };
    if !block.query.hasAggs || !has_distinct() {
        return false;
    }
    let Some(aggregation) = Aggregation::read(block) else { return false };
    let plan = Plan::new(&aggregation.shape.block, &[], Options { counts_alone: true, reduces: false });
    let Some(plan) = plan.filter(|plan| plan.counts_alone() && choice.takes()) else { return false };
    aggregation.rewrite(block, &plan, false);
    true
}
