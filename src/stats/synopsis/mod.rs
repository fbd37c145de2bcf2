//! Building, storing and caching synopses.
//!
//! `ANALYZE` passes through [`hook`], which runs a [`build`] and leaves its parts in the [`store`]. The planner gets
//! a [`Synopsis`] from the [`cache`], and its parts load as they are asked for. Nothing here checks who may see them.

mod axis;
pub mod build;
mod cache;
pub mod catalog;
pub mod cleanup;
pub mod compat;
mod hasher;
mod loaded;
mod merged;
pub mod report;
mod scan;
mod settings;
pub mod store;
mod table;
mod transient;
mod upkeep;
mod values;
mod worker;

pub use axis::Axis;
pub use cache::{bytes_per_statement, lookup};
pub use hasher::KeyHasher;
pub use loaded::Synopsis;
pub use merged::merged;
pub use store::installed;
pub use transient::transient;
pub use values::datum;

/// The size of a table's file, if it is a kind of table that is sampled here.
pub fn pages_now(table: pgrx::pg_sys::Oid) -> Option<u32> {
    catalog::Class::of(table)?.pages_now()
}

/// Whether `role` may read every row and column of a table.
pub fn is_readable_by(table: pgrx::pg_sys::Oid, role: pgrx::pg_sys::Oid) -> bool {
    catalog::Class::of(table).is_some_and(|class| class.is_readable_by(role))
}

pub fn install() {
    settings::define();
    cache::install();
    cleanup::install();
    worker::install();
}
