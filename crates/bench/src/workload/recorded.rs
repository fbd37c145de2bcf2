//! Statements as they were once run, and which of them can be run again to compare the planners.

use super::{Queries, Query};
use crate::server::{self, quote_literal};
use crate::sql::lexer::{Kind, Token, tokens};
use crate::sql::script::{self, ItemKind};
use anyhow::Result;
use postgres::Client;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, HashSet};

#[derive(Debug, PartialEq)]
pub struct Recorded {
    pub id: String,
    pub sql: String,
    /// The values of `$1` and so on, as SQL.
    pub parameters: BTreeMap<usize, String>,
    /// A `SET` holds for the later statements of its session.
    pub session: String,
    pub calls: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Skipped {
    pub id: String,
    pub sql: String,
    pub reason: String,
}

impl Recorded {
    pub fn new(id: String, sql: &str) -> Recorded {
        Recorded { id, sql: sql.into(), parameters: BTreeMap::new(), session: String::new(), calls: 1 }
    }

    pub fn lacks_values(&self) -> bool {
        self.with_values(&tokens(&self.sql)).is_err()
    }

    /// The statement with its parameters' values in their places, or why that cannot be had.
    fn with_values(&self, tokens: &[Token]) -> Result<String, String> {
        let (mut sql, mut copied) = (String::new(), 0);
        for token in tokens.iter().filter(|token| token.kind == Kind::Parameter) {
            let value = token.text[1..].parse().ok().and_then(|number| self.parameters.get(&number));
            let value = value.ok_or_else(|| format!("{} has no value", token.text))?;
            if value.ends_with("...'") {
                return Err(format!("the value of {} seems cut off by log_parameter_max_length", token.text));
            }
            sql += &format!("{}({value})", &self.sql[copied..token.start]);
            copied = token.end();
        }
        Ok(sql + &self.sql[copied..])
    }
}

pub fn of_script(name: &str, text: &str) -> Vec<Recorded> {
    let mut on_line: HashMap<usize, usize> = HashMap::new();
    let record = |item: script::Item| {
        let nth = on_line.entry(item.line).and_modify(|nth| *nth += 1).or_insert(1);
        let id = if *nth == 1 { format!("{name}:{}", item.line) } else { format!("{name}:{}.{nth}", item.line) };
        let mut recorded = Recorded::new(id, &item.text);
        if let ItemKind::Statement { parameters } = item.kind {
            recorded.parameters = (1..).zip(parameters.iter().map(|value| quote_literal(value))).collect();
        }
        recorded
    };
    script::split(text).into_iter().map(record).collect()
}

/// The names of the functions that may do what a rollback does not undo, such as end a connection.
pub fn risky_functions(client: &mut Client) -> Result<HashSet<String>> {
    const HARMLESS: [&str; 6] = ["random", "clock_timestamp", "timeofday", "gen_random_uuid", "system", "bernoulli"];
    let rows = server::rows(client, "SELECT DISTINCT proname FROM pg_proc WHERE provolatile = 'v'")?;
    Ok(rows.into_iter().flatten().flatten().filter(|name| !HARMLESS.contains(&name.as_str())).collect())
}

fn name_of(token: &Token) -> String {
    if token.kind == Kind::QuotedName { token.text.trim_matches('"').into() } else { token.text.to_lowercase() }
}

/// Why it is no query that a read-only transaction can run.
fn obstacle(tokens: &[Token], risky: &HashSet<String>) -> Option<String> {
    const WRITES: [&str; 4] = ["insert", "update", "delete", "merge"];
    let first = tokens.iter().find(|token| !token.is("("))?;
    let has_pair =
        |first: &[&str], second: &[&str]| tokens.windows(2).any(|it| it[0].is_any(first) && it[1].is_any(second));
    let mut calls = tokens.windows(2).filter(|pair| pair[1].is("(")).map(|pair| name_of(&pair[0]));
    Some(if tokens.last()?.kind == Kind::Unclosed {
        "its text ends inside a string or a comment".into()
    } else if first.is("<") {
        "pg_stat_statements hides its text from this role".into()
    } else if first.is("\\") {
        "it is a command of psql".into()
    } else if first.is_any(&WRITES) || (first.is("with") && has_pair(&["(", ")"], &WRITES)) {
        "it writes".into()
    } else if !first.is_any(&["select", "with", "table", "values"]) {
        format!("{} is no query", first.text.to_uppercase())
    } else if has_pair(&["for"], &["update", "share", "no", "key"]) {
        "it locks rows".into()
    } else {
        format!("it calls {}(), which may do what a rollback does not undo", calls.find(|name| risky.contains(name))?)
    })
}

/// The `SET` commands of one session that are in force.
#[derive(Default)]
struct SessionSettings(Vec<SetCommand>);

struct SetCommand {
    name: String,
    sql: String,
    is_local: bool,
}

impl SessionSettings {
    /// Takes note of a statement. True if it changes a setting, and so is carried out with the queries after it.
    fn follow(&mut self, sql: &str, tokens: &[Token]) -> bool {
        /// The comparison itself rests on these.
        const FIXED: [&str; 6] =
            ["cardinal", "log_", "transaction", "statement_timeout", "characteristics", "constraints"];
        let [first, rest @ ..] = tokens else { return false };
        let is_local = rest.first().is_some_and(|word| word.is("local"));
        let mut words = rest.iter().skip_while(|word| word.is_any(&["local", "session"])).map(name_of).peekable();
        let mut name = words.next().unwrap_or_default();
        while words.next_if_eq(".").is_some() {
            name = format!("{name}.{}", words.next().unwrap_or_default());
        }
        if first.is_any(&["commit", "rollback", "end", "abort"]) {
            self.0.retain(|command| !command.is_local);
        }
        let has_parameters = tokens.iter().any(|token| token.kind == Kind::Parameter);
        if !first.is_any(&["set", "reset", "discard"])
            || has_parameters
            || FIXED.iter().any(|fixed| name.starts_with(fixed))
        {
            return false;
        }
        self.0.retain(|command| name != "all" && (command.name != name || (is_local && !command.is_local)));
        if first.is("set") {
            self.0.push(SetCommand { name, sql: sql.into(), is_local });
        }
        true
    }
}

/// The statement without its constants, and with each list of them as one.
fn shape(tokens: &[Token]) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    for token in tokens {
        let is_constant = matches!(token.kind, Kind::String | Kind::Number | Kind::Parameter);
        match &words[..] {
            [.., before, comma] if is_constant && before == "?" && comma == "," => drop(words.pop()),
            _ => words.push(if is_constant { "?".into() } else { name_of(token) }),
        }
    }
    words
}

