//! A query may be planned from inside anything that can call a function, and all goes as it does under stock.
//!
//! The scripts in `callers/` have a paragraph for each case: a comment that names it, and then statements, whose
//! further lines are indented. They work on a table `t (id, code, note)`, and get the server to call `look(int)`. That
//! returns its argument, and for every multiple of 128 plans and runs a query: of `t` itself, or of other tables.

use crate::{PAIRS, PATIENCE, PEEK, assert_none, outcome, statements_with};
use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Cluster, Session, database};
use std::collections::BTreeSet;

const PLAIN: &str = "CREATE TABLE t (id int PRIMARY KEY, code int, note text)";

const INHERITED: &str = "
    CREATE TABLE t (id int PRIMARY KEY, code int, note text);
    CREATE TABLE child (PRIMARY KEY (id)) INHERITS (t);
    CREATE FUNCTION route() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO child VALUES (NEW.*); RETURN NULL; END';
    CREATE TRIGGER route BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.id % 3 > 0) EXECUTE FUNCTION route()";

const PARTITIONED: &str = "
    CREATE TABLE t (id int PRIMARY KEY, code int, note text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (150);
    CREATE TABLE high PARTITION OF t DEFAULT";

/// Tables in each state that the planner tells apart, for `look` to read where it does not read `t`.
const OTHER_TABLES: &str = "
    CREATE TABLE public.analyzed AS SELECT generate_series(1, 400) AS id; ALTER TABLE analyzed ADD PRIMARY KEY (id);
    CREATE TABLE public.stale AS SELECT generate_series(1, 100) AS id; CREATE INDEX ON stale (id);
    ANALYZE analyzed, stale;
    INSERT INTO stale SELECT generate_series(101, 400);
    CREATE TABLE public.never_analyzed AS TABLE analyzed";

/// What `look` reads.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Target {
    OtherTables,
    Analyzed,
    Stale,
    NeverAnalyzed,
}

impl Target {
    const ALL: [Target; 4] = [Target::OtherTables, Target::Analyzed, Target::Stale, Target::NeverAnalyzed];

    /// Fills `t`. Read as the length of a text, its `code` would lead far out of the page.
    fn fill(self) -> String {
        let insert = |ids| format!("INSERT INTO t SELECT i, 2000000000, repeat('x', 50) FROM generate_series({ids}) i");
        match self {
            Target::Analyzed => format!("{}; ANALYZE t", insert("1, 400")),
            Target::Stale => {
                format!("{}; ANALYZE t; {}; DELETE FROM t WHERE id < 20", insert("1, 160"), insert("161, 400"))
            }
            Target::NeverAnalyzed | Target::OtherTables => insert("1, 400"),
        }
    }

    /// Of `t`, it reads only the first column, which stock can do while the others are being rewritten.
    fn look(self) -> String {
        let tables = match self {
            Target::OtherTables => {
                "public.analyzed x JOIN public.stale y USING (id) JOIN public.never_analyzed USING (id)"
            }
            _ => "work.t x JOIN work.t y USING (id)",
        };
        format!(
            "CREATE FUNCTION look(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
             DECLARE
                 answer bigint;
             BEGIN
                 IF $1 % 128 = 0 THEN
                     EXECUTE 'SELECT count(*) FROM {tables} WHERE x.id % 7 = 0 AND y.id BETWEEN 140 AND 170' INTO answer;
                     RAISE NOTICE 'counted %', answer;
                 END IF;
                 RETURN $1;
             END $$"
        )
    }
}

struct Case {
    name: &'static str,
    statements: Vec<String>,
}

fn cases(script: &'static str) -> impl Iterator<Item = Case> {
    script.trim().split("\n\n").map(|paragraph| {
        let (name, statements) = paragraph.split_once('\n').unwrap();
        Case { name, statements: statements.replace("\n ", " ").lines().map(String::from).collect() }
    })
}

