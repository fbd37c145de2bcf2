//! Small wrappers around the server's pointers and error handling.

pub mod arrays;
pub mod counters;
pub mod encoding;
pub mod errors;
pub mod expression;
pub mod nodes;
pub mod optimizer;
pub mod own_table;
pub mod plans;
pub mod progress;
pub mod shared;
pub mod spi;
