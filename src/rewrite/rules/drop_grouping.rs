//! Drops a grouping whose groups each have one row.
//!
//!     SELECT a.id, max(b.x) FROM a JOIN b ON b.id = a.b GROUP BY a.id   =>   SELECT a.id, b.x FROM a JOIN b ON b.id = a.b
//!
//! Valid if the keys determine a row of each input, by unique keys and equalities.

use super::Choice;
use crate::rewrite::block::Block;
use crate::rewrite::grouping::Aggregation;
use cardinal_core::grouping::{Options, Plan};

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    if block.query.groupClause.is_null() {
        return false;
    }
    let Some(aggregation) = Aggregation::read(block) else { return false };
    let plan = Plan::new(&aggregation.shape.block, &[], Options::default());
    let Some(plan) = plan.filter(|plan| aggregation.may_ungroup(block, plan) && choice.takes()) else { return false };
    aggregation.rewrite(block, &plan, true);
    true
}
