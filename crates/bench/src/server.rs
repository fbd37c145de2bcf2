//! Making scratch databases, and reading results.

pub use crate::connection::Database;
use anyhow::{Context, Result};
use postgres::{Client, SimpleQueryMessage};
use std::str::FromStr;

/// A result as text, with `None` for NULL.
pub type Rows = Vec<Vec<Option<String>>>;

/// A database that is dropped with this value.
pub struct Scratch {
    pub database: Database,
    maintenance: Database,
}

impl Scratch {
    /// An empty database with the extension, on the server of `maintenance`.
    pub fn new(maintenance: &Database) -> Result<Scratch> {
        let scratch = Scratch::create(maintenance, "template0")?;
        scratch.database.connect()?.batch_execute("CREATE EXTENSION pg_cardinal")?;
        Ok(scratch)
    }

    /// A copy of `original`, which must have no other connection.
    pub fn copy_of(original: &Database) -> Result<Scratch> {
        Scratch::create(&original.sibling("postgres"), original.name())
    }

    fn create(maintenance: &Database, template: &str) -> Result<Scratch> {
        let name = format!("cardinal_bench_{}", std::process::id());
        let create = format!("CREATE DATABASE {name} TEMPLATE {}", quote(template));
        maintenance.connect()?.batch_execute(&create).context("cannot create a scratch database")?;
        Ok(Scratch { database: maintenance.sibling(&name), maintenance: maintenance.clone() })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let sql = format!("DROP DATABASE {} WITH (FORCE)", self.database.name());
        if let Err(error) = self.maintenance.connect().and_then(|mut client| Ok(client.batch_execute(&sql)?)) {
            eprintln!("cardinal-bench: database {} is left behind: {error:#}", self.database.name());
        }
    }
}

/// A name as an SQL identifier.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A text as an SQL string, whatever `standard_conforming_strings` says.
pub fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// The server's own message where there is one; the driver's `Display` leaves it out.
pub fn describe(error: &postgres::Error) -> String {
    std::error::Error::source(error).map_or(error.to_string(), ToString::to_string)
}

/// One result per statement.
pub fn results(messages: Vec<SimpleQueryMessage>) -> Vec<Rows> {
    let (mut all, mut rows) = (Vec::new(), Rows::new());
    for message in messages {
        match message {
            SimpleQueryMessage::Row(row) => rows.push((0..row.len()).map(|i| row.get(i).map(String::from)).collect()),
            SimpleQueryMessage::CommandComplete(_) => all.push(std::mem::take(&mut rows)),
            _ => {}
        }
    }
    all
}

/// The last statement's result.
pub fn rows(client: &mut Client, sql: &str) -> Result<Rows, postgres::Error> {
    Ok(results(client.simple_query(sql)?).pop().unwrap_or_default())
}

/// The first value of the last statement's result.
pub fn value<T: FromStr>(client: &mut Client, sql: &str) -> Result<T> {
    let first = rows(client, sql)?.into_iter().flatten().next().flatten();
    first.and_then(|text| text.parse().ok()).with_context(|| format!("unexpected result of: {sql}"))
}
