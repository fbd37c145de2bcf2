//! Learns row counts from executions, and sends a recurring statement back to the server if its plan is faster.
//!
//! While a statement is planned, a [`Learner`] names its scans and joins ([`fingerprint`]) and looks them up in the
//! [`store`]. It then finds their nodes in the finished plan ([`notes`]) and ties a [`watch`] to it. The executor's
//! hooks count those nodes' rows ([`counting`]) and write them to the store ([`executor`]).

pub mod counting;
mod fingerprint;
mod learner;
pub mod notes;
pub mod store;
mod versions;
pub mod watch;

pub use learner::Learner;

pub fn install() {
    store::COUNTS.reserve();
    store::RACES.reserve();
    versions::TABLES.reserve();
}
