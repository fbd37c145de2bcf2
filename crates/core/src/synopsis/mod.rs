//! A table's synopsis: a weighted sample of its rows, and exact counts for its heavy join keys.
//!
//! The sample is held by column, and its rows are in priority order, so every prefix is a sample too.

mod parts;

pub use parts::{Codes, Column, Dictionary, Key, KeyValue, Weights};
