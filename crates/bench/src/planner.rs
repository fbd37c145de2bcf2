//! A connection that plans with stock or with pg_cardinal, and can change nothing.

use crate::server::{self, Database, Rows};
use anyhow::{Context, Result, ensure};
use postgres::error::SqlState;
use postgres::{Client, Statement};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::time::Instant;

/// How often a statement runs under the guard before it is timed.
pub const GUARD_RUNS: usize = 10;

/// A setting's name and value.
pub type Setting = (String, String);

pub fn parse_setting(text: &str) -> Result<Setting, String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Profile {
    /// No parallel workers and no JIT
    Serial,
    /// The server's own settings
    Defaults,
}

/// The options that say how each planner is set up.
#[derive(clap::Args)]
pub struct Settings {
    /// The settings that both planners start from
    #[arg(long, value_enum, default_value = "serial")]
    profile: Profile,
    /// A setting for both planners
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting)]
    set: Vec<Setting>,
    /// A setting for stock only
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting)]
    set_stock: Vec<Setting>,
    /// A setting for pg_cardinal only
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting)]
    set_ours: Vec<Setting>,
    /// Seconds after which a statement is cancelled
    #[arg(long, value_name = "SECONDS", default_value_t = 20.0, value_parser = parse_timeout)]
    timeout: f64,
}

fn parse_timeout(text: &str) -> Result<f64, String> {
    let fits = |seconds: &f64| (1.0..=f64::from(i32::MAX)).contains(&(seconds * 1e3));
    text.parse().ok().filter(fits).ok_or("expected seconds, from 0.001 to 2147483".into())
}

impl Settings {
    pub fn timeout_ms(&self) -> f64 {
        (self.timeout * 1e3).round()
    }

    pub fn stock(&self) -> Side {
        self.side("stock", false, &self.set_stock)
    }

    pub fn ours(&self) -> Side {
        self.side("cardinal", true, &self.set_ours)
    }

    fn side(&self, name: &str, enabled: bool, own: &[Setting]) -> Side {
        let mut side = Side { name: name.into(), enabled, guard: false, settings: Vec::new() };
        side = side.with("statement_timeout", &self.timeout_ms().to_string());
        if let Profile::Serial = self.profile {
            side = side.with("max_parallel_workers_per_gather", "0").with("jit", "off");
        }
        side.settings.extend(self.set.iter().chain(own).cloned());
        side
    }
}

/// One of the planners under comparison.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Side {
    pub name: String,
    pub enabled: bool,
    /// Whether `cardinal.guard` is on, which leaves a statement to stock where pg_cardinal does not pay.
    #[serde(default)]
    pub guard: bool,
    pub settings: Vec<Setting>,
}

impl Side {
    pub fn with(mut self, name: &str, value: &str) -> Side {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Plans nothing with pg_cardinal on the way, so the connection is as cold as a new one.
    pub fn connect(&self, database: &Database) -> Result<Planner> {
        let mut client = database.connect()?;
        // Until the library is loaded, SHOW knows nothing of its settings.
        if client.batch_execute("SHOW cardinal.net_weight").is_err() {
            let hint = "cannot load pg_cardinal; install it and add it to shared_preload_libraries";
            client.batch_execute("LOAD 'pg_cardinal'").context(hint)?;
        }
        client.batch_execute("SET cardinal.enabled = off")?;
        let installed = !client.query("SELECT FROM pg_extension WHERE extname = 'pg_cardinal'", &[])?.is_empty();
        ensure!(installed, "database \"{}\" lacks the extension; run CREATE EXTENSION pg_cardinal", database.name());
        set_guard(&mut client, self.guard)?;
        // The timeout comes last, so that a short one cannot cancel the set-up.
        let mut settings: Vec<_> = self.settings.iter().collect();
        settings.sort_by_key(|(name, _)| name == "statement_timeout");
        for (name, value) in settings {
            client.execute("SELECT set_config($1, $2, false)", &[name, value]).context(format!("cannot set {name}"))?;
        }
        client.batch_execute(&format!("SET cardinal.enabled = {}", self.enabled))?;
        Ok(Planner { client, setup: Vec::new() })
    }
}

/// Does nothing under a library that has no guard.
pub fn set_guard(client: &mut Client, on: bool) -> Result<()> {
    if !client.query("SELECT WHERE current_setting('cardinal.guard', true) IS NOT NULL", &[])?.is_empty() {
        client.batch_execute(&format!("SET cardinal.guard = {on}"))?;
    }
    Ok(())
}

/// What EXPLAIN says of a query.
pub struct Plan {
    pub rows: f64,
    pub cost: f64,
    pub planning_ms: f64,
    /// The table of each scan.
    pub tables: Vec<String>,
}

/// The row of `cardinal.last_plan()`.
#[derive(Clone, Serialize, Deserialize)]
pub struct LastPlan {
    pub planned: bool,
    pub reason: Option<String>,
    pub join_search: Option<String>,
    #[serde(default)]
    pub rules: Vec<String>,
}

impl LastPlan {
    pub const QUERY: &str = "SELECT planned, reason, join_search FROM cardinal.last_plan()";
    /// This one needs version 0.2.0 of the extension.
    pub const QUERY_WITH_RULES: &str =
        "SELECT planned, reason, join_search, array_to_string(cardinal.last_rewrites(), ' ') FROM cardinal.last_plan()";