/// Keeps up to `examples` different statements of each shape, which share that shape's other calls.
pub fn sift(all: Vec<Recorded>, risky: &HashSet<String>, examples: usize) -> Queries {
    let mut queries = Queries::default();
    let mut sessions: HashMap<String, SessionSettings> = HashMap::new();
    let mut kept: HashMap<Vec<String>, Vec<usize>> = HashMap::new();
    for recorded in all {
        let (tokens, calls) = (tokens(&recorded.sql), recorded.calls as f64);
        let settings = sessions.entry(recorded.session.clone()).or_default();
        if tokens.is_empty() || settings.follow(&recorded.sql, &tokens) {
            continue;
        }
        let sql = match obstacle(&tokens, risky).map_or_else(|| recorded.with_values(&tokens), Err) {
            Ok(sql) => sql,
            Err(reason) => {
                queries.skipped.push(Skipped { id: recorded.id.clone(), sql: recorded.sql.clone(), reason });
                continue;
            }
        };
        let setup = settings.0.iter().map(|command| command.sql.clone()).collect();
        let query = Query { setup, calls: Some(calls), ..Query::new(&recorded.id, &sql) };
        let alike = kept.entry(shape(&tokens)).or_default();
        let is_same = |at: &&usize| queries.usable[**at].sql == query.sql && queries.usable[**at].setup == query.setup;
        let sharing = match alike.iter().find(is_same) {
            Some(same) => std::slice::from_ref(same),
            None if alike.len() >= examples => &alike[..],
            None => {
                alike.push(queries.usable.len());
                queries.usable.push(query);
                continue;
            }
        };
        for &at in sharing {
            *queries.usable[at].calls.get_or_insert(0.0) += calls / sharing.len() as f64;
        }
    }
    queries
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sifted(script: &str, examples: usize) -> Queries {
        sift(of_script("s", script), &["pg_terminate_backend".into()].into(), examples)
    }

    #[test]
    fn what_cannot_be_run_again_is_skipped_with_its_reason() {
        let script = "BEGIN; UPDATE t SET a = 1;\nWITH d AS (DELETE FROM t RETURNING *) TABLE d;\nTABLE t FOR UPDATE;
            SELECT $1, '$2' FROM t;\nSELECT pg_catalog.PG_TERMINATE_BACKEND(pid) FROM t;\n(SELECT 'for update');\nSELECT 'x";
        let Queries { usable, skipped } = sifted(script, 3);
        assert_eq!(usable.iter().map(|query| &*query.id).collect::<Vec<_>>(), ["s:6"]);
        assert_eq!(
            skipped.iter().map(|it| format!("{} {}", it.id, it.reason)).collect::<Vec<_>>(),
            [
                "s:1 BEGIN is no query",
                "s:1.2 it writes",
                "s:2 it writes",
                "s:3 it locks rows",
                "s:4 $1 has no value",
                "s:5 it calls pg_terminate_backend(), which may do what a rollback does not undo",
                "s:7 its text ends inside a string or a comment"
            ]
        );
    }

    #[test]
    fn a_few_examples_of_a_shape_stand_for_all_of_its_calls() {
        let script = ["1", "1", "2, 3", "4", "5"].map(|list| format!("SELECT a FROM t WHERE a IN ({list});")).concat();
        let calls: Vec<_> = sifted(&script, 2).usable.iter().map(|query| query.calls.unwrap()).collect();
        assert_eq!(calls, [3.0, 2.0]);
    }

    #[test]
    fn settings_hold_until_they_are_replaced_or_their_transaction_ends() {
        let script = "SET app.a = 1; SET app.b = 1; SET LOCAL app.a = 2; SET cardinal.enabled = off; TABLE a;
            COMMIT; RESET app.b; TABLE b; RESET ALL; TABLE c";
        let setups: Vec<_> = sifted(script, 3).usable.iter().map(|query| query.setup.join("; ")).collect();
        assert_eq!(setups, ["SET app.a = 1; SET app.b = 1; SET LOCAL app.a = 2", "SET app.a = 1", ""]);
    }
}
