//! The program as a user runs it, against a real server.

use cardinal_test::{Session, database};
use serde_json::Value;
use std::fs;
use std::process::Command;

/// Runs `cardinal-bench` in this folder. Gives what it printed: as an error if it failed.
fn bench(db: &Session, arguments: &str) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_cardinal-bench"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests"))
        .args(arguments.split(' '))
        .args(["--db", &format!("host={} dbname={}", db.host.display(), db.database)])
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

/// A path that is removed with the server.
fn scratch(db: &Session, name: &str) -> String {
    format!("{}-{}-{name}", db.host.display(), db.database)
}

fn json(db: &Session, arguments: &str) -> Value {
    let path = scratch(db, "report.json");
    bench(db, &format!("{arguments} --json {path}")).unwrap_or_else(|text| panic!("{text}"));
    serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap()
}

fn shop() -> Session {
    let db = database();
    bench(&db, "load shop").unwrap();
    db
}

fn run_file(db: &Session, name: &str, contents: &str, options: &str) -> Result<String, String> {
    let path = scratch(db, name);
    fs::write(&path, contents).unwrap();
    bench(db, format!("run {path} {options}").trim())
}

#[test]
fn a_loaded_folder_gives_its_true_counts_and_stock_times_can_be_reused() {
    let db = shop();
    let first = json(&db, "run shop/queries.tsv --also-stock random_page_cost=1.1");
    assert_eq!(first["summary"][2]["queries_run"], 3);
    assert_eq!(first["queries"][0]["last_plan"]["planned"], true);

    let reuse = format!("run shop/queries.tsv --reuse-stock {}", scratch(&db, "report.json"));
    let second = json(&db, &format!("{reuse} --min-tables 2"));
    assert_eq!([&second["summary"][0]["reused"], &second["summary"][1]["reused"]], [0, 1]);
    assert_eq!(second["queries"][0]["measures"][1]["run_ms"], first["queries"][0]["measures"][1]["run_ms"]);
    assert!(bench(&db, &format!("{reuse} --set work_mem=1MB")).unwrap_err().contains("other settings"));

    assert_eq!(json(&db, "run reports")["queries"][0]["rows"], 4);
    assert_eq!(json(&db, "planning shop/queries.tsv --repeats 1")["warm"][1]["queries"], 1);
    assert!(bench(&db, "load shop").unwrap_err().contains("has tables already"));
}

#[test]
fn a_wrong_count_and_planners_that_disagree_fail_the_run() {
    let db = shop();
    let wrong = run_file(&db, "wrong.tsv", "rows\tsql\n5\tSELECT * FROM customer", "");
    assert!(wrong.unwrap_err().contains("it returns 4 rows, but the workload says 5"));
    let differing = run_file(&db, "differing.sql", "SELECT current_setting('cardinal.enabled') FROM customer", "");
    assert!(differing.unwrap_err().contains("the planners return different rows"));
}

#[test]
fn a_limit_may_choose_among_ties_but_not_beyond_them() {
    let db = shop();
    // Stock puts the odd numbers first and pg_cardinal the even ones.
    let numbers =
        "SELECT n FROM generate_series(1, 4) n ORDER BY n % 2 = current_setting('cardinal.enabled')::bool::int";
    let tied = run_file(&db, "tied.sql", &format!("SELECT * FROM ({numbers}) s LIMIT 2"), "").unwrap();
    assert!(tied.contains("other rows: ") && tied.contains("chooses among ties"), "{tied}");
    let wrong = run_file(&db, "wrong.sql", &format!("{numbers} LIMIT 2"), "").unwrap_err();
    assert!(wrong.contains("the planners return different rows"), "{wrong}");
}

#[test]
fn a_setup_script_runs_on_a_copy_and_a_table_without_counts_runs_as_written() {
    let mut db = shop();
    db.client = Session::connect(&db.host, "postgres", "postgres").client;
    let (original, folder) = (db.database.clone(), scratch(&db, "setup"));
    fs::create_dir(&folder).unwrap();
    let script = "CREATE TABLE note (body text);\nCOPY note FROM stdin;\nit's; one\ntwo\n\\.\nVACUUM note;";
    fs::write(format!("{folder}/setup.sql"), script).unwrap();
    db.database += "_copy";
    bench(&db, &format!("load {folder} --copy-of {original}")).unwrap();

    fs::write(format!("{folder}/q.tsv"), "id\tsql\nq\tSELECT * FROM note, customer").unwrap();
    let report = json(&db, &format!("run {folder}/q.tsv --guard --repeats 2"));
    let ours = &report["queries"][0]["measures"][0];
    assert!(ours["answer"]["rows"] == 8 && ours["answer"]["md5"].is_string() && ours["runs"] == 2, "{ours}");
    assert_eq!(report["planners"][0]["guard"], true);
}

#[test]
fn markup_in_a_query_stays_text_in_the_page() {
    let db = shop();
    let path = scratch(&db, "page.html");
    run_file(&db, "markup.tsv", "id\tsql\n<i>\tSELECT '<script>' FROM customer", &format!("--html {path}")).unwrap();
    let page = fs::read_to_string(path).unwrap();
    assert!(page.contains("&#60;script&#62;") && page.contains("<circle"));
    assert!(!page.contains("<script>") && !page.contains("<i>"));
}

