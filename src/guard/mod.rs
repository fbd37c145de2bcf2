//! Who plans a statement: we or the server, and for a prepared statement, once or for each execution.

mod admission;
pub mod key_lookup;
pub mod prepared;

pub use admission::admit;
