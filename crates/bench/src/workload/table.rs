//! A table of queries, and a copy of `pg_stat_statements`, as a program or a spreadsheet has saved them.

use super::Query;
use super::recorded::Recorded;
use crate::input;
use anyhow::{Context, Result, ensure};
use std::collections::HashSet;

pub enum Table {
    Queries(Vec<Query>),
    Statistics(Vec<Recorded>),
}

/// One row, with its columns' names.
struct Row<'a> {
    line: usize,
    names: &'a [String],
    record: csv::StringRecord,
}

impl Row<'_> {
    fn field(&self, name: &str) -> Option<&str> {
        self.record.get(column(self.names, name)?).filter(|field| !field.is_empty())
    }

    fn count(&self, name: &str) -> Result<Option<u64>> {
        let complaint = |text| format!("line {}: {name} is \"{text}\"; write digits only", self.line);
        self.field(name).map(|text| text.parse().ok().with_context(|| complaint(text))).transpose()
    }
}

fn column(names: &[String], wanted: &str) -> Option<usize> {
    names.iter().position(|name| name.eq_ignore_ascii_case(wanted))
}

/// Whatever stands above the header is a title.
pub fn parse(text: &str) -> Result<Table> {
    let lines: Vec<_> = text.lines().collect();
    let is_header = |line: &&str| ["sql", "query"].iter().any(|name| column(&input::header(line).1, name).is_some());
    let expected =
        "this is no server log, and no header names a column \"sql\" or \"query\"; end a script's name in .sql";
    let start = lines.iter().position(is_header).context(expected)?;
    let is_aligned = lines
        .get(start + 1)
        .is_some_and(|line| line.starts_with("--") && line.bytes().all(|byte| b"-+".contains(&byte)));
    ensure!(!is_aligned, "this is psql's aligned output; save it with psql --csv");
    let (separator, names) = input::header(lines[start]);
    let body = lines[start + 1..].join("\n");
    let mut reader = csv::ReaderBuilder::new();
    // A lone column of SQL is full of commas.
    reader
        .delimiter(if names.len() == 1 { b'\t' } else { separator })
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All);

    let (mut rows, mut line, mut counted_to) = (Vec::new(), start + 2, 0);
    for record in reader.from_reader(body.as_bytes()).records() {
        let record = record?;
        let offset = record.position().map_or(0, |position| position.byte() as usize);
        let first = offset + body[offset..].bytes().take_while(|&byte| byte == b'\n').count();
        (line, counted_to) = (line + body[counted_to..first].matches('\n').count(), first);
        if record.iter().all(str::is_empty) {
            continue;
        }
        let extra = record.iter().skip(names.len()).any(|field| !field.is_empty());
        ensure!(!extra, "line {line} has more fields than the header; quote a query that holds the separator");
        rows.push(Row { line, names: &names, record });
    }
    if column(&names, "sql").is_some() {
        return queries(&rows).map(Table::Queries);
    }
    rows.iter().map(statistics).collect::<Result<_>>().map(Table::Statistics)
}

/// Reads the columns `sql` and, where present, `id` and `rows`.
fn queries(rows: &[Row]) -> Result<Vec<Query>> {
    let (mut queries, mut ids) = (Vec::new(), HashSet::new());
    for row in rows {
        let line = row.line;
        let id = row.field("id").map_or(format!("line{line}"), String::from);
        ensure!(ids.insert(id.clone()), "line {line}: the id \"{id}\" is used twice");
        let query = Query::new(&id, row.field("sql").with_context(|| format!("line {line} has no query"))?);
        queries.push(Query { rows: row.count("rows")?, counted: column(row.names, "rows").is_some(), ..query });
    }
    Ok(queries)
}

/// Reads the columns `query` and, where present, `queryid` and `calls`.
fn statistics(row: &Row) -> Result<Recorded> {
    // A spreadsheet rounds the id to something like 1.2E+18, which names nothing.
    let id =
        row.field("queryid").filter(|id| id.parse::<i64>().is_ok()).map_or(format!("line{}", row.line), String::from);
    let sql = row.field("query").with_context(|| format!("line {} has no query", row.line))?;
    Ok(Recorded { session: id.clone(), calls: row.count("calls")?.unwrap_or(1), ..Recorded::new(id, sql) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_table(text: &str) -> Result<Vec<Query>> {
        let Table::Queries(queries) = parse(text)? else { panic!("no column is named sql") };
        Ok(queries)
    }

    fn counted(sql: &str) -> Query {
        Query { counted: true, ..Query::new("q", sql) }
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
