//! Small wrappers around the server's pointers and error handling.

pub mod errors;
pub mod nodes;
