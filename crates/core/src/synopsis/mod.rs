//! A table's synopsis: a weighted sample of its rows, and exact counts for its heavy join keys.
//!
//! The sample is held by column, and its rows are in priority order, so every prefix is a sample too.
//!
//! A build has three steps. A [`Counter`] per key gives its [`Profile`]. [`Domains`] decides which keys join each
//! other, and their profiles add up to [`DomainFrequencies`]. A second pass feeds a [`Sampler`] and the
//! [`KeyBuilder`]s, and the chosen rows fill the [`ColumnBuilder`]s.

mod column_builder;
mod domains;
pub mod format;
mod frequencies;
mod header;
mod images;
mod key_builder;
mod key_value;
mod merge;
mod parts;
mod profile;
mod sampler;
mod sketch;
#[cfg(test)]
mod tests;

pub use column_builder::{ColumnBuilder, Comparator, Value};
pub use domains::{DomainMember, Domains, KeyName, KeyOutline, Outline};
pub use frequencies::{DomainFrequencies, FrequenciesBuilder};
pub use header::{ColumnInfo, Header, KeyInfo};
pub use key_builder::KeyBuilder;
pub use key_value::{combine, from_integer, mix};
pub use merge::Merge;
pub use parts::{Codes, Column, Dictionary, EvenSample, HeavyValues, Key, KeyValue, Weights};
pub use profile::{Counter, Profile};
pub use sampler::{Drawn, Sampler, spread_pages};
pub use sketch::Sketch;

/// The most rows that a sample can have. Past this, running filters on it costs more than most queries do.
pub const MAX_SAMPLE_ROWS: usize = 1_000_000;
