//! The statements in a server log of any format, with their logged parameters.

use super::recorded::{self, Recorded};
use crate::server::quote_literal;
use crate::sql::lexer::{Kind, tokens};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;

/// One message of the server's.
#[derive(Default)]
struct Entry {
    line: usize,
    session: String,
    database: String,
    message: String,
    detail: String,
}

/// `None` if the text is no log. Where a log names `database`, other databases' statements are left out.
pub fn parse(text: &str, database: &str) -> Result<Option<Vec<Recorded>>> {
    let mut entries = if text.trim_start().starts_with('{') {
        of_json(text)?
    } else if let Some(entries) = of_csv(text) {
        entries
    } else if text.lines().any(|line| first_line(line).is_some_and(|line| line.severity == "LOG")) {
        of_stderr(text)
    } else {
        return Ok(None);
    };
    if entries.iter().any(|entry| entry.database == database) {
        entries.retain(|entry| entry.database == database || entry.database.is_empty());
    }
    let recorded: Vec<Recorded> = entries.iter().flat_map(statements).collect();
    let way_out = "set log_min_duration_statement or log_statement, with lc_messages in English";
    ensure!(!recorded.is_empty(), "this log holds no statement; {way_out}");
    Ok(Some(recorded))
}

fn of_json(text: &str) -> Result<Vec<Entry>> {
    let lines: Vec<(usize, &str)> = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()).collect();
    let mut entries = Vec::new();
    for (at, &(line, json)) in lines.iter().enumerate() {
        let object: serde_json::Value = match serde_json::from_str(json) {
            // The server may have been writing it.
            Err(error) if error.is_eof() && at > 0 && at + 1 == lines.len() => break,
            parsed => {
                parsed.with_context(|| format!("line {line} is no whole JSON object, as each line of a jsonlog is"))?
            }
        };
        let field = |name: &str| object[name].as_str().unwrap_or_default().to_string();
        let (session, database) = (field("session_id"), field("dbname"));
        entries.push(Entry { line, session, database, message: field("message"), detail: field("detail") });
    }
    Ok(entries)
}

/// `None` unless a record has the fields of a csvlog.
fn of_csv(text: &str) -> Option<Vec<Entry>> {
    const DATABASE: usize = 2;
    const SESSION: usize = 5;
    const SEVERITY: usize = 11;
    const MESSAGE: usize = 13;
    const DETAIL: usize = 14;
    let with = |separator: u8| {
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(separator).has_headers(false).flexible(true).trim(csv::Trim::All);
        let records = reader.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
        let logged = records.filter(|record| record.len() > DETAIL && &record[SEVERITY] == "LOG").map(|record| {
            let [session, database, message, detail] =
                [SESSION, DATABASE, MESSAGE, DETAIL].map(|at| record[at].to_string());
            Entry {
                line: record.position().map_or(0, |position| position.line() as usize),
                session,
                database,
                message,
                detail,
            }
        });
        Some(logged.collect::<Vec<_>>()).filter(|entries| !entries.is_empty())
    };
    b",;\t".iter().copied().find_map(with)
}

/// The first line of a message in a log of the format `stderr`.
struct Line<'a> {
    prefix: &'a str,
    severity: &'a str,
    message: &'a str,
}

fn first_line(line: &str) -> Option<Line<'_>> {
    let (head, message) = line.split_once(":  ").filter(|_| !line.starts_with('\t'))?;
    let prefix = head.trim_end_matches(|character: char| character.is_ascii_uppercase());
    let severity = ["LOG", "DETAIL"].into_iter().find(|known| head.ends_with(known)).unwrap_or(&head[prefix.len()..]);
    Some(Line { prefix, severity, message })
}

/// A message goes on in the lines that start with a tab. Its detail follows it at once.
fn of_stderr(text: &str) -> Vec<Entry> {
    #[derive(PartialEq)]
    enum Within {
        Message,
        Detail,
        Other,
    }

    let (mut entries, mut within) = (Vec::<Entry>::new(), Within::Other);
    for (number, line) in (1..).zip(text.lines()) {
        match (first_line(line), entries.last_mut()) {
            (Some(Line { prefix, severity: "LOG", message }), _) => {
                // The usual prefixes have the process id in brackets.
                let session = prefix.split_once('[').and_then(|(_, rest)| rest.split_once(']')).map_or("", |it| it.0);
                let message = message.strip_prefix("00000: ").unwrap_or(message).into();
                entries.push(Entry { line: number, session: session.into(), message, ..Entry::default() });
                within = Within::Message;
            }
            (Some(Line { severity: "DETAIL", message: detail, .. }), Some(entry)) if within == Within::Message => {
                (entry.detail, within) = (detail.into(), Within::Detail);
            }
            // Copying a log may have turned its tabs into spaces.
            (None, Some(entry)) if within != Within::Other && (line.is_empty() || line.starts_with(['\t', ' '])) => {
                let text = if within == Within::Detail { &mut entry.detail } else { &mut entry.message };
                *text += &format!("\n{}", line.strip_prefix('\t').unwrap_or(line));
            }
            _ => within = Within::Other,
        }
    }
    entries
}

