//! The queries to measure: a table of them, `.sql` files, a server log, `pg_stat_statements`, or TPC-H's.

mod log;
mod recorded;
mod table;

pub use recorded::Skipped;

use crate::server::{self, Database};
use crate::{input, load};
use anyhow::{Context, Result, bail, ensure};
use recorded::Recorded;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use table::Table;

#[derive(Debug, PartialEq)]
pub struct Query {
    pub id: String,
    pub sql: String,
    /// The true number of rows, if the workload gives it.
    pub rows: Option<u64>,
    /// Whether it is timed as `count(*)`, rather than as it stands.
    pub counted: bool,
    /// The `SET` commands that were in force for it.
    pub setup: Vec<String>,
    /// How many of the recorded executions it stands for. `None` in a workload that was made to be run.
    pub calls: Option<f64>,
}

#[derive(Default)]
pub struct Queries {
    pub usable: Vec<Query>,
    pub skipped: Vec<Skipped>,
}

impl Query {
    pub fn new(id: &str, sql: &str) -> Query {
        let sql = sql.trim_start().trim_end_matches(|c: char| c == ';' || c.is_whitespace());
        Query { id: id.into(), sql: sql.into(), rows: None, counted: false, setup: Vec::new(), calls: None }
    }

    /// The statement whose time is taken.
    pub fn timed_sql(&self) -> String {
        /// With one of these, `count(*)` in place of `*` would count something else.
        const CLAUSES: [&str; 10] =
            ["group", "having", "order", "limit", "offset", "fetch", "for", "union", "intersect", "except"];
        if !self.counted {
            return self.sql.clone();
        }
        let lower = self.sql.to_ascii_lowercase();
        let plain = !lower.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| CLAUSES.contains(&word));
        match lower.strip_prefix("select * from ") {
            Some(rest) if plain => format!("SELECT count(*) FROM {}", &self.sql[lower.len() - rest.len()..]),
            _ => format!("SELECT count(*) FROM ({}\n) counted", self.sql),
        }
    }
}

/// The options that choose the database and its queries.
#[derive(clap::Args)]
pub struct Workload {
    /// A .sql file or a folder of them, a server log, a table of queries, `pg_stat_statements` or its CSV, or `tpch`
    workload: PathBuf,
    /// The database: a name, a connection string or a URL [default: as psql's]
    #[arg(long, short, default_value = "", hide_default_value = true)]
    pub db: Database,
    /// Only the queries with these ids
    #[arg(long, value_name = "ID,...", value_delimiter = ',')]
    only: Vec<String>,
    /// How many of a log's statements to take that differ only in their constants
    #[arg(long, value_name = "N", default_value = "3")]
    examples: NonZeroUsize,
}

impl Workload {
    /// Such as `travel/ceb`.
    pub fn name(&self) -> String {
        format!("{}/{}", self.db.name(), self.workload.file_stem().unwrap_or_default().to_string_lossy())
    }

    pub fn queries(&self) -> Result<Queries> {
        let (name, mut queries) = (self.workload.display(), self.read()?);
        let ids =
            || queries.usable.iter().map(|query| &query.id).chain(queries.skipped.iter().map(|skipped| &skipped.id));
        ensure!(ids().next().is_some(), "{name} holds no query");
        if let Some(id) = self.only.iter().find(|wanted| ids().all(|id| id != *wanted)) {
            bail!("{name} has no query \"{id}\"");
        }
        let is_wanted = |id: &String| self.only.is_empty() || self.only.contains(id);
        queries.usable.retain(|query| is_wanted(&query.id));
        queries.skipped.retain(|skipped| is_wanted(&skipped.id));
        Ok(queries)
    }

    fn read(&self) -> Result<Queries> {
        let path = self.workload.as_path();
        let made = |usable| Ok(Queries { usable, skipped: Vec::new() });
        if path.as_os_str() == "tpch" {
            return made(load::tpch::queries(&mut self.db.connect()?)?);
        }
        if path.as_os_str() == "pg_stat_statements" {
            return self.sift(live_statistics(&self.db)?, usize::MAX);
        }
        if path.is_dir() {
            let mut all = Queries::default();
            for (name, path) in input::files(path, &[".sql"])? {
                let Queries { usable, skipped } = self.script(&name, &path)?;
                all.usable.extend(usable);
                all.skipped.extend(skipped);
            }
            return Ok(all);
        }
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let lower = file.to_ascii_lowercase();
        if let Some(stem) = lower.strip_suffix(".sql").or(lower.strip_suffix(".sql.gz")) {
            return self.script(&file[..stem.len()], path);
        }
        let text = input::read(path)?;
        let in_file = || path.display().to_string();
        if let Some(recorded) = log::parse(&text, self.db.name()).with_context(in_file)? {
            return self.sift(recorded, self.examples.get());
        }
        match table::parse(&text).with_context(in_file)? {
            Table::Queries(queries) => made(queries),
            Table::Statistics(recorded) => self.sift(recorded, usize::MAX),
        }
    }

    /// A file of one statement is that statement, whatever it does.
    fn script(&self, name: &str, path: &Path) -> Result<Queries> {
        let recorded = recorded::of_script(name, &input::read(path)?);
        match &recorded[..] {
            [] => bail!("{} is empty", path.display()),
            [only] if only.parameters.is_empty() && !only.lacks_values() => {
                Ok(Queries { usable: vec![Query::new(name, &only.sql)], skipped: Vec::new() })
            }
            _ => self.sift(recorded, usize::MAX),
        }
    }

    fn sift(&self, recorded: Vec<Recorded>, examples: usize) -> Result<Queries> {
        Ok(recorded::sift(recorded, &recorded::risky_functions(&mut self.db.connect()?)?, examples))
    }
}

/// This database's statements, those with the most time first.
fn live_statistics(database: &Database) -> Result<Vec<Recorded>> {
    let mut client = database.connect()?;
    let schema = "SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'pg_stat_statements'";
    let missing = "run CREATE EXTENSION pg_stat_statements in this database, or give its rows as a CSV file";
    let schema: String = server::value(&mut client, schema).ok().context(missing)?;
    let sql = format!(
        "SELECT coalesce(queryid, 0), min(query), sum(calls) FROM {schema}.pg_stat_statements
         WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
         GROUP BY queryid ORDER BY sum(total_exec_time) DESC"
    );
    let record = |row: Vec<Option<String>>| {
        let [id, sql, calls] = [0, 1, 2].map(|at| row[at].clone().unwrap_or_default());
        Ok(Recorded { session: id.clone(), calls: calls.parse()?, ..Recorded::new(id, &sql) })
    };
    server::rows(&mut client, &sql)?.into_iter().map(record).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counted(sql: &str) -> Query {
        Query { counted: true, ..Query::new("q", sql) }
    }

    #[test]
    fn a_query_is_counted_in_place_only_where_that_counts_its_rows() {
        assert_eq!(counted("SELECT * FROM orders;").timed_sql(), "SELECT count(*) FROM orders");
        let limited = counted("select * from t limit 3").timed_sql();
        assert_eq!(limited, "SELECT count(*) FROM (select * from t limit 3\n) counted");
    }
}
