//! `random`: generated statements must give the same rows under pg_cardinal, whatever its settings, as under stock.

mod dice;
mod operators;
mod query;
mod rewritable;
mod schema;
mod settings;

use crate::output::{self, Json, Tally};
use crate::planner::{LastPlan, Settings};
use crate::server::{self, Database, Rows, Scratch};
use anyhow::{Result, bail, ensure};
use dice::Dice;
use postgres::Client;
use postgres::error::SqlState;
use query::Statement;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Mutex;

#[derive(clap::Args)]
pub struct Options {
    /// Any database of the server to use: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// How many statements to try
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    queries: u32,
    /// The same seed gives the same tables and statements
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The number of the first statement, to try one again
    #[arg(long, value_name = "N", default_value_t = 0)]
    first: u32,
    /// How many connections work at once
    #[arg(long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// Make statements that the rewrite rules apply to, and have the rules fire whatever they cost
    #[arg(long)]
    rewrites: bool,
    /// Make statements that pg_cardinal's own plan nodes can run, and use those whatever they cost
    #[arg(long, conflicts_with = "rewrites")]
    operators: bool,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    json: Json,
}

/// Statements per set of tables: making the tables then takes a small part of the time.
const BATCH: usize = 200;
/// Of the statements that were rewritten, this many have their SQL printed too.
const PRINTED_PERCENT: usize = 10;
/// More reproducers than this are not read.
const MAX_FAILURES: usize = 10;

#[derive(Default, serde::Serialize)]
struct Totals {
    queries: usize,
    /// Gave the same rows.
    agreed: usize,
    with_rows: usize,
    /// Not compared, because stock itself failed.
    skipped: Tally,
    /// Agreed under `cardinal.join_search = postgres`, so not part of the share that pg_cardinal planned.
    asked_for_stock: usize,
    join_searches: Tally,
    left_to_stock: Tally,
    /// In how many of the statements that agreed each rule fired.
    rules: Tally,
    /// How many of their plans had each of our nodes.
    nodes: Tally,
    failures: Vec<String>,
}

/// A statement's rows, then its target's.
type Answer = Vec<Rows>;

/// Runs a statement under `settings` and rolls it back.
fn attempt(client: &mut Client, settings: &str, statement: &Statement) -> Result<(Answer, LastPlan), postgres::Error> {
    let changed = statement.target.as_ref().map_or("SELECT".into(), |table| format!("TABLE {table}"));
    let script = format!("BEGIN; {settings} {}; {}; {changed}; ROLLBACK", statement.sql, LastPlan::QUERY_WITH_RULES);
    let mut results = server::results(client.simple_query(&script).inspect_err(|_| {
        let _ = client.batch_execute("ROLLBACK");
    })?);
    let mut take = |from_end: usize| {
        let i = results.len() - from_end;
        std::mem::take(&mut results[i])
    };
    let (mut rows, last, mut changed) = (take(4), take(3), take(2));
    if !statement.ordered {
        rows.sort();
    }
    changed.sort();
    Ok((vec![rows, changed], LastPlan::from_rows(&last)))
}

enum Verdict {
    Agreed { has_rows: bool, last: LastPlan },
    Skipped(String),
    Failed(String),
}

/// Whether the statement raises an error without any rewrite too, under some plan. A plan need not compute the rows that
/// a join would drop, nor ask for the privileges on a side that it leaves out.
fn joins_decide(client: &mut Client, settings: &str, statement: &Statement, error: &postgres::Error) -> bool {
    const METHODS: [&str; 3] = ["nestloop", "hashjoin", "mergejoin"];
    let stock_by = |only: &str| {
        let switches = METHODS.map(|method| format!("SET LOCAL enable_{method} = {};", method == only));
        format!("{settings} SET LOCAL cardinal.enabled = off; {}", switches.concat())
    };
    let mut others =
        [format!("{settings} SET LOCAL cardinal.rewrites = off;")].into_iter().chain(METHODS.map(stock_by));
    [SqlState::DIVISION_BY_ZERO, SqlState::INSUFFICIENT_PRIVILEGE].iter().any(|code| error.code() == Some(code))
        && others.any(|other| attempt(client, &other, statement).is_err_and(|plain| plain.code() == error.code()))
}

