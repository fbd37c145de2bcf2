//! `sqllogictest`: checks the expected results of a file in SQLite's test format, and times the planning.
//!
//! Tables are analyzed before the first query that follows a statement.

use crate::input;
use crate::output::{self, Json, Tally, number};
use crate::planner::{Planner, Settings};
use crate::server::{Database, Rows, Scratch};
use anyhow::{Context, Result, bail, ensure};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    /// The .test file
    file: PathBuf,
    /// Any database of the server to use: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    json: Json,
}

#[derive(Debug, PartialEq)]
enum Kind {
    Statement { succeeds: bool },
    Query { types: String, sort: String, expected: Vec<String> },
}

#[derive(Debug, PartialEq)]
struct Record {
    line: usize,
    sql: String,
    kind: Kind,
}

fn parse(text: &str) -> Result<Vec<Record>> {
    let lines: Vec<_> = (1..).zip(text.lines().map(str::trim_end)).filter(|(_, line)| !line.starts_with('#')).collect();
    let mut records = Vec::new();
    'blocks: for mut block in lines.split(|(_, line)| line.is_empty()) {
        while let [(line, head), rest @ ..] = block {
            let mut parts = rest.split(|(_, line)| *line == "----").map(|part| part.iter().map(|(_, line)| *line));
            let sql = parts.next().into_iter().flatten().collect::<Vec<_>>().join("\n");
            let kind = match head.split_whitespace().collect::<Vec<_>>()[..] {
                ["skipif", "postgresql", ..] | ["hash-threshold", _] => continue 'blocks,
                ["onlyif", engine, ..] if engine != "postgresql" => continue 'blocks,
                ["skipif" | "onlyif", _, ..] => {
                    block = rest;
                    continue;
                }
                ["halt"] => break 'blocks,
                ["statement", outcome @ ("ok" | "error")] => Kind::Statement { succeeds: outcome == "ok" },
                ["query", types, ref options @ ..] => Kind::Query {
                    types: types.into(),
                    sort: options.first().unwrap_or(&"nosort").to_string(),
                    expected: parts.flatten().map(String::from).collect(),
                },
                _ => bail!("line {line}: expected \"statement ok\", \"statement error\" or \"query\", not \"{head}\""),
            };
            records.push(Record { line: *line, sql, kind });
            break;
        }
    }
    Ok(records)
}

/// A value as the format spells it, for a column of type `I`, `R` or `T`.
fn spell(value: Option<String>, kind: char) -> String {
    let Some(text) = value else { return "NULL".into() };
    match (kind, text.parse::<f64>()) {
        ('I', Ok(_)) => {
            text.split('.').next().and_then(|whole| whole.parse::<i128>().ok()).map_or(text, |i| i.to_string())
        }
        ('R', Ok(number)) => format!("{number:.3}"),
        _ if text.is_empty() => "(empty)".into(),
        _ => text.bytes().map(|byte| if (b' '..=b'~').contains(&byte) { byte as char } else { '@' }).collect(),
    }
}

fn matches(rows: Rows, types: &str, sort: &str, expected: &[String]) -> bool {
    if rows.iter().any(|row| row.len() != types.len()) {
        return false;
    }
    let spelled = |row: Vec<_>| row.into_iter().zip(types.chars()).map(|(value, kind)| spell(value, kind)).collect();
    let mut rows: Vec<Vec<String>> = rows.into_iter().map(spelled).collect();
    if sort == "rowsort" {
        rows.sort();
    }
    let mut values = rows.concat();
    if sort == "valuesort" {
        values.sort();
    }
    let digest = md5::compute(values.iter().flat_map(|value| [value, "\n"]).collect::<String>());
    values == expected || expected == [format!("{} values hashing to {digest:x}", values.len())]
}

#[derive(Default, serde::Serialize)]
struct Totals {
    queries: usize,
    cardinal_planning_ms: f64,
    stock_planning_ms: f64,
    join_searches: Tally,
    left_to_stock: Tally,
    failures: Vec<String>,
}

