//! Learns row counts from executions.
//!
//! While a statement is planned, a [`Learner`] names its scans and joins ([`fingerprint`]) and looks them up in the
//! [`store`]. It then finds their nodes in the finished plan ([`plan_nodes`]). Each execution counts those nodes' rows,
//! and writes them to the store ([`row_counts`]). Those of new constants also teach the learned [`corrections`].

pub mod corrections;
mod fingerprint;
mod learner;
mod plan_nodes;
mod row_counts;
mod store;
mod versions;

pub use learner::Learner;
pub use row_counts::RowCounts;
pub use store::{COUNTS, Label, owner};

pub fn install() {
    store::COUNTS.reserve();
    corrections::reserve();
    versions::TABLES.reserve();
}
