//! `load`: puts a data set into a new or empty database, and analyzes it.

mod folder;
mod setup;
mod skewed;
pub mod tpch;

use crate::output;
use crate::server::{self, Database};
use anyhow::{Context, Result, ensure};
use postgres::error::SqlState;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// A folder with schema.sql, TABLE.csv[.gz] and indexes.sql, or with setup.sql; or `tpch`; or `skewed`
    data: PathBuf,
    /// The database to fill, which is created if need be: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// Create the database as a copy of this one, which must have no connection, and run setup.sql there
    #[arg(long, value_name = "DATABASE")]
    copy_of: Option<String>,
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
    let setup = options.data.join("setup.sql");
    let (has_schema, has_setup) = (options.data.join("schema.sql").is_file(), setup.is_file());
    if !matches!(data, Some("tpch" | "skewed")) {
        ensure!(options.scale.is_none(), "--scale is only for the data sets tpch and skewed");
        ensure!(has_schema || has_setup, "{} has no schema.sql and no setup.sql", options.data.display());
    }
    ensure!(options.copy_of.is_none() || (has_setup && !has_schema), "--copy-of is for a folder with setup.sql alone");

    let mut client = match &options.copy_of {
        Some(original) => create(&options.db, &format!("TEMPLATE {}", server::quote(original)))?,
        None => empty_database(&options.db)?,
    };
    // The order in which a statement writes rows follows its plan, and the data must not depend on our planner.
    client.batch_execute("SET cardinal.enabled = off")?;
    client.batch_execute("BEGIN; CREATE EXTENSION IF NOT EXISTS pg_cardinal")?;
    match data {
        Some("tpch") => tpch::load(&mut client, scale)?,
        Some("skewed") => skewed::load(&mut client, scale)?,
        _ if has_schema => folder::load(&mut client, &options.data)?,
        _ => {}
    }
    client.batch_execute("COMMIT")?;
    if has_setup {
        eprintln!("running {}", setup.display());
        setup::run(&mut client, &setup)?;
    }
    eprintln!("analyzing");
    client.batch_execute("VACUUM ANALYZE")?;
    options.workload.as_ref().map_or(Ok(()), |path| output::write(path, &skewed::workload(&mut client)?))
}

fn empty_database(database: &Database) -> Result<postgres::Client> {
    let mut client = connect_or_create(database)?;
    let tables = "SELECT count(*) FROM pg_stat_user_tables WHERE schemaname <> 'cardinal'";
    let empty = server::value::<u64>(&mut client, tables)? == 0;
    ensure!(empty, "database \"{}\" has tables already; drop it, or name another", database.name());
    Ok(client)
}

fn create(database: &Database, options: &str) -> Result<postgres::Client> {
    let create = format!("CREATE DATABASE {} {options}", server::quote(database.name()));
    database.sibling("postgres").connect()?.batch_execute(&create).context("cannot create the database")?;
    database.connect()
}

fn connect_or_create(database: &Database) -> Result<postgres::Client> {
    let missing = |error: &anyhow::Error| {
        error.downcast_ref().and_then(postgres::Error::code) == Some(&SqlState::INVALID_CATALOG_NAME)
    };
    match database.connect() {
        Err(error) if missing(&error) => create(database, ""),
        result => result,
    }
}
