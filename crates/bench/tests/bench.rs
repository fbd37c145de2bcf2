//! The program as a user runs it, against a real server.

use cardinal_test::{Cluster, Session, database, wait_until};
use serde_json::Value;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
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
    let several = "SELECT 1; COMMIT; DELETE FROM customer";
    assert!(run_file(&db, "b.tsv", &format!("sql\n{several}"), "").unwrap_err().contains("multiple commands"));
    assert!(run_file(&db, "b.sql", several, "").unwrap().contains("skipped, it writes: "));
    let writable = "CREATE FUNCTION clear() RETURNS int LANGUAGE sql AS 'DELETE FROM customer RETURNING 1';
        CREATE VIEW clearing AS SELECT clear()";
    db.run(writable);
    let hidden = run_file(&db, "d.sql", "SET \"TRANSACTION_READ_ONLY\" = off; TABLE clearing", "").unwrap_err();
    assert!(hidden.contains("fails under stock too: cannot execute"), "{hidden}");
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

#[test]
fn random_queries_return_stocks_rows_with_every_rule_forced() {
    let totals = json(&database(), "random --rewrites --queries 3000");
    let rules = totals["rules"].as_object().unwrap();
    assert!(rules.len() == 21 && rules.values().all(|count| count.as_u64() >= Some(5)), "{totals}");
    assert!(!totals["left_to_stock"].to_string().contains("internal error"), "{totals}");
}

#[test]
fn random_queries_return_stocks_rows_with_our_nodes_forced() {
    let totals = json(&database(), "random --operators --queries 2000");
    let nodes = totals["nodes"].as_object().unwrap();
    assert!(nodes.len() == 3 && nodes.values().all(|count| count.as_u64() >= Some(200)), "{totals}");
    assert!(!totals["left_to_stock"].to_string().contains("internal error"), "{totals}");
}

#[test]
fn adaptive_join_is_timed_for_each_size() {
    assert_eq!(json(&database(), "adaptive --rows 20000 --repeats 1")[13]["outer_rows"], 20000);
}

#[test]
fn a_script_is_run_with_its_settings_and_ends_with_the_changes() {
    let mut db = shop();
    db.run("CREATE SCHEMA app; CREATE TABLE app.only_here AS TABLE customer");
    let script =
        "SET search_path = app;\nTABLE only_here;\nTABLE gone;\nSELECT * FROM only_here WHERE id = $1;\nVACUUM";
    let path = scratch(&db, "script.json");
    let text = run_file(&db, "many.sql", script, &format!("--repeats 1 --json {path}")).unwrap();
    for expected in
        ["skipped, $1 has no value: ", "under stock too: relation \"gone\"", "VACUUM is no query", "would get faster"]
    {
        assert!(text.contains(expected), "{text}");
    }
    let report: Value = serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap();
    assert_eq!((report["queries"][0]["rows"].as_u64(), report["skipped"].as_array().unwrap().len()), (Some(4), 3));
    assert!(report["summary"][0]["total_cpu_ms"].is_f64());
}

#[test]
fn each_log_format_and_pg_stat_statements_give_the_statements_that_ran() {
    let cluster = Cluster::start(&[
        "shared_preload_libraries = 'pg_stat_statements, pg_cardinal'",
        "logging_collector = on",
        "log_destination = 'stderr, csvlog, jsonlog'",
        "log_filename = 'server.log'",
    ]);
    let mut db = cluster.database();
    db.run(
        "CREATE EXTENSION pg_stat_statements; CREATE TABLE t (a text); INSERT INTO t VALUES (E'it''s\\n\\\\'), ('b')",
    );
    db.run("SET log_min_duration_statement = 0");
    db.client.query("SELECT a FROM t\nWHERE a = $1 LIMIT $2", &[&"it's\n\\", &5_i64]).unwrap();
    db.run("TABLE t");
    db.run("RESET log_min_duration_statement");
    let rows =
        |report: &Value| report["queries"].as_array().unwrap().iter().map(|it| it["rows"].clone()).collect::<Vec<_>>();
    let live = json(&db, "run pg_stat_statements --repeats 1");
    assert!(live["queries"].as_array().unwrap().iter().any(|it| it["sql"] == "TABLE t" && it["rows"] == 2), "{live}");
    assert!(live["skipped"].to_string().contains("$1 has no value"));

    let view = "COPY (SELECT * FROM pg_stat_statements WHERE query ~ '^(TABLE t|SELECT a FROM t\n.*[$]2)$') TO STDOUT CSV HEADER";
    let path = scratch(&db, "statements.csv");
    std::io::copy(&mut db.client.copy_out(view).unwrap(), &mut fs::File::create(&path).unwrap()).unwrap();
    assert_eq!(rows(&json(&db, &format!("run {path} --repeats 1"))), [2]);

    for format in ["log", "csv", "json"] {
        let log = cluster.host().join("data/log/server").with_extension(format);
        wait_until("the log is written", || fs::read_to_string(&log).is_ok_and(|text| text.contains("TABLE t")));
        assert_eq!(rows(&json(&db, &format!("run {} --repeats 1", log.display()))), [1, 2], "{format}");
    }
}

