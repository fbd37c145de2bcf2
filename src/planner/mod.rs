//! The planner's hooks, and all that stands between them and the core.
//!
//! Per query level: the server's structures become a join graph ([`graph`]) and filtered tables ([`table`]); each
//! table's ways of access are priced ([`access`]); the core searches ([`joins`]); the winner becomes paths ([`build`]).

mod access;
mod attempt;
mod build;
mod collapse;
mod compat;
mod conditions;
mod crossover;
mod declined;
mod derived;
mod explain;
mod fresh;
mod generic;
mod graph;
mod groups;
mod harvest;
mod hooks;
mod index_paths;
mod joins;
mod key_lookup;
mod level;
pub mod model;
mod postgres_fdw;
mod probed;
mod rare;
mod remote;
mod result;
mod scans;
mod statement;
mod statistics;
mod stats_hooks;
mod stock;
mod subplans;
mod suppliers;
mod switches;
mod table;
pub mod trace;
mod walk;

pub use graph::{Numbering, Origin};
pub use hooks::{install, is_only_planner};
pub use statement::Declined;
