//! The queries to measure: a table of them, `.sql` files, or TPC-H's.

use crate::server::Database;
use crate::{input, load};
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashSet;
use std::path::{Path, PathBuf};

#[derive(Debug, PartialEq)]
pub struct Query {
    pub id: String,
    pub sql: String,
    /// The true number of rows, if the workload gives it.
    pub rows: Option<u64>,
    /// Whether it is timed as `count(*)`, rather than as it stands.
    pub counted: bool,
}

impl Query {
    pub fn new(id: &str, sql: &str) -> Query {
        let sql = sql.trim_start().trim_end_matches(|c: char| c == ';' || c.is_whitespace());
        Query { id: id.into(), sql: sql.into(), rows: None, counted: false }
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
    /// A .tsv file of queries, a .sql file, a folder of .sql files, or `tpch`
    workload: PathBuf,
    /// The database: a name, a connection string or a URL
    #[arg(long, short)]
    pub db: Database,
    /// Only the queries with these ids
    #[arg(long, value_name = "ID,...", value_delimiter = ',')]
    only: Vec<String>,
}

impl Workload {
    /// Such as `travel/ceb`.
    pub fn name(&self) -> String {
        format!("{}/{}", self.db.name(), self.workload.file_stem().unwrap_or_default().to_string_lossy())
    }

    pub fn queries(&self) -> Result<Vec<Query>> {
        let path = self.workload.as_path();
        let from_file = |id: &str, path: &Path| {
            let query = Query::new(id, &input::read(path)?);
            ensure!(!query.sql.is_empty(), "{} is empty", path.display());
            Ok(query)
        };
        let mut queries = if path.as_os_str() == "tpch" {
            load::tpch::queries(&mut self.db.connect()?)?
        } else if path.is_dir() {
            input::files(path, &[".sql"])?.iter().map(|(id, path)| from_file(id, path)).collect::<Result<_>>()?
        } else if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("sql")) {
            vec![from_file(&path.file_stem().unwrap_or_default().to_string_lossy(), path)?]
        } else {
            parse_table(&input::read(path)?).with_context(|| path.display().to_string())?
        };
        ensure!(!queries.is_empty(), "{} holds no query", path.display());
        if let Some(id) = self.only.iter().find(|id| queries.iter().all(|query| query.id != **id)) {
            bail!("{} has no query \"{id}\"", path.display());
        }
        queries.retain(|query| self.only.is_empty() || self.only.contains(&query.id));
        Ok(queries)
    }
}

/// Reads the columns `sql` and, where present, `id` and `rows`. Whatever stands above the header is a title.
fn parse_table(text: &str) -> Result<Vec<Query>> {
    let lines: Vec<_> = text.lines().collect();
    let is_header = |line: &&str| input::header(line).1.iter().any(|name| name.eq_ignore_ascii_case("sql"));
    let start = lines.iter().position(is_header).context("no header names a column \"sql\"; expected id, rows, sql")?;
    let (separator, names) = input::header(lines[start]);
    // A lone column of SQL is full of commas.
    let separator = if names.len() == 1 { b'\t' } else { separator };
    let column = |wanted: &str| names.iter().position(|name| name.eq_ignore_ascii_case(wanted));
    let body = lines[start + 1..].join("\n");
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(separator).has_headers(false).flexible(true).trim(csv::Trim::All);

    let (mut queries, mut ids) = (Vec::new(), HashSet::new());
    for record in reader.from_reader(body.as_bytes()).records() {
        let record = record?;
        let offset = record.position().map_or(0, |position| position.byte() as usize);
        let blank = body[offset..].bytes().take_while(|&byte| byte == b'\n').count();
        let line = start + 2 + body[..offset].matches('\n').count() + blank;
        if record.iter().all(str::is_empty) {
            continue;
        }
        let extra = record.iter().skip(names.len()).any(|field| !field.is_empty());
        ensure!(!extra, "line {line} has more fields than the header; quote a query that holds the separator");
        let field = |name: &str| column(name).and_then(|i| record.get(i)).filter(|field| !field.is_empty());
        let id = field("id").map_or(format!("line{line}"), String::from);
        ensure!(ids.insert(id.clone()), "line {line}: the id \"{id}\" is used twice");
        let count =
            |rows: &str| rows.parse().ok().context(format!("line {line}: rows is \"{rows}\"; write digits only"));
        let query = Query::new(&id, field("sql").with_context(|| format!("line {line} has no query"))?);
        queries.push(Query { rows: field("rows").map(count).transpose()?, counted: column("rows").is_some(), ..query });
    }
    Ok(queries)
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

    #[test]
    fn a_spreadsheets_table_reads_like_the_plain_one() {
        let plain = parse_table("id\trows\tsql\nq\t7\tSELECT * FROM \"T\", u\n").unwrap();
        assert_eq!(plain, [Query { rows: Some(7), ..counted("SELECT * FROM \"T\", u") }]);
        let saved = "My queries;;\n\nSQL;Rows; ID\n\"SELECT * FROM \"\"T\"\", u;\"; 7 ;q;\n;;\n";
        assert_eq!(parse_table(saved).unwrap(), plain);
    }

    #[test]
    fn a_doubtful_line_is_named() {
        let error = |text| parse_table(text).unwrap_err().to_string();
        assert_eq!(error("rows\tsql\n1\tx\n\n1.234\ty"), "line 4: rows is \"1.234\"; write digits only");
        assert!(error("id,sql\nq,SELECT * FROM a, b").starts_with("line 2 has more fields"));
        assert_eq!(error("id\tsql\nq\tx\nq\ty"), "line 3: the id \"q\" is used twice");
    }
}