fn judge(client: &mut Client, settings: &str, statement: &Statement) -> Verdict {
    const OFF: &str = "SET LOCAL cardinal.enabled = off;";
    let expected = match attempt(client, OFF, statement) {
        Ok((answer, _)) => answer,
        Err(error) if error.code().is_none() => return Verdict::Failed(format!("with the extension off: {error}")),
        Err(error)
            if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE)
                && attempt(client, settings, statement).is_ok() =>
        {
            return Verdict::Failed(format!("only stock has {}", server::describe(&error)));
        }
        Err(error) => return Verdict::Skipped(server::describe(&error)),
    };
    let ours = match attempt(client, settings, statement) {
        Ok((answer, last)) if answer == expected => return Verdict::Agreed { has_rows: !answer[0].is_empty(), last },
        other => other.map(|(answer, _)| answer),
    };
    // The settings alone may be to blame.
    match (ours, attempt(client, &format!("{settings} {OFF}"), statement)) {
        (Ok(ours), Ok((stock, _))) if ours == stock => Verdict::Skipped("stock's rows depend on its settings".into()),
        (Err(ours), Err(stock)) if ours.code().is_some() && ours.code() == stock.code() => {
            Verdict::Skipped(server::describe(&stock))
        }
        (Err(ours), _) if ours.code() == Some(&SqlState::QUERY_CANCELED) => {
            Verdict::Failed("only ours timed out".into())
        }
        (Err(ours), _)
            if settings.contains("debug_force_rewrites") && joins_decide(client, settings, statement, &ours) =>
        {
            Verdict::Skipped("the order or the method of joins decides on an error".into())
        }
        (Err(ours), _) => Verdict::Failed(server::describe(&ours)),
        (Ok(ours), _) if ours[0] == expected[0] => Verdict::Failed("it leaves other rows in its table".into()),
        (Ok(ours), _) => {
            Verdict::Failed(format!("other rows: {} against stock's {}", ours[0].len(), expected[0].len()))
        }
    }
}

/// Has `cardinal.compare` print the rewritten SQL, and the server read that again.
fn print_form(client: &mut Client, settings: &str, statement: &Statement) -> Result<(), String> {
    let lines: Vec<&str> = statement.sql.lines().filter(|line| !line.starts_with("SET ")).collect();
    let query = server::quote_literal(&lines.join("\n"));
    let printed = format!("SELECT note FROM cardinal.compare({query}, false) WHERE item LIKE 'Rewritten%'");
    let script =
        format!("BEGIN; {settings} DO $do$ BEGIN EXECUTE 'EXPLAIN ' || coalesce(({printed}), 'SELECT'); END $do$");
    let result =
        client.batch_execute(&script).map_err(|error| format!("its rewritten SQL: {}", server::describe(&error)));
    let _ = client.batch_execute("ROLLBACK");
    result
}

fn run_batch(options: &Options, database: &Database, numbers: Range<usize>, totals: &Mutex<Totals>) -> Result<()> {
    let mut client = options.settings.ours().connect(database)?.client;
    let knobs = settings::Knobs::of(&mut client)?;
    let batch = numbers.start / BATCH;
    let script = match options {
        Options { rewrites: true, .. } => rewritable::schema,
        Options { operators: true, .. } => operators::schema,
        _ => schema::script,
    };
    let tables = script(&mut Dice::new(options.seed, &format!("tables {batch}")));
    client.batch_execute(&format!("CREATE SCHEMA s{batch}; SET search_path = s{batch}; {tables}"))?;
    if options.operators && batch.is_multiple_of(2) {
        // Index-only scans then skip the table.
        client.batch_execute("VACUUM k0, k1, parted")?;
    }
    for number in numbers {
        let mut dice = Dice::new(options.seed, &format!("query {number}"));
        let ((statement, explained), settings) = if options.rewrites {
            ((rewritable::statement(&mut dice), None), knobs.turn(&mut dice) + &rewritable::settings(&mut dice))
        } else if options.operators {
            let (statement, query) = operators::statement(&mut dice);
            ((statement, Some(query)), knobs.turn(&mut dice) + operators::SETTINGS)
        } else {
            ((query::statement(&mut dice), None), knobs.turn(&mut dice))
        };
        let mut verdict = judge(&mut client, &settings, &statement);
        let explained = explained.filter(|_| matches!(verdict, Verdict::Agreed { .. }));
        let nodes = explained.map(|query| operators::nodes(&mut client, &settings, &query)).transpose()?;
        // SQL has no way to say that a column depends on the keys of another table.
        let is_printable = |rules: &[String]| !rules.is_empty() && !rules.iter().any(|rule| rule == "drop_group_keys");
        if matches!(&verdict, Verdict::Agreed { last, .. } if is_printable(&last.rules)) && dice.chance(PRINTED_PERCENT)
        {
            verdict = print_form(&mut client, &settings, &statement).map_or_else(Verdict::Failed, |()| verdict);
        }
        let mut totals = totals.lock().expect("no worker panics");
        totals.queries += 1;
        match verdict {
            Verdict::Agreed { has_rows, last } => {
                totals.agreed += 1;
                totals.with_rows += usize::from(has_rows);
                for rule in &last.rules {
                    totals.rules.add(Some(rule));
                }
                for node in nodes.unwrap_or_default() {
                    totals.nodes.add(Some(node));
                }
                match last.planned {
                    _ if settings.contains("cardinal.join_search = 'postgres'") => totals.asked_for_stock += 1,
                    true => totals.join_searches.add(last.join_search.as_deref()),
                    false => totals.left_to_stock.add(last.reason.as_deref()),
                }
            }
            Verdict::Skipped(why) => totals.skipped.add(Some(&why)),
            Verdict::Failed(why) => {
                let title = format!("--seed {} --first {number} --queries 1: {}", options.seed, why.replace('\n', " "));
                println!("-- FAILED {title}\nBEGIN;\n{tables}{settings}{};\nROLLBACK;\n", statement.sql);
                totals.failures.push(title);
            }
        }
        output::progress(totals.queries, options.queries as usize, "statements");
        if client.is_closed() {
            bail!("lost the connection at statement {number}");
        } else if totals.failures.len() >= MAX_FAILURES {
            break;
        }
    }
    Ok(client.batch_execute(&format!("DROP SCHEMA s{batch} CASCADE"))?)
}

