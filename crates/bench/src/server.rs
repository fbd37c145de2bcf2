//! Reaching a database, and making scratch ones.

use anyhow::{Context, Result};
use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use std::env::var;
use std::str::FromStr;

/// A result as text, with `None` for NULL.
pub type Rows = Vec<Vec<Option<String>>>;

/// Where a database is and whom to connect as.
#[derive(Clone)]
pub struct Database(Config);

/// Reads a name, a `key=value` string or a URL. The usual `PG...` variables supply what it leaves out.
impl FromStr for Database {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut config = Config::new();
        if text.contains('=') || text.contains("://") {
            config = text.parse().map_err(|error| describe(&error))?;
        } else {
            config.dbname(text);
        }
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            config.host(&var("PGHOST").unwrap_or("/var/run/postgresql".into()));
        }
        if let ([], Ok(port)) = (config.get_ports(), var("PGPORT")) {
            config.port(port.parse().map_err(|_| format!("PGPORT is \"{port}\", which is no port number"))?);
        }
        if let (None, Ok(user)) = (config.get_user(), var("PGUSER")) {
            config.user(&user);
        }
        if let (None, Ok(password)) = (config.get_password(), var("PGPASSWORD")) {
            config.password(password);
        }
        if let (None, Ok(name)) = (config.get_dbname(), var("PGDATABASE")) {
            config.dbname(&name);
        }
        config.get_dbname().ok_or("it names no database; add dbname=NAME")?;
        config.application_name("cardinal-bench");
        Ok(Database(config))
    }
}

impl Database {
    pub fn name(&self) -> &str {
        self.0.get_dbname().unwrap_or_default()
    }

    /// Another database of the same server.
    pub fn sibling(&self, name: &str) -> Database {
        Database(self.0.clone().dbname(name).clone())
    }

    pub fn connect(&self) -> Result<Client> {
        self.0.connect(NoTls).with_context(|| format!("cannot connect to database \"{}\"", self.name()))
    }
}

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
