//! Building, storing and caching synopses.
//!
//! `ANALYZE` ends in [`commands`], which runs a [`build`] and leaves its parts in the [`store`]. The planner gets a
//! [`Synopsis`] from the [`cache`], and its parts load as they are asked for, once for the whole server. Who may see
//! them is for [`privacy`](super::privacy) to say.

mod axis;
mod build;
mod cache;
pub mod cleanup;
mod commands;
mod eligibility;
mod hasher;
mod launcher;
mod loaded;
mod merged;
mod places;
pub mod requests;
mod scan;
mod store;
mod stored;
mod subset;
mod table;
mod transient;
mod upkeep;
mod values;

pub use axis::Axis;
pub use cache::{bytes_per_statement, install, invalidate, lookup};
pub use commands::{FinishedCommand, after_command};
pub use eligibility::{LABEL_PROVIDER, pages_now};
pub use hasher::KeyHasher;
pub use launcher::run_launcher;
pub use loaded::Synopsis;
pub use merged::merged;
pub use places::Places;
pub use store::installed;
pub use subset::{Passed, even, visible};
pub use transient::transient;
pub use upkeep::run_worker;
pub use values::datum;
