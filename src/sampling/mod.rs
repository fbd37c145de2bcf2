//! Runs a query's own filters and join keys on the tables' samples.

mod aggregates;
mod collector;
mod derived;
mod evaluator;
mod expression;
pub mod fences;
mod filter;
mod ground;
mod index_reader;
mod joined;
mod keys;
mod listed;
mod padding;
mod pairs;
mod position;
pub mod privacy;
mod probe;
mod range;
mod rare;
mod table;
mod threshold;
mod unnested;

pub use derived::{Arm, Derived};
pub use evaluator::{Budget, is_evaluating};
pub use filter::{Filtered, select};
pub use ground::{Link, Tables, Walkable};
pub use joined::Joined;
pub use keys::paired_keys;
pub use padding::null_extended_selectivity;
pub use pairs::{Condition, Share};
pub use probe::{Counted, FilterProbe};
pub use rare::rarest_column;
pub use table::{PageSample, SampledTable};
pub use threshold::Threshold;
pub use unnested::Unnested;
