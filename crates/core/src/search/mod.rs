//! Join search: picks the order, the operators and the access paths together.
//!
//! The [`Memo`] holds, per set of relations, the plans that no other plan of that set beats in every respect: cost,
//! order, parameters and parallelism. The strategies differ only in which pairs of sets they hand it to join.

mod exact;
mod greedy;
mod hash_joins;
mod legality;
mod linear;
mod memo;
mod merge_joins;
mod nested_loops;
mod operators;
mod order;
mod parameterized;
mod plan;
mod problem;
mod strategy;

pub use memo::{EntryId, Memo};
pub use order::Order;
pub use plan::{Deduplicate, Method, Operator, Plan, PlanId};
pub use problem::{Access, Allowed, Input, Parameterization, ParameterizedScan, Problem};
pub use strategy::{Need, Solution, Strategy, Tree, solve};

#[cfg(test)]
mod tests;
