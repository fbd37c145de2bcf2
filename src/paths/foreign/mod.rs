//! Scans, joins and aggregates on other servers.

mod costing;
mod postgres_fdw;
pub mod pushdown;
