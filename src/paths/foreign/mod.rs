//! Scans, joins and aggregates on other servers.

mod postgres_fdw;
pub mod pushdown;
