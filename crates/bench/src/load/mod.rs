//! `load`: puts a data set into an empty database, in one transaction, and analyzes it.

mod folder;
mod skewed;
pub mod tpch;

use crate::output;
use crate::server::{self, Database};
use anyhow::{Context, Result, ensure};
use postgres::error::SqlState;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// A folder with schema.sql, TABLE.csv[.gz] and indexes.sql; or `tpch`; or `skewed`
    data: PathBuf,
    /// The database to fill, which is created if need be: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// The size of `tpch` (its scale factor) or `skewed` (millions of rows in the largest table) [default: 1]
    #[arg(long)]
    scale: Option<f64>,
    /// Where to write the queries of `skewed`, with their true counts
    #[arg(long, value_name = "FILE", value_parser = output::writable, required_if_eq("data", "skewed"))]
    workload: Option<PathBuf>,
}

/// Below this TPC-H's generator repeats keys; above it, keys outgrow `int`.
const SCALES: std::ops::RangeInclusive<f64> = 0.01..=300.0;

pub fn main(options: &Options) -> Result<()> {
    let (data, scale) = (options.data.to_str(), options.scale.unwrap_or(1.0));
    ensure!(SCALES.contains(&scale), "--scale must be between {} and {}", SCALES.start(), SCALES.end());
    ensure!(options.workload.is_none() || data == Some("skewed"), "--workload is only for the data set skewed");
    if !matches!(data, Some("tpch" | "skewed")) {
        ensure!(options.scale.is_none(), "--scale is only for the data sets tpch and skewed");
        ensure!(options.data.join("schema.sql").is_file(), "{} has no schema.sql", options.data.display());
    }

    let mut client = connect_or_create(&options.db)?;
    let tables = "SELECT count(*) FROM pg_stat_user_tables WHERE schemaname <> 'cardinal'";
    let empty = server::value::<u64>(&mut client, tables)? == 0;
    ensure!(empty, "database \"{}\" has tables already; drop it, or name another", options.db.name());
    client.batch_execute("BEGIN; CREATE EXTENSION IF NOT EXISTS pg_cardinal")?;
    match data {
        Some("tpch") => tpch::load(&mut client, scale)?,
        Some("skewed") => skewed::load(&mut client, scale)?,
        _ => folder::load(&mut client, &options.data)?,
    }
    client.batch_execute("COMMIT")?;
    eprintln!("analyzing");
    client.batch_execute("VACUUM ANALYZE")?;
    options.workload.as_ref().map_or(Ok(()), |path| output::write(path, &skewed::workload(&mut client)?))
}

fn connect_or_create(database: &Database) -> Result<postgres::Client> {
    let missing = |error: &anyhow::Error| {
        error.downcast_ref().and_then(postgres::Error::code) == Some(&SqlState::INVALID_CATALOG_NAME)
    };
    match database.connect() {
        Err(error) if missing(&error) => {
            let create = format!("CREATE DATABASE {}", server::quote(database.name()));
            database.sibling("postgres").connect()?.batch_execute(&create).context("cannot create the database")?;
            database.connect()
        }
        result => result,
    }
}
