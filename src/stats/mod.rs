//! What is known of tables: the [`catalog`], each [`synopsis`], and who may see what.

pub mod catalog;
pub mod fences;
pub mod privacy;
pub mod synopsis;
