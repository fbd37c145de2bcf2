//! Who plans a statement: we or the server, and for a prepared statement, once or for each execution.

#![forbid(unsafe_code)]

mod admission;
pub mod key_lookup;
pub mod prepared;
pub mod trial;

pub use admission::admit;