/// What came of a statement: its rows in order or its error, and the answers that `look` got.
#[derive(Debug, PartialEq)]
struct Effect {
    result: Result<Vec<String>, SqlState>,
    answers: BTreeSet<String>,
}

/// Runs a case in a new schema, and last reads what it has left in `t`.
fn effects(db: &mut Session, case: &Case, table: &str, target: Target) -> Vec<Effect> {
    db.run(&format!("CREATE SCHEMA work; {table}; {}; {}", target.fill(), target.look()));
    db.run(include_str!("callers/functions.sql"));
    let file = db.host.join("rows").display().to_string();
    let contents = "SELECT count(*), sum(hashtext(t::text)) FROM t";
    let run = |statement: &str| {
        let mut result = outcome(db, &statement.replace("$file", &file));
        if let Ok(rows) = &mut result {
            rows.sort();
        }
        Effect { result, answers: db.notices().into_iter().filter(|notice| notice.contains("counted")).collect() }
    };
    let effects = case.statements.iter().map(String::as_str).chain([contents]).map(run).collect();
    db.run("CLOSE ALL; DEALLOCATE ALL; DROP SCHEMA work CASCADE");
    db.notices();
    effects
}

fn assert_same_as_stock(script: &'static str, table: &str) {
    let cluster = Cluster::start(&["jit = off"]);
    let (mut db, mut findings) = (cluster.database(), Vec::new());
    db.run(&format!("{OTHER_TABLES}; {PATIENCE}; SET search_path = work"));
    for case in cases(script) {
        for target in Target::ALL {
            let name = format!("{} ({target:?})", case.name);
            // The output of a test that loses its connection ends with the case to blame.
            println!("{name}");
            let stock = db.with_stock(|db| effects(db, &case, table, target));
            db.run("SELECT cardinal.reset_activity()");
            let ours = effects(&mut db, &case, table, target);

            // Stock refuses some queries of a table that is being changed, but none of other tables.
            let is_sound = stock.iter().all(|it| it.result.is_ok()) && stock.iter().any(|it| !it.answers.is_empty());
            if target == Target::OtherTables && !is_sound {
                findings.push(format!("{name} should succeed under stock, and call look: {stock:?}"));
            }
            if let Some(at) = (0..stock.len()).find(|&at| ours[at] != stock[at]) {
                findings.push(format!(
                    "{name}\n{:?}\nours: {:?}\nstock: {:?}",
                    case.statements.get(at),
                    ours[at],
                    stock[at]
                ));
            }
            if statements_with(&mut db, "fault") > 0 {
                findings.push(format!("{name} met an internal error"));
            }
            assert!(statements_with(&mut db, "planned") > 0, "{name}");
        }
    }
    assert_none(&findings);
}

#[test]
fn from_alter_table() {
    assert_same_as_stock(include_str!("callers/alter_table.sql"), PLAIN);
}

#[test]
fn from_alter_table_with_children() {
    assert_same_as_stock(include_str!("callers/alter_table.sql"), INHERITED);
}

#[test]
fn from_alter_table_with_partitions() {
    assert_same_as_stock(include_str!("callers/alter_table.sql"), PARTITIONED);
}

#[test]
fn from_index_builds_and_maintenance() {
    assert_same_as_stock(include_str!("callers/indexes.sql"), PLAIN);
}

#[test]
fn from_operator_classes() {
    assert_same_as_stock(include_str!("callers/operator_classes.sql"), PLAIN);
}

#[test]
fn from_triggers() {
    assert_same_as_stock(include_str!("callers/triggers.sql"), PLAIN);
}

#[test]
fn from_other_commands() {
    assert_same_as_stock(include_str!("callers/commands.sql"), PLAIN);
}

