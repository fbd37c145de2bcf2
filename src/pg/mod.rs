//! Small wrappers around the server's pointers and error handling.

pub mod allowance;
pub mod arrays;
pub mod counters;
pub mod encoding;
pub mod errors;
pub mod expression;
pub mod locks;
pub mod memory;
pub mod nodes;
pub mod optimizer;
pub mod own_table;
pub mod plans;
pub mod progress;
pub mod query;
pub mod sandbox;
pub mod shared;
pub mod spi;
pub mod surroundings;
