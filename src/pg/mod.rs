//! Small wrappers around the server's pointers and error handling.

pub mod allowance;
pub mod arrays;
pub mod catalog_rows;
pub mod collapse_limits;
pub mod column_answer;
pub mod compat;
pub mod counters;
pub mod declared_keys;
pub mod encoding;
pub mod errors;
pub mod execution;
pub mod expression;
pub mod extended_statistics;
pub mod join_switches;
pub mod locks;
#[allow(dead_code)]
pub mod lookup;
pub mod memory;
pub mod nodes;
pub mod operands;
pub mod optimizer;
pub mod own_table;
pub mod parameters;
pub mod plan_ticket;
pub mod planner_hooks;
pub mod plans;
pub mod primary_key;
pub mod privileges;
pub mod progress;
pub mod query;
pub mod row_counter;
pub mod sandbox;
#[allow(dead_code)]
pub mod server_settings;
pub mod session;
pub mod shared;
pub mod spi;
pub mod statistics;
pub mod surroundings;
pub mod tree_walk;