/// The steps `parse` and `bind`, and further fetches, repeat a statement that `execute` has.
fn statements(entry: &Entry) -> Vec<Recorded> {
    let after_duration = entry.message.strip_prefix("duration: ").and_then(|rest| rest.split_once(" ms "));
    let message = after_duration.map_or(&*entry.message, |(_, rest)| rest.trim_start());
    let is_execution =
        |step: &str| step == "statement" || (step.starts_with("execute ") && !step.starts_with("execute fetch from "));
    let Some((_, sql)) = message.split_once(": ").filter(|(step, _)| is_execution(step)) else { return Vec::new() };
    let mut all = recorded::of_script("", sql);
    for (at, recorded) in all.iter_mut().enumerate() {
        recorded.id = if at == 0 { format!("line{}", entry.line) } else { format!("line{}.{}", entry.line, at + 1) };
        (recorded.parameters, recorded.session) = (parameters(&entry.detail), entry.session.clone());
    }
    all
}

/// Reads `parameters: $1 = 'it''s', $2 = NULL`.
fn parameters(detail: &str) -> BTreeMap<usize, String> {
    let tokens = tokens(detail);
    if !tokens.first().is_some_and(|first| first.is("parameters")) {
        return BTreeMap::new();
    }
    let values = tokens.windows(3).filter(|it| it[0].kind == Kind::Parameter).filter_map(|it| {
        let value = match it[2].text.strip_prefix('\'') {
            Some(rest) if it[2].kind == Kind::String => quote_literal(&rest[..rest.len() - 1].replace("''", "'")),
            _ => it[2].is("null").then_some("NULL")?.into(),
        };
        Some((it[0].text[1..].parse().ok()?, value))
    });
    values.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    fn queries(log: &str) -> Vec<String> {
        let sifted = recorded::sift(parse(log, "shop").unwrap().unwrap(), &HashSet::new(), 3);
        let usable = sifted.usable.iter().map(|query| format!("{}: {}", query.id, query.sql));
        usable.chain(sifted.skipped.iter().map(|it| format!("{}: {}", it.id, it.reason))).collect()
    }

    #[test]
    fn a_statement_is_taken_once_with_its_own_parameters() {
        let log = "\
12:00:00 UTC:me@shop:[7]:LOG:  duration: 0.1 ms  bind <unnamed>: SELECT $1, $2
12:00:00 UTC:me@shop:[7]:DETAIL:  parameters: $1 = 'x', $2 = 'x'
12:00:00 UTC:me@shop:[7]:LOG:  duration: 0.2 ms  execute S_1/C_2: SELECT $1,
\t$2 -- LOG:  no
12:00:00 UTC:me@shop:[7]:DETAIL:  Parameters: $1 = 'it''s, $2 = \\
\tb', $2 = NULL
12:00:00 UTC:me@shop:[8]:LOG:  00000: execute <unnamed>: SELECT $1
12:00:00 UTC:me@shop:[9]:ERROR:  oh
12:00:00 UTC:me@shop:[9]:DETAIL:  parameters: $1 = 'another''s'
12:00:00 UTC:me@shop:[9]:LOG:  statement: TABLE a; TABLE b;
12:00:00 UTC:me@shop:[9]:LOG:  execute s: SELECT 1, $1
12:00:00 UTC:me@shop:[9]:DETAIL:  parameters: $1 = 'lon...'";
        assert_eq!(
            queries(log),
            [
                "line3: SELECT (E'it''s, $2 = \\\\\nb'),\n(NULL)",
                "line10: TABLE a",
                "line10.2: TABLE b",
                "line7: $1 has no value",
                "line11: the value of $1 seems cut off by log_parameter_max_length"
            ]
        );
    }

    #[test]
    fn a_json_log_may_end_in_half_a_line_and_have_other_databases() {
        let entry = |database| format!("{{\"dbname\":\"{database}\",\"message\":\"statement: TABLE {database}\"}}\n");
        assert_eq!(queries(&(entry("other") + &entry("shop") + "{\"dbname\":\"sh")), ["line2: TABLE shop"]);
        assert_eq!(queries(&entry("original")), ["line1: TABLE original"]);
    }

    #[test]
    fn a_log_without_statements_says_what_to_set() {
        let error = parse("12:00 [1] LOG:  checkpoint starting: time", "shop").unwrap_err();
        assert!(error.to_string().contains("log_min_duration_statement"));
        assert!(parse("id,sql\nq,TABLE t", "shop").unwrap().is_none());
    }
}
