//! Who plans a statement: we or the server, and for a prepared statement, once or for each execution.

#![forbid(unsafe_code)]

mod admission;
pub mod comparison;
mod identity;
pub mod key_lookup;
pub mod owners;
pub mod prepared;
pub mod runs;
pub mod statements;
pub mod trial;

pub use admission::{Admission, admit};

pub fn install() {
    statements::install();
    trial::TRIALS.reserve();
}
