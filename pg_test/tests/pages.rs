//! The HTML pages, as headless Chromium lays them out. `CHROMIUM` names the browser if it is not `chromium`.

use cardinal_test::{Session, database};
use serde_json::{Value, json};
use std::process::Command;

const MARKUP: &str = "</pre><img src=x><script>1</script>";

/// Loads a page in a frame 1400 pixels wide, and gives the value of a JavaScript expression in it. There, `all(css)`
/// lists elements and `texts(css)` their text.
fn evaluate(db: &Session, page: &str, dark: bool, expression: &str) -> Value {
    let dir = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(&db.database);
    std::fs::create_dir_all(&dir).unwrap();
    // The page forbids scripts, so the probe runs in a document around it.
    let probe = format!(
        "<body><iframe width=1400 height=900></iframe><script>
         const frame = document.querySelector('iframe');
         const all = css => [...frame.contentDocument.querySelectorAll(css)], texts = css => all(css).map(e => e.textContent);
         frame.onload = () => document.body.textContent = '@' + [...new TextEncoder().encode(JSON.stringify({expression}))] + '@';
         frame.srcdoc = {};</script>",
        json!(page).to_string().replace('<', "\\u003c"),
    );
    std::fs::write(dir.join("probe.html"), probe).unwrap();
    let output = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()))
        .args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND")
        .arg(format!("--blink-settings=preferredColorScheme={}", u8::from(!dark)))
        .arg(format!("--user-data-dir={}", dir.display()))
        .arg(dir.join("probe.html"))
        .output()
        .expect("this test needs Chromium: install it, or name it in CHROMIUM");
    let _ = std::fs::remove_dir_all(&dir);
    let dom = String::from_utf8_lossy(&output.stdout);
    let bytes = dom.split('@').nth(1).unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    serde_json::from_slice(&bytes.split(',').map(|byte| byte.parse().expect(&dom)).collect::<Vec<u8>>()).unwrap()
}

fn indexed_table() -> Session {
    let mut db = database();
    db.run(
        "CREATE TABLE t AS SELECT i AS id, i * 7919 % 10000 AS k, i % 20 AS x, i % 20 AS y FROM generate_series(1, 10000) i;
         CREATE UNIQUE INDEX ON t (id); CREATE INDEX t_k ON t (k); ANALYZE",
    );
    db
}

#[test]
fn small_and_large_plans_stand_side_by_side_in_light_and_dark() {
    let mut db = indexed_table();
    // An adaptive join has two scans of its table.
    db.run("SET cardinal.operators = off");
    for (tables, dark, paper) in [(3, false, "rgb(255, 255, 255)"), (30, true, "rgb(18, 22, 28)")] {
        let joins: String = (2..=tables).map(|at| format!(" JOIN t t{at} ON t{at}.id = t{}.k", at - 1)).collect();
        let page = db.text(&format!(
            "SELECT cardinal.report('SELECT t1.id FROM t t1{joins} WHERE t1.x = 1 AND t1.y = 1', true)"
        ));
        let seen = evaluate(
            &db,
            &page,
            dark,
            "{scans: texts('.step').filter(text => / on t t/.test(text)).length,
              tops: new Set(all('.tree').map(tree => tree.offsetTop)).size,
              overflowing: all('html, .tree').filter(e => e.scrollWidth > e.clientWidth).length,
              marked: all('.tree').map(tree => tree.querySelectorAll('.first-bad').length),
              sources: all('.source').length >= all('.tree')[1].textContent.match(/ on t t/g).length,
              paper: getComputedStyle(all('body')[0]).backgroundColor}",
        );
        let expected = json!({"scans": 2 * tables, "tops": 1, "overflowing": 0, "marked": [1, 0], "sources": true, "paper": paper});
        assert_eq!(seen, expected);
    }
}

#[test]
fn markup_in_a_name_a_literal_or_a_comment_stays_text() {
    let mut db = database();
    db.run(&format!(
        "CREATE TABLE \"{MARKUP}\" AS SELECT 'é' AS a; CREATE INDEX \"i{MARKUP}\" ON \"{MARKUP}\" (a); ANALYZE"
    ));
    let query = format!("/*+ SeqScan({MARKUP}) */ SELECT * FROM \"{MARKUP}\" WHERE a <> 'é{MARKUP}'");
    for (call, shown_in, shown) in [
        (format!("report($${query}$$, true)"), "#query", query.clone()),
        (
            format!("plan_diagram($${query} AND a = $1$$, ARRAY['{MARKUP}'])"),
            "rect title",
            format!("$1 = {MARKUP}: plan 1"),
        ),
        (format!("crossover_diagram('\"i{MARKUP}\"')"), "h1", format!("Crossover of \"i{MARKUP}\"")),
    ] {
        let page = db.text(&format!("SELECT cardinal.{call}"));
        let seen =
            evaluate(&db, &page, false, &format!("[all('script, img, [src], [href]').length, texts('{shown_in}')[0]]"));
        assert_eq!(seen, json!([0, shown]));
    }
}

#[test]
fn a_plan_diagram_shows_the_plan_that_explain_gives_at_each_point() {
    let mut db = indexed_table();
    let page = db.text(
        "SELECT cardinal.plan_diagram('SELECT * FROM t WHERE k < $1 AND id < $2', ARRAY[2, 10000], ARRAY[2, 10000])",
    );
    let seen = evaluate(&db, &page, false, "[texts('rect title').slice(4), texts('td pre')]");
    for (cell, (k, id)) in [(2, 2), (10000, 2), (2, 10000), (10000, 10000)].into_iter().enumerate() {
        let plan = seen[0][cell].as_str().unwrap().strip_prefix(&format!("$1 = {k}, $2 = {id}: plan ")).unwrap();
        let steps = seen[1][plan.parse::<usize>().unwrap() - 1].as_str().unwrap();
        let top = db.explain(&format!("SELECT * FROM t WHERE k < {k} AND id < {id}"));
        db.assert_planned();
        assert!(steps.starts_with(top["Node Type"].as_str().unwrap()), "{steps}");
        assert!(steps.contains(top["Index Name"].as_str().unwrap_or("on t")), "{steps}");
    }
    assert!(seen[1].as_array().unwrap().len() >= 3, "{seen}");
}

#[test]
fn a_plan_diagram_needs_from_one_to_a_hundred_values_for_each_parameter() {
    let mut db = indexed_table();
    for (arguments, code) in [
        ("'SELECT $1', '{}'::int[]", "22023"),
        ("'SELECT $1', ARRAY(SELECT generate_series(1, 101))", "54000"),
        ("'SELECT $2', ARRAY[1]", "42P02"),
        ("'DROP TABLE t', ARRAY[1]", "0A000"),
    ] {
        assert_eq!(db.error(&format!("SELECT cardinal.plan_diagram({arguments})")).code().code(), code, "{arguments}");
    }
    assert!(
        db.text("SELECT cardinal.plan_diagram('SELECT * FROM t WHERE k = $1', ARRAY[1, NULL])")
            .contains("$1 = NULL: plan")
    );
}

#[test]
fn the_crossover_diagram_draws_every_point_of_both_curves() {
    let mut db = indexed_table();
    let points: usize = db.value("SELECT count(*) FROM cardinal.crossover('t_k')");
    let page = db.text("SELECT cardinal.crossover_diagram('t_k')");
    let seen =
        evaluate(&db, &page, true, "[all('polyline').map(curve => curve.points.length), all('.crossing').length]");
    assert_eq!(seen, json!([[points, points], 1]));
}
