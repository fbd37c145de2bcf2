//! A connection, with the questions that tests ask of the planner.

use crate::cluster::unique_name;
use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use serde_json::Value;
use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, Mutex};

/// The row of `cardinal.last_plan()`, with NULL as an empty string.
#[derive(Debug)]
pub struct LastPlan {
    pub planned: bool,
    pub reason: String,
    pub tables: usize,
    pub join_search: String,
}

/// A connection to one database.
pub struct Session {
    /// For whatever the helpers do not cover.
    pub client: Client,
    pub host: PathBuf,
    pub database: String,
    notices: Arc<Mutex<Vec<String>>>,
}

impl Session {
    /// A connection through the socket in `host`. The guard is off, so that who plans does not depend on the clock.
    pub fn connect(host: &Path, database: &str, user: &str) -> Session {
        let notices = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&notices);
        let mut client = Config::new()
            .host_path(host)
            .dbname(database)
            .user(user)
            .notice_callback(move |notice| sink.lock().unwrap().push(notice.to_string()))
            .connect(NoTls)
            .unwrap_or_else(|error| panic!("cannot connect to {database}: {error:?}"));
        // The library of 0.1.0 has no such setting.
        let _ = client.batch_execute("SET cardinal.guard = off");
        Session { client, host: host.into(), database: database.into(), notices }
    }

    pub(crate) fn in_new_database(host: &Path) -> Session {
        let name = unique_name();
        Session::connect(host, "postgres", "postgres").run(&format!("CREATE DATABASE {name} TEMPLATE template0"));
        let mut session = Session::connect(host, &name, "postgres");
        session.run("CREATE EXTENSION pg_cardinal");
        session
    }

    /// Another superuser's connection to the same database.
    pub fn another(&self) -> Session {
        self.another_as("postgres")
    }

    /// Another connection to the same database. Roles belong to the whole server, so give each test its own.
    pub fn another_as(&self, user: &str) -> Session {
        Session::connect(&self.host, &self.database, user)
    }

    /// A new role that may read the tables of `public`, and its connection.
    pub fn reader(&mut self, name: &str) -> (String, Session) {
        let role = format!("{}_{name}", self.database);
        self.run(&format!("CREATE ROLE {role} LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}"));
        let session = self.another_as(&role);
        (role, session)
    }

    /// The numbers of a table's stored parts, in order.
    pub fn parts(&mut self, table: &str) -> Vec<i32> {
        let parts = format!("SELECT part FROM cardinal.synopsis_parts WHERE relid = '{table}'::regclass ORDER BY 1");
        self.text(&parts).lines().map(|part| part.parse().unwrap()).collect()
    }

    /// Runs statements. Several in one string share a transaction, so VACUUM needs a call of its own.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// The result as text, with `None` for NULL.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<Option<String>>> {
        let messages = match self.client.simple_query(sql) {
            Ok(messages) => messages,
            Err(error) => panic!("{sql}\n{}", error.as_db_error().map_or(format!("{error:?}"), DbError::to_string)),
        };
        let row = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|i| row.get(i).map(String::from)).collect()),
            _ => None,
        };
        messages.iter().filter_map(row).collect()
    }

    /// The result as `psql -At` prints it: a line per row, `|` between columns, nothing for NULL.
    #[track_caller]
    pub fn text(&mut self, sql: &str) -> String {
        let line = |row: Vec<Option<String>>| row.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>();
        self.rows(sql).into_iter().map(|row| line(row).join("|")).collect::<Vec<_>>().join("\n")
    }

    /// The result's only value, parsed from its text.
    #[track_caller]
    pub fn value<T: FromStr<Err: Debug>>(&mut self, sql: &str) -> T {
        self.text(sql).parse().expect(sql)
    }

    /// The error that a statement must raise.
    #[track_caller]
    pub fn error(&mut self, sql: &str) -> DbError {
        let error = self.client.batch_execute(sql).expect_err(sql);
        error.as_db_error().unwrap_or_else(|| panic!("{sql}\nlost the connection: {error:?}")).clone()
    }

    /// The notices and warnings since the last call, as `WARNING: text`.
    pub fn notices(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notices.lock().unwrap())
    }

    /// The top node of the query's plan, in EXPLAIN's JSON.
    #[track_caller]
    pub fn explain(&mut self, query: &str) -> Value {
        self.value::<Value>(&format!("EXPLAIN (FORMAT JSON) {query}"))[0]["Plan"].take()
    }

    /// The same after running the query, with actual rows.
    #[track_caller]
    pub fn explain_analyze(&mut self, query: &str) -> Value {
        self.value::<Value>(&format!("EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query}"))[0]["Plan"].take()
    }

    /// The plan's node types, parents first.
    #[track_caller]
    pub fn node_types(&mut self, query: &str) -> Vec<String> {
        fn collect(node: &Value, types: &mut Vec<String>) {
            types.push(node["Node Type"].as_str().unwrap().into());
            for child in node["Plans"].as_array().into_iter().flatten() {
                collect(child, types);
            }
        }
        let mut types = Vec::new();
        collect(&self.explain(query), &mut types);
        types
    }

    /// The plan's top row estimate.
    #[track_caller]
    pub fn estimate(&mut self, query: &str) -> f64 {
        self.explain(query)["Plan Rows"].as_f64().unwrap()
    }

    /// How many rows the query returns.
    #[track_caller]
    pub fn count(&mut self, query: &str) -> f64 {
        self.value(&format!("SELECT count(*) FROM ({query}) counted"))
    }

    /// Does `work` with `cardinal.enabled` off.
    pub fn with_stock<T>(&mut self, work: impl FnOnce(&mut Session) -> T) -> T {
        let before = self.text("SHOW cardinal.enabled");
        self.run("SET cardinal.enabled = off");
        let result = work(self);
        self.run(&format!("SET cardinal.enabled = {before}"));
        result
    }

    /// Asserts that both planners return the same rows, in any order, and gives their number. Ours runs last.
    #[track_caller]
    pub fn assert_same_rows(&mut self, query: &str) -> usize {
        let mut stock = self.with_stock(|session| session.rows(query));
        let mut ours = self.rows(query);
        stock.sort();
        ours.sort();
        assert_eq!(ours, stock, "rows differ from stock's: {query}");
        ours.len()
    }

    /// What became of the last statement with a table that this connection planned.
    #[track_caller]
    pub fn last_plan(&mut self) -> LastPlan {
        let mut rows = self.rows("SELECT planned, reason, tables, join_search FROM cardinal.last_plan()");
        let row = rows.pop().expect("nothing was planned").into_iter().map(Option::unwrap_or_default);
        let [planned, reason, tables, join_search] = row.collect::<Vec<_>>().try_into().unwrap();
        LastPlan { planned: planned == "t", reason, tables: tables.parse().unwrap_or(0), join_search }
    }

    /// Asserts that the last statement was planned by the extension, not left to stock.
    #[track_caller]
    pub fn assert_planned(&mut self) -> LastPlan {
        let last = self.last_plan();
        assert!(last.planned, "left to stock: {}", last.reason);
        last
    }
}