#[test]
fn a_workload_cannot_change_the_database() {
    let mut db = shop();
    assert!(run_file(&db, "a.sql", "DELETE FROM customer", "").unwrap_err().contains("read-only transaction"));
    let several = run_file(&db, "b.sql", "SELECT 1; COMMIT; DELETE FROM customer", "");
    assert!(several.unwrap_err().contains("multiple commands"));
    assert!(run_file(&db, "c.sql", "DROP TABLE customer", "").unwrap_err().contains("syntax error"));
    assert_eq!(db.count("TABLE customer"), 4.0);
}

#[test]
fn a_query_that_times_out_counts_as_the_timeout() {
    let db = database();
    let path = scratch(&db, "slow.sql");
    fs::write(&path, "SELECT pg_sleep(600)").unwrap();
    let summary = &json(&db, &format!("run {path} --timeout 2"))["summary"][1];
    assert_eq!((summary["timeouts"].as_u64(), summary["total_run_ms"].as_f64()), (Some(1), Some(2000.0)));
}

#[test]
fn a_file_that_cannot_be_loaded_is_named_and_leaves_nothing() {
    let mut db = database();
    let folder = scratch(&db, "data");
    fs::create_dir(&folder).unwrap();
    fs::write(format!("{folder}/schema.sql"), "CREATE TABLE t (a int, day date)").unwrap();
    fs::write(format!("{folder}/t.csv"), "a,day\n1,2024-02-01\n2,01/02/2024\n").unwrap();
    let error = bench(&db, &format!("load {folder}")).unwrap_err();
    assert!(error.contains("t.csv") && error.contains("line 3") && error.contains("01/02/2024"), "{error}");

    fs::write(format!("{folder}/t.csv"), "a, day\n1, 2024-02-01\n").unwrap();
    assert!(bench(&db, &format!("load {folder}")).unwrap_err().contains("spaces after the separators"));

    fs::write(format!("{folder}/t.csv"), "\u{feff}Day;A\n2024-02-01;1\r\n\r\n").unwrap();
    bench(&db, &format!("load {folder}")).unwrap();
    assert_eq!(db.text("TABLE t"), "1|2024-02-01");
}

#[test]
fn all_of_tpch_agrees_with_stock() {
    let db = database();
    bench(&db, "load tpch --scale 0.01").unwrap();
    let report = json(&db, "run tpch --repeats 1");
    assert_eq!(report["summary"][1]["queries_run"], 22);
    assert_eq!(report["queries"][0]["rows"], 4);
}

#[test]
fn the_skewed_workload_gives_its_true_counts() {
    let db = database();
    let workload = scratch(&db, "skewed.tsv");
    bench(&db, &format!("load skewed --scale 0.01 --workload {workload}")).unwrap();
    assert_eq!(json(&db, &format!("run {workload} --repeats 1"))["summary"][1]["queries_run"], 60);
}

#[test]
fn histograms_beat_a_small_sample_on_rare_values() {
    let mut db = database();
    db.run("CREATE TABLE t AS SELECT ceil(sqrt(i))::int AS n, 'it''s ' || i % 50 AS s FROM generate_series(1, 5000) i");
    db.client = Session::connect(&db.host, "postgres", "postgres").client;
    let report = json(&db, "histograms --sample-rows 100");
    let mean = |at: usize| report[at]["equality_mean_p90_p99"][0].as_f64().unwrap();
    assert!(mean(1) > 1.2 && (2..6).all(|kind| mean(kind) == 1.0), "{report}");
}

#[test]
fn analyze_reports_a_synopsis_per_table() {
    let mut db = shop();
    db.client = Session::connect(&db.host, "postgres", "postgres").client;
    assert_eq!(json(&db, "analyze --repeats 1")["synopses"], 2);
}

#[test]
fn sqllogictest_checks_the_expected_rows() {
    let db = database();
    assert!(bench(&db, "sqllogictest joins.test").unwrap().contains("planned by cardinal: 1 of 1"));
    let path = scratch(&db, "wrong.test");
    fs::write(&path, include_str!("joins.test").replace("2\nNULL", "2\n7")).unwrap();
    assert!(bench(&db, &format!("sqllogictest {path}")).unwrap_err().contains("FAILED line 10"));
}

#[test]
fn small_shapes_are_priced_against_the_exact_search() {
    let cases = json(&database(), "shapes --tables 5 --shapes chain,cycle,star,snowflake,clique,mesh");
    assert_eq!(cases.as_array().unwrap().len(), 6);
    for case in cases.as_array().unwrap().iter() {
        assert!(case["cost_over_optimum"][2].is_f64(), "{case}");
    }
}

#[test]
fn random_queries_return_stocks_rows() {
    let totals = json(&database(), "random --queries 600");
    let sum = |name: &str| totals[name].as_object().unwrap().values().filter_map(Value::as_u64).sum::<u64>();
    assert!(sum("skipped") <= 6, "{totals}");
    assert!(sum("left_to_stock") * 99 <= sum("join_searches"), "{totals}");
}
