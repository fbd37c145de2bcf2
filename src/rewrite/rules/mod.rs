//! The rules, one to a file. Each looks at one block, and asks [`Choice::takes`] at each site where it has proved that
//! it may fire. It changes the block only after a yes, and then returns true at once.
//!
//! All may assume that the statement is a `SELECT` without volatile functions, row locks or recursion.

mod count_distinct_alone;
mod drop_foreign_key_join;
mod drop_group_keys;
mod drop_grouping;
mod drop_left_join;
mod evaluate_once;
mod group_before_join;
mod group_on_shards;
mod in_list_to_join;
mod inline_cte;
mod join_to_semi_join;
mod keyset_bound;
mod limit_before_join;
mod limit_before_lookup;
mod merge_scans;
mod not_in_to_anti_join;
mod or_to_union;
mod push_join_keys;
mod range_through_join;
mod subquery_to_join;

use super::Form;
use super::block::Block;
use crate::estimate::join::block::BlockEstimates;
use crate::pg::query::Query;
use cardinal_core::rewrite::{Rule, Rules, Sites};

/// One rule is applied to this many sites of a statement at most.
const MAX_SITES: usize = 16;

/// What planning a form has shown. Nothing, if it has not been planned.
#[derive(Default)]
pub struct Facts {
    /// Whether its plan starts workers.
    pub is_parallel: bool,
    pub estimates: Vec<BlockEstimates>,
}

/// Which of the sites is to be rewritten.
struct Choice<'a> {
    wanted: Option<usize>,
    seen: usize,
    facts: &'a Facts,
    /// A rule adds those that it has applied as steps of its own.
    rules: Rules,
}

impl Choice<'_> {
    fn note(&mut self, rule: Rule, has_fired: bool) {
        if has_fired {
            self.rules = self.rules.with(rule);
        }
    }

    fn takes(&mut self) -> bool {
        self.seen += 1;
        self.wanted == Some(self.seen - 1)
    }

    fn offer(&mut self, rule: Rule, query: Query) -> bool {
        let apply = match rule {
            Rule::KeysetBound => keyset_bound::apply,
            Rule::DropForeignKeyJoin => drop_foreign_key_join::apply,
            Rule::DropLeftJoin => drop_left_join::apply,
            Rule::NotInToAntiJoin => not_in_to_anti_join::apply,
            Rule::SubqueryToJoin => subquery_to_join::apply,
            Rule::OrToUnion => or_to_union::apply,
            Rule::JoinToSemiJoin => join_to_semi_join::apply,
            Rule::RangeThroughJoin => range_through_join::apply,
            Rule::GroupBeforeJoin => group_before_join::apply,
            // It is only ever a step of that one.
            Rule::SemiJoinReduction => return false,
            Rule::DropGrouping => drop_grouping::apply,
            Rule::CountDistinctAlone => count_distinct_alone::apply,
            Rule::GroupOnShards => group_on_shards::apply,
            Rule::LimitBeforeLookup => limit_before_lookup::apply,
            Rule::DropGroupKeys => drop_group_keys::apply,
            Rule::PushJoinKeys => push_join_keys::apply,
            Rule::InlineCte => inline_cte::apply,
            Rule::MergeScans => merge_scans::apply,
            Rule::LimitBeforeJoin => limit_before_join::apply,
            Rule::InListToJoin => in_list_to_join::apply,
            Rule::EvaluateOnce => evaluate_once::apply,
        };
        Block::top(query).any(&mut |block| {
            pgrx::check_for_interrupts!();
            self.seen >= MAX_SITES || (block.query.setOperations.is_null() && apply(block, self))
        })
    }
}

pub fn count_sites(query: Query, rule: Rule, facts: &Facts) -> usize {
    let mut choice = Choice { wanted: None, seen: 0, facts, rules: Rules::default() };
    choice.offer(rule, query);
    choice.seen.min(MAX_SITES)
}

/// A rewritten copy.
pub fn apply(form: Form, rule: Rule, sites: Sites, facts: &Facts) -> Form {
    let (wanted, times) = match sites {
        Sites::All => (0, MAX_SITES),
        Sites::Nth(at) => (at, 1),
    };
    // One site can open another. But the arms of a union each have the sites that were left, so that their number grows.
    let times = if rule == Rule::OrToUnion { times.min(count_sites(form.query, rule, facts)) } else { times };
    let mut form = Form { query: form.query.copy(), rules: form.rules.with(rule) };
    for _ in 0..times {
        let mut choice = Choice { wanted: Some(wanted), seen: 0, facts, rules: form.rules };
        if !choice.offer(rule, form.query) {
            break;
        }
        // A rule may leave one node in two places, and the next would then change both.
        form = Form { query: form.query.copy(), rules: choice.rules };
    }
    form
}
