//! Joins: the core searches, and the server builds what wins.

pub mod block;
mod build;
pub mod capture;
mod inputs;
pub mod search;
pub mod stock;
mod stock_shape;
