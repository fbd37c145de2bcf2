//! Building, storing and caching synopses.
//!
//! `ANALYZE` passes through [`hook`], which runs a [`build`] and leaves its parts in the [`store`]. The planner gets
//! a [`Synopsis`] from the [`cache`], and its parts load as they are asked for. Nothing here checks who may see them.

mod build;
mod cache;
mod catalog;
mod cleanup;
mod compat;
mod functions;
mod hasher;
mod hook;
mod loaded;
mod merged;
mod report;
mod scan;
mod settings;
mod store;
mod table;
mod transient;
mod upkeep;
mod values;
mod worker;

#[allow(unused_imports)]
pub use {
    cache::lookup, cardinal_core::synopsis::KeyInfo, hasher::KeyHasher, loaded::Synopsis, merged::merged,
    store::installed, transient::transient, values::datum,
};

pub fn install() {
    settings::define();
    cache::install();
    cleanup::install();
    hook::install();
    worker::install();
}
