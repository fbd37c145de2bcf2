//! Runs a query's own filters and join keys on the tables' samples.
//!
//! A [`SampledTable`] is the only way to a sample's columns, and checks who may read them. Whatever runs an expression
//! or reads a row does so in the sandbox, within a [`Budget`].

mod aggregates;
mod budget;
mod collector;
mod derived;
mod evaluator;
mod expression;
mod filter;
mod histogram;
mod index_dive;
mod index_reader;
mod joined;
mod keys;
mod listed;
mod null_extension;
mod numbered_values;
mod pairs;
mod policy;
mod position;
mod range;
mod scalar;
mod stopwatch;
mod table;
mod table_index;
mod threshold;
mod unnested;
mod wander_join;

pub use budget::Budget;
pub use derived::{Arm, Derived};
pub use evaluator::is_evaluating;
pub use filter::{Filtered, select};
pub use histogram::rarest_column;
pub use index_dive::{DiveCount, IndexDive};
pub use joined::Joined;
pub use keys::paired_keys;
pub use null_extension::null_extended_selectivity;
pub use pairs::{PairCondition, PairSelectivity};
pub use table::{COUNT_NOISE, PageSample, SampledTable};
pub use threshold::Threshold;
pub use unnested::Unnested;
pub use wander_join::{ClassMember, IndexSource, JoinCondition, SourceTable};

/// A value of SQL's: `None` is NULL. Inside another `Option`, the outer `None` is a value that is not known.
type Nullable<T> = Option<T>;
