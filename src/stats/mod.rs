//! What is known of tables: the [`catalog`], each [`synopsis`], and who may see what ([`privacy`]).

pub mod catalog;
pub mod model;
pub mod privacy;
pub mod synopsis;
