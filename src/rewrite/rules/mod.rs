//! The rules, one to a file. Each looks at one block, and asks [`Choice::takes`] at each site where it has proved that
//! it may fire. It changes the block only after a yes, and then returns true at once.
//!
//! All may assume that the statement is a `SELECT` without volatile functions, row locks or recursion.

mod drop_foreign_key_join;
mod drop_left_join;
mod evaluate_once;
mod in_list_to_join;
mod inline_cte;
mod join_to_semi_join;
mod keyset_bound;
mod limit_before_join;
mod merge_scans;
mod not_in_to_anti_join;
mod or_to_union;
mod push_join_keys;
mod range_through_join;
mod subquery_to_join;

use super::block::Block;
use crate::pg::query::Query;
use cardinal_core::rewrite::{Rule, Sites};

/// One rule is applied to this many sites of a statement at most.
const MAX_SITES: usize = 16;

/// Which of the sites is to be rewritten.
struct Choice {
    wanted: Option<usize>,
    seen: usize,
    /// Whether the statement's plan starts workers.
    is_parallel: bool,
}

impl Choice {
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

pub fn count_sites(query: Query, rule: Rule, is_parallel: bool) -> usize {
    let mut choice = Choice { wanted: None, seen: 0, is_parallel };
    choice.offer(rule, query);
    choice.seen.min(MAX_SITES)
}

/// A rewritten copy.
pub fn apply(query: Query, rule: Rule, sites: Sites, is_parallel: bool) -> Query {
    let (wanted, times) = match sites {
        Sites::All => (0, MAX_SITES),
        Sites::Nth(at) => (at, 1),
    };
    // One site can open another. But the arms of a union each have the sites that were left, so that their number grows.
    let times = if rule == Rule::OrToUnion { times.min(count_sites(query, rule, is_parallel)) } else { times };
    let mut query = query.copy();
    for _ in 0..times {
        if !(Choice { wanted: Some(wanted), seen: 0, is_parallel }).offer(rule, query) {
            break;
        }
        // A rule may leave one node in two places, and the next would then change both.
        query = query.copy();
    }
    query
}