#[test]
fn sql_function_in_alter_type_may_query_the_table_being_rewritten() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run(
        "CREATE TABLE items (id int, code int, note text);
         INSERT INTO items SELECT i, 2000000000, 'x' FROM generate_series(1, 100) i;
         CREATE FUNCTION position_of(int) RETURNS bigint LANGUAGE sql STABLE
             AS 'SELECT count(*) FROM items WHERE id <= $1'",
    );
    db.run("ALTER TABLE items ALTER code TYPE text USING position_of(id)");
    db.assert_planned();
    assert_eq!(db.text("SELECT count(*) FROM items WHERE code = id::text"), "100");
}

#[test]
fn query_under_a_buffer_lock_is_left_to_stock() {
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run(
        "CREATE TABLE ranks (name text, rank int); INSERT INTO ranks VALUES ('low', 1), ('high', 2); ANALYZE ranks;
         CREATE FUNCTION compare_ranks(text, text) RETURNS int LANGUAGE sql STABLE
             AS 'SELECT (SELECT rank FROM ranks WHERE name = $1) - (SELECT rank FROM ranks WHERE name = $2)';
         CREATE OPERATOR CLASS rank_ops FOR TYPE text USING btree
             AS OPERATOR 3 =, FUNCTION 1 compare_ranks(text, text);
         CREATE TABLE tasks (priority text); CREATE INDEX ON tasks (priority rank_ops)",
    );
    // The second row is compared with the first while the index page is locked.
    db.run("INSERT INTO tasks VALUES ('low'), ('high')");
    assert!(statements_with(&mut db, "inside_server_lock") > 0);
    assert_eq!(statements_with(&mut db, "fault"), 0);
}

#[test]
fn functions_run_on_samples_inside_queries_but_not_inside_ddl() {
    let mut db = database();
    db.run(&format!(
        "CREATE TABLE pairs AS {PAIRS}; ANALYZE pairs; {PEEK}; CREATE TABLE one AS SELECT 1 AS id;
         CREATE FUNCTION explains(int) RETURNS int LANGUAGE plpgsql
             AS $$ BEGIN EXECUTE 'EXPLAIN SELECT * FROM public.pairs WHERE public.peek(a::text) = ''3'''; RETURN $1; END $$"
    ));
    for (statement, may_sample) in [
        ("SELECT explains(1)", true),
        ("DO 'BEGIN PERFORM explains(1); END'", true),
        ("CREATE TABLE copied AS SELECT explains(1)", true),
        ("ALTER TABLE one ALTER id TYPE bigint USING explains(id)", false),
        ("ALTER TABLE one ADD CHECK (explains(id::int) > 0)", false),
        ("DO 'BEGIN ALTER TABLE one ADD other int DEFAULT explains(1); END'", false),
        ("SELECT explains(1)", true),
    ] {
        db.run(statement);
        assert_eq!(!db.notices().is_empty(), may_sample, "{statement}");
    }
    // A command that fails is over too.
    db.error("ALTER TABLE one ADD CHECK (explains(id::int) < 0)");
    db.notices();
    db.run("SELECT explains(1)");
    assert!(!db.notices().is_empty());
}

#[test]
fn function_that_alters_a_column_while_it_is_folded_crashes_nothing() {
    crate::on_own_server(|db| {
        db.run(
            "CREATE TABLE shifting AS SELECT md5(i::text) AS body FROM generate_series(1, 1000) i; ANALYZE shifting;
             CREATE FUNCTION retype() RETURNS void LANGUAGE sql
                 AS 'ALTER TABLE shifting ALTER body TYPE int USING 12345; ANALYZE shifting';
             CREATE FUNCTION pattern() RETURNS text IMMUTABLE LANGUAGE plpgsql
                 AS $$ BEGIN PERFORM retype(); RETURN '%a'; END $$",
        );
        db.explain("SELECT * FROM shifting WHERE upper(body) LIKE pattern()");
        db.assert_planned();
        assert_eq!(db.text("SELECT DISTINCT body FROM shifting"), "12345");
    });
}