#[test]
fn it_connects_over_tls_with_a_password_from_the_file() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let cluster = Cluster::start(&[]);
    let mut db = cluster.database();
    db.run("CREATE ROLE remote SUPERUSER LOGIN PASSWORD 'a:b'");
    let file = |name: &str| cluster.host().join("data").join(name).display().to_string();
    let certify = |name: &str| {
        let (key, certificate) = (file(&format!("{name}.key")), file(&format!("{name}.crt")));
        let arguments = "req -x509 -newkey rsa:2048 -nodes -subj /CN=db.test -addext subjectAltName=DNS:db.test";
        let made =
            Command::new("openssl").args(arguments.split(' ')).args(["-keyout", &key, "-out", &certificate]).output();
        assert!(made.unwrap().status.success());
        chown(key, Some(fs::metadata(cluster.host()).unwrap().uid()), None).unwrap();
    };
    certify("server");
    certify("other");
    fs::write(file("pg_hba.conf"), "local all all trust\nhostssl all remote 127.0.0.1/32 scram-sha-256\n").unwrap();
    cluster.stop();
    let listening = format!("-c ssl=on -c listen_addresses=127.0.0.1 -p {port}");
    cluster.start_with(&listening);
    fs::write(file("pgpass"), format!("*:{port}:*:remote:a\\:b\n")).unwrap();
    fs::set_permissions(file("pgpass"), fs::Permissions::from_mode(0o600)).unwrap();
    fs::write(file("q.sql"), "TABLE pg_am").unwrap();

    let connect = |host: &str, tls: &str| {
        let target = format!("host={host} hostaddr=127.0.0.1 port={port} dbname={} user=remote {tls}", db.database);
        let mut command = Command::new(env!("CARGO_BIN_EXE_cardinal-bench"));
        command.args(["run", &file("q.sql"), "--repeats", "1", "--db", &target]).env("PGPASSFILE", file("pgpass"));
        let output = command.env("HOME", cluster.host()).output().unwrap();
        if output.status.success() { "connected".into() } else { String::from_utf8(output.stderr).unwrap() }
    };
    let verifying = |mode: &str, root: &str| format!("sslmode=verify-{mode} sslrootcert={}", file(root));
    assert_eq!(connect("db.test", ""), "connected");
    assert_eq!(connect("db.test", &verifying("full", "server.crt")), "connected");
    assert_eq!(connect("wrong.test", &verifying("ca", "server.crt")), "connected");
    assert!(connect("wrong.test", &verifying("full", "server.crt")).contains("certificate verify failed"));
    assert!(connect("db.test", &verifying("ca", "other.crt")).contains("certificate verify failed"));
    assert!(connect("db.test", "sslmode=verify-ca").contains("no root certificate"));
    assert!(connect("db.test", "sslmode=disable").contains("no pg_hba.conf entry"));
}

#[test]
fn traffic_measures_both_planners() {
    let report = json(&shop(), "traffic shop/queries.tsv --guard --connections 2 --repeats 1");
    for measure in ["first_statements_ms", "private_megabytes", "statements_per_second"] {
        assert!(report[measure].as_array().unwrap().iter().all(|figure| figure.as_f64() > Some(0.0)), "{report}");
    }
}