pub fn main(options: &Options) -> Result<()> {
    let scratch = Scratch::new(&options.db)?;
    if options.rewrites {
        scratch.database.connect()?.batch_execute(rewritable::SETUP)?;
    }
    let (first, end) = (options.first as usize, options.first as usize + options.queries as usize);
    let totals = Mutex::new(Totals::default());
    let work = |job: usize| {
        let batches = (first / BATCH..end.div_ceil(BATCH)).skip(job).step_by(options.jobs.get());
        batches.take_while(|_| totals.lock().is_ok_and(|totals| totals.failures.len() < MAX_FAILURES)).try_for_each(
            |batch| {
                run_batch(options, &scratch.database, first.max(batch * BATCH)..end.min((batch + 1) * BATCH), &totals)
            },
        )
    };
    let finished = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..options.jobs.get()).map(|job| scope.spawn(move || work(job))).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("no worker panics"))
    });

    let totals = totals.into_inner()?;
    println!("same rows: {}, {} of them not empty", output::count_of(totals.agreed, totals.queries), totals.with_rows);
    totals.skipped.print("not compared");
    println!(
        "planned by cardinal: {}",
        output::count_of(totals.join_searches.total(), totals.agreed - totals.asked_for_stock)
    );
    totals.join_searches.print("join search");
    totals.left_to_stock.print("left to stock");
    totals.rules.print("rule");
    totals.nodes.print("node");
    let joins = totals.agreed - totals.asked_for_stock - totals.join_searches.count(output::NONE);
    let by_stock = totals.join_searches.count("postgres") + totals.left_to_stock.total();
    println!("ordered by cardinal's own search: {}", output::count_of(joins - by_stock, joins));
    options.json.write(&totals)?;
    finished?;
    ensure!(totals.failures.is_empty(), "{} of {} statements failed", totals.failures.len(), totals.queries);
    Ok(())
}

#[cfg(test)]
mod on_a_server {
    use super::*;

    fn verdict(sql: &str, target: Option<&str>) -> String {
        let mut db = cardinal_test::database();
        db.run("CREATE TABLE t AS SELECT 0 AS a");
        let sql = sql.replace("OURS", "current_setting('cardinal.enabled')::bool::int");
        match judge(&mut db.client, "", &Statement { sql, ordered: false, target: target.map(String::from) }) {
            Verdict::Agreed { .. } => "agreed".into(),
            Verdict::Skipped(why) => format!("skipped: {why}"),
            Verdict::Failed(why) => format!("failed: {why}"),
        }
    }

    #[test]
    fn other_rows_other_changes_and_an_error_of_ours_alone_are_failures() {
        assert_eq!(verdict("SELECT a FROM t", None), "agreed");
        assert_eq!(verdict("SELECT a FROM t WHERE a = OURS", None), "failed: other rows: 0 against stock's 1");
        assert_eq!(verdict("UPDATE t SET a = OURS", Some("t")), "failed: it leaves other rows in its table");
        assert_eq!(verdict("SELECT 1 / (1 - OURS) FROM t", None), "failed: ERROR: division by zero");
        assert_eq!(verdict("SELECT 1 / a FROM t", None), "skipped: ERROR: division by zero");
    }
}