    pub fn from_rows(rows: &Rows) -> LastPlan {
        let column = |i: usize| rows.first().and_then(|row| row.get(i)?.clone());
        let rules = column(3).unwrap_or_default().split_whitespace().map(String::from).collect();
        LastPlan { planned: column(0).as_deref() == Some("t"), reason: column(1), join_search: column(2), rules }
    }
}

pub struct Planner {
    pub client: Client,
    /// `SET` commands for each transaction.
    pub setup: Vec<String>,
}

impl Planner {
    /// Does `work` in a read-only transaction and rolls that back. `None` is a timeout.
    fn guarded<T>(&mut self, work: impl FnOnce(&mut Client) -> Result<T, postgres::Error>) -> Result<Option<T>> {
        self.client.batch_execute("BEGIN READ ONLY")?;
        // The extended protocol refuses a second statement in one, and none of them can leave the transaction writable.
        let mut commands = self.setup.iter().flat_map(|command| [command, "SET TRANSACTION READ ONLY"]);
        let set_up = commands.try_for_each(|command| self.client.query_typed(command, &[]).map(drop));
        let result = set_up.and_then(|()| work(&mut self.client));
        let ended = self.client.batch_execute("ROLLBACK");
        match result {
            Err(error) if error.code() != Some(&SqlState::QUERY_CANCELED) => Err(error.into()),
            result => Ok(ended.map(|()| result.ok())?),
        }
    }

    /// Plans one statement without running it. `None` is a timeout.
    pub fn explain(&mut self, sql: &str) -> Result<Option<Plan>> {
        // The extended protocol refuses a second statement, which EXPLAIN would not cover.
        let explain = format!("EXPLAIN (SUMMARY, FORMAT JSON) {sql}");
        let Some(rows) = self.guarded(|client| client.query_typed(&explain, &[]))? else { return Ok(None) };
        let Json(text) = rows.first().context("EXPLAIN returned nothing")?.try_get(0)?;
        // A plan nests as deep as it has tables.
        let mut parser = serde_json::Deserializer::from_str(&text);
        parser.disable_recursion_limit();
        let json = &Value::deserialize(&mut parser)?[0];
        let number = |value: &Value| value.as_f64().context("this statement has no plan");
        let mut tables = Vec::new();
        scanned_tables(&json["Plan"], &mut tables);
        Ok(Some(Plan {
            rows: number(&json["Plan"]["Plan Rows"])?,
            cost: number(&json["Plan"]["Total Cost"])?,
            planning_ms: number(&json["Planning Time"])?,
            tables,
        }))
    }

    /// Runs one statement that [`Planner::explain`] accepted, and gives its rows and milliseconds. `None` is a timeout.
    pub fn execute(&mut self, sql: &str) -> Result<Option<(Rows, f64)>> {
        self.guarded(|client| {
            let start = Instant::now();
            let messages = client.simple_query(sql)?;
            let ms = start.elapsed().as_secs_f64() * 1e3;
            Ok((server::results(messages).pop().unwrap_or_default(), ms))
        })
    }

    /// The columns of a statement's result.
    pub fn describe(&mut self, sql: &str) -> Result<Statement> {
        self.guarded(|client| client.prepare(sql))?.context("parsing timed out")
    }

    /// The rows of `sql` under this planner, then those of `stock_queries` under stock. `None` is a timeout.
    pub fn in_one_snapshot(&mut self, sql: &str, stock_queries: &[&str]) -> Result<Option<Vec<Rows>>> {
        self.guarded(|client| {
            client.batch_execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")?;
            let mut results = vec![server::rows(client, sql)?];
            client.batch_execute("SET LOCAL cardinal.enabled = off")?;
            for query in stock_queries {
                // Preparing refuses a second statement.
                client.prepare(query)?;
                results.push(server::rows(client, query)?);
            }
            Ok(results)
        })
    }

    pub fn last_plan(&mut self) -> Result<LastPlan> {
        let rows = server::rows(&mut self.client, LastPlan::QUERY_WITH_RULES);
        Ok(LastPlan::from_rows(&rows.or_else(|_| server::rows(&mut self.client, LastPlan::QUERY))?))
    }
}

fn scanned_tables(node: &Value, tables: &mut Vec<String>) {
    tables.extend(node["Relation Name"].as_str().map(String::from));
    for child in node["Plans"].as_array().into_iter().flatten() {
        scanned_tables(child, tables);
    }
}

/// A `json` value's text.
struct Json(String);

impl postgres::types::FromSql<'_> for Json {
    fn from_sql(_: &postgres::types::Type, raw: &[u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Json(String::from_utf8(raw.to_vec())?))
    }

    fn accepts(kind: &postgres::types::Type) -> bool {
        *kind == postgres::types::Type::JSON
    }
}