impl Totals {
    fn run(&mut self, sql: &str, ours: &mut Planner, stock: &mut Planner) -> Result<Rows> {
        self.queries += 1;
        self.stock_planning_ms += stock.explain(sql)?.context("stock's planning timed out")?.planning_ms;
        self.cardinal_planning_ms += ours.explain(sql)?.context("planning timed out")?.planning_ms;
        let last = ours.last_plan()?;
        match last.planned {
            true => self.join_searches.add(last.join_search.as_deref()),
            false => self.left_to_stock.add(last.reason.as_deref()),
        }
        Ok(ours.execute(sql)?.context("timed out")?.0)
    }
}

pub fn main(options: &Options) -> Result<()> {
    let records = parse(&input::read(&options.file)?).with_context(|| options.file.display().to_string())?;
    ensure!(records.iter().any(|record| matches!(record.kind, Kind::Query { .. })), "the file holds no query");
    let scratch = Scratch::new(&options.db)?;
    let mut ours = options.settings.ours().connect(&scratch.database)?;
    let mut stock = options.settings.stock().connect(&scratch.database)?;
    let (mut totals, mut analyzed) = (Totals::default(), false);
    for (done, Record { line, sql, kind }) in (1..).zip(&records) {
        let outcome = match kind {
            Kind::Statement { succeeds } => {
                analyzed = false;
                match (ours.client.batch_execute(sql), succeeds) {
                    (Ok(()), false) => Err(anyhow::anyhow!("the statement should have failed")),
                    (Err(error), true) => Err(error.into()),
                    _ => Ok(()),
                }
            }
            Kind::Query { types, sort, expected } => {
                if !std::mem::replace(&mut analyzed, true) {
                    ours.client.batch_execute("SET LOCAL statement_timeout = 0; ANALYZE")?;
                }
                totals.run(sql, &mut ours, &mut stock).and_then(|rows| {
                    ensure!(matches(rows, types, sort, expected), "the result is not the expected one");
                    Ok(())
                })
            }
        };
        totals.failures.extend(outcome.err().map(|error| format!("line {line}: {error:#}")));
        ensure!(!ours.client.is_closed(), "line {line}: lost the connection");
        output::progress(done, records.len(), "records");
    }

    let (ours_ms, stock_ms) = (totals.cardinal_planning_ms, totals.stock_planning_ms);
    let name = options.file.file_name().unwrap_or_default().to_string_lossy();
    let row = [name.into(), totals.queries.to_string(), totals.failures.len().to_string()];
    let row = row.into_iter().chain([ours_ms, stock_ms, ours_ms / stock_ms].map(number)).collect();
    output::table(&["", "queries", "failed", "total planning ms", "stock", "ratio"], [row]);
    println!("planned by cardinal: {}", output::count_of(totals.join_searches.total(), totals.queries));
    totals.join_searches.print("join search");
    totals.left_to_stock.print("left to stock");
    for failure in &totals.failures {
        println!("FAILED {failure}");
    }
    options.json.write(&totals)?;
    ensure!(totals.failures.is_empty(), "{} of {} records failed", totals.failures.len(), records.len());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_for_other_engines_and_after_halt_are_left_out() {
        let text = "# c\nonlyif mysql\nhalt\n\nskipif mysql\nquery I rowsort x\nSELECT\n1\n----\n1\n\nhalt\n\nnonsense";
        let kind = Kind::Query { types: "I".into(), sort: "rowsort".into(), expected: vec!["1".into()] };
        assert_eq!(parse(text).unwrap(), [Record { line: 6, sql: "SELECT\n1".into(), kind }]);
        assert!(parse("\nnonsense").unwrap_err().to_string().starts_with("line 2"));
    }

    #[test]
    fn results_match_as_values_or_as_their_hash() {
        let rows = || vec![vec![Some("2.7".into()), None], vec![Some("1".into()), Some("".into())]];
        let expected = ["1", "(empty)", "2", "NULL"].map(String::from);
        assert!(matches(rows(), "IT", "rowsort", &expected));
        assert!(!matches(rows(), "IT", "nosort", &expected));
        // From `echo 1 | md5sum`.
        let hashed = ["1 values hashing to b026324c6904b2a9cb4b88d6d61c81d1".to_string()];
        assert!(matches(vec![vec![Some("1".into())]], "I", "nosort", &hashed));
        assert!(!matches(vec![vec![Some("2".into())]], "I", "nosort", &hashed));
    }
}
