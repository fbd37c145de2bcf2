//! Safe views of the optimizer's structures.
//!
//! All of them live in the planner's memory until the statement is planned, and we keep none longer. A list is
//! copied when it is read, because the server edits lists in place.

mod clause;
mod fields;
mod index;
mod join;
mod new_paths;
mod path;
mod path_keys;
mod rel;
mod relids;
mod root;
mod upper_path;

pub use clause::stock_selectivity;
pub use index::IndexColumn;
pub use join::JoinCall;
pub use new_paths::allocated;
pub use path_keys::{PathKeys, direction};
pub use rel::{PathLists, PathsAside};
pub use relids::Relids;

use super::nodes::Ptr;
use pgrx::pg_sys;

pub type Root = Ptr<pg_sys::PlannerInfo>;
pub type Rel = Ptr<pg_sys::RelOptInfo>;
pub type Path = Ptr<pg_sys::Path>;
pub type Index = Ptr<pg_sys::IndexOptInfo>;
pub type Clause = Ptr<pg_sys::RestrictInfo>;
pub type Class = Ptr<pg_sys::EquivalenceClass>;
