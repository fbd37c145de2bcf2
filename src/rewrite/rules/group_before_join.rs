//! Groups some of a block's inputs before it joins them.
//!
//!     SELECT a.x, count(*), sum(b.y) FROM a JOIN b ON b.k = a.k GROUP BY a.x
//!     =>   SELECT a.x, sum(g.n), sum(g.y) FROM a JOIN (SELECT k, count(*) AS n, sum(y) AS y FROM b GROUP BY k) g
//!          ON g.k = a.k GROUP BY a.x
//!
//! Valid if every aggregate can take weights or ignores them, and equal keys are identical or only ever compared for
//! equality. What moves below a join now meets rows that the join would have dropped, and must raise no error there.

use super::{Choice, group_on_shards};
use crate::rewrite::block::Block;
use crate::rewrite::grouping::Aggregation;
use crate::settings;
use cardinal_core::grouping::{self, Options};
use cardinal_core::rewrite::Rule;

pub(super) fn apply(block: &Block, choice: &mut Choice) -> bool {
    if block.query.range_table().nth(1).is_none() || Aggregation::is_partial(block) {
        return false;
    }
    let Some(aggregation) = Aggregation::read(block).filter(|it| it.shape.block.inputs.len() > 1) else { return false };
    let (shape, is_enabled) = (&aggregation.shape, |rule| !settings::disabled_rules().contains(rule));
    let options =
        Options { counts_alone: is_enabled(Rule::CountDistinctAlone), reduces: is_enabled(Rule::SemiJoinReduction) };
    if !aggregation.may_reorder(block) {
        return false;
    }
    let plan = match settings::FORCE_REWRITES.get() {
        true => grouping::arbitrary(&shape.block, options),
        false => shape.best_plan(block, &choice.facts.estimates, options),
    };
    let Some(plan) = plan.filter(|_| choice.takes()) else { return false };
    let ungroups = is_enabled(Rule::DropGrouping) && aggregation.may_ungroup(block, &plan);
    let subqueries = aggregation.rewrite(block, &plan, ungroups);
    choice.note(Rule::DropGrouping, ungroups);
    choice.note(Rule::CountDistinctAlone, plan.counts_alone());
    choice.note(Rule::SemiJoinReduction, plan.groupings.iter().any(|grouping| grouping.reduced_by.is_some()));
    // Over shards, the grouping alone would gain nothing.
    for inner in subqueries.into_iter().filter_map(|index| block.read_by(index)) {
        inner.any(&mut |inner| {
            choice.note(Rule::GroupOnShards, is_enabled(Rule::GroupOnShards) && group_on_shards::fire(inner));
            false
        });
    }
    true
}
