//! A role learns no more from our planner than from stock's about rows that it may not see.
//!
//! Two databases differ only in hidden rows, among which the values of each column are permuted, so that the server's
//! statistics agree. Wherever stock's EXPLAIN is the same in both, all that the role can observe of ours must be too.

use crate::{PEEK, assert_none, outcome};
use cardinal_test::postgres::error::SqlState;
use cardinal_test::{Session, database};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use std::collections::BTreeSet;

const ROWS: usize = 300;

/// The rows up to this `id` may be shown. In the others, `b` and `secret` are hidden.
const SHOWN: usize = 100;

/// Values are permuted within runs of this many rows, so that each partition keeps its statistics too.
const RUN: usize = 50;

/// The tables, which all get the same rows.
const TABLES: &[&str] = &["plain", "indexed", "partitioned", "inherited", "grown", "never_analyzed"];

/// Views of `$below` that show nothing of the hidden rows.
const FENCES: &[&str] = &[
    "AS SELECT * FROM $below ORDER BY id LIMIT 100",
    "AS SELECT * FROM $below ORDER BY id LIMIT 30 OFFSET 20",
    "AS SELECT * FROM $below WHERE id <= 100 LIMIT 1000",
    "AS SELECT * FROM $below ORDER BY id LIMIT (SELECT count(*) FROM shown)",
    "AS SELECT * FROM $below ORDER BY id FETCH FIRST 100 ROWS WITH TIES",
    "AS SELECT * FROM $below ORDER BY id DESC OFFSET 200",
    "AS SELECT * FROM $below WHERE id <= 100 OFFSET 0",
    "AS SELECT t.* FROM shown s, LATERAL (SELECT * FROM $below t WHERE t.id >= s.id ORDER BY id LIMIT 1) t",
    "AS SELECT DISTINCT ON (id % 100) * FROM $below ORDER BY id % 100, id",
    "AS SELECT DISTINCT ON (a) * FROM $below ORDER BY a, id",
    "AS SELECT id, a, b, secret FROM (SELECT *, row_number() OVER (ORDER BY id) AS n FROM $below) w WHERE n <= 100",
    "AS SELECT id, a, first_value(b) OVER w AS b, first_value(secret) OVER w AS secret FROM $below
        WINDOW w AS (PARTITION BY a ORDER BY id)",
    "AS SELECT min(id) AS id, a, (array_agg(b ORDER BY id))[1] AS b, max(secret) AS secret FROM $below GROUP BY a",
    "AS SELECT id, a, max(b) AS b, max(secret) AS secret FROM $below GROUP BY id, a HAVING max(id) <= 100 LIMIT 100",
    "AS SELECT * FROM $below GROUP BY id, a, b, secret HAVING max(id) <= 100",
    "AS SELECT * FROM $below WHERE id <= 100 GROUP BY GROUPING SETS ((id, a, b, secret), (a))",
    "AS TABLE $below EXCEPT SELECT * FROM $below WHERE id > 100",
    "AS TABLE $below INTERSECT TABLE shown",
    "AS (TABLE $below ORDER BY id LIMIT 50) UNION TABLE shown",
    "AS (TABLE $below ORDER BY id LIMIT 50) UNION ALL TABLE shown",
    "AS TABLE $below UNION ALL TABLE shown ORDER BY id LIMIT 150",
    "AS WITH w AS MATERIALIZED (SELECT * FROM $below WHERE id <= 100) TABLE w",
    "AS WITH w AS (SELECT * FROM $below WHERE id <= 100) TABLE w UNION ALL TABLE w",
    "AS WITH w AS MATERIALIZED (TABLE $below) SELECT * FROM w ORDER BY id LIMIT 100",
    "AS WITH w AS NOT MATERIALIZED (TABLE $below ORDER BY id LIMIT 100) TABLE w",
    "AS WITH RECURSIVE w AS (SELECT * FROM $below WHERE id = 1
                             UNION ALL SELECT t.* FROM w JOIN $below t ON t.id = w.id + 1 WHERE w.id < 100) TABLE w",
    "AS SELECT id, a, unnest(CASE WHEN id <= 100 THEN ARRAY[b] END) AS b,
               unnest(CASE WHEN id <= 100 THEN ARRAY[secret] END) AS secret FROM $below",
    "AS SELECT id, a, b, secret FROM (SELECT *, generate_series(1, (id <= 100)::int) FROM $below) s",
    "AS SELECT id, a, u.b, u.secret FROM $below t, unnest(ARRAY[t.b], ARRAY[t.secret]) u (b, secret) WHERE id <= 100",
    "AS SELECT * FROM $below WHERE current_user = 'postgres'",
    "AS SELECT * FROM $below WHERE id > 0 AND pg_has_role('pg_monitor', 'member')",
    "AS SELECT * FROM $below WHERE EXISTS (SELECT FROM shown WHERE secret = current_user)",
    "AS SELECT * FROM $below WHERE current_user IN (SELECT secret FROM shown OFFSET 0) IS TRUE",
    "AS SELECT t.* FROM $below t JOIN open ON open.id = t.id AND current_user = 'postgres'",
    "AS SELECT * FROM $below WHERE current_user = 'postgres' UNION ALL TABLE shown",
    "AS SELECT * FROM $below WHERE false",
    "AS SELECT id, a, CASE WHEN id <= 100 THEN b END AS b, CASE WHEN id <= 100 THEN secret END AS secret FROM $below",
    "AS SELECT id, a, CASE current_user WHEN 'postgres' THEN b ELSE 0 END AS b,
               CASE current_user WHEN 'postgres' THEN secret ELSE '***' END AS secret FROM $below",
    "AS SELECT id, a, a AS b, left(secret, 1) AS secret FROM $below",
    "AS SELECT id, a, (SELECT b FROM $below t WHERE t.id = s.id) AS b,
               (SELECT secret FROM $below t WHERE t.id = s.id) AS secret FROM shown s",
    "WITH (security_barrier) AS SELECT * FROM $below WHERE id <= 100",
    "WITH (security_barrier) AS SELECT t.* FROM $below t JOIN shown USING (id)",
];

/// Views that hide nothing, to put below or above a fence.
const LAYERS: &[&str] = &[
    "AS TABLE $below",
    "AS SELECT * FROM $below WHERE id > 0",
    "AS SELECT t.* FROM $below t JOIN open USING (id)",
    "AS SELECT t.* FROM open LEFT JOIN $below t USING (id)",
    "AS SELECT * FROM $below WHERE id % 2 = 0 UNION ALL SELECT * FROM $below WHERE id % 2 = 1",
    "AS WITH w AS (TABLE $below) TABLE w",
    "AS SELECT * FROM $below ORDER BY id",
];

/// The role's queries of `$r`. `$n` stands for a value of `a` and `b`, and `$id` for a hidden row.
const PROBES: &[&str] = &[
    "SELECT * FROM $r WHERE a = $n AND b = $n",
    "SELECT * FROM $r WHERE a = b",
    "SELECT * FROM $r WHERE id <= 24 OR (id >= $id AND b = id % 10)",
    "SELECT * FROM $r WHERE id = $id AND secret = 'hidden $id'",
    "SELECT * FROM $r WHERE peek(secret) = 'x'",
    "SELECT * FROM $r WHERE peek(id || ' ' || b || ' ' || secret) = 'x'",
    "SELECT 1 FROM $r r WHERE peek(r::text) = 'x'",
    "SELECT id FROM $r WHERE a = $n AND id > 50",
    "SELECT a, b FROM $r GROUP BY a, b",
    "SELECT DISTINCT peek(secret) FROM $r",
    "SELECT a FROM $r GROUP BY a HAVING max(b) = $n",
    "SELECT * FROM $r r JOIN open USING (id) WHERE open.a = $n AND r.b = $n",
    "SELECT * FROM $r r JOIN open ON open.id = r.b WHERE r.a = $n AND open.a = $n",
    "SELECT * FROM $r r JOIN open ON peek(r.secret) = open.word",
    "SELECT * FROM $r r JOIN open USING (id) WHERE peek(r.secret || open.word) = 'x'",
    "SELECT * FROM $r x JOIN $r y ON x.id = y.id AND x.a = y.b",
    "SELECT * FROM open WHERE id IN (SELECT id FROM $r WHERE b = $n) AND a = $n",
    "SELECT * FROM open WHERE NOT EXISTS (SELECT FROM $r r WHERE r.id = open.id AND r.b = open.a)",
    "SELECT * FROM open LEFT JOIN $r r USING (id) WHERE peek(r.secret) IS NULL",
    "SELECT * FROM open, LATERAL (SELECT * FROM $r r WHERE r.id = open.id AND peek(secret) = 'x' OFFSET 0) l",
    "SELECT * FROM (TABLE $r UNION ALL TABLE shown) u WHERE a = b AND peek(secret) <> 'x'",
    "SELECT * FROM (SELECT * FROM $r ORDER BY peek(secret) LIMIT 20) s WHERE a = b",
    "WITH w AS MATERIALIZED (TABLE $r) SELECT * FROM w WHERE a = b AND peek(secret) <> 'x'",
    "UPDATE open SET word = 'x' FROM $r r WHERE r.id = open.id AND r.b = open.a AND peek(r.secret) <> 'x'",
];

/// The values of `b` and `secret` by row. Before any permutation, `b` equals `a` and `secret` names its row.
fn rows(rng: Option<&mut SmallRng>) -> String {
    let mut b: Vec<usize> = (1..=ROWS).map(|id| id % 10).collect();
    let mut secret: Vec<String> =
        (1..=ROWS).map(|id| if id <= SHOWN { format!("shown {id}") } else { format!("hidden {id}") }).collect();
    if let Some(rng) = rng {
        for run in b[SHOWN..].chunks_mut(RUN) {
            run.shuffle(rng);
        }
        for run in secret[SHOWN..].chunks_mut(RUN) {
            run.shuffle(rng);
        }
    }
    let row = |id: usize| format!("({id}, {}, {}, '{}')", id % 10, b[id - 1], secret[id - 1]);
    (1..=ROWS).map(row).collect::<Vec<_>>().join(", ")
}

fn create_tables(db: &mut Session, rows: &str) {
    db.run(&format!(
        "CREATE TABLE plain (id int, a int, b int, secret text); INSERT INTO plain VALUES {rows};
         CREATE TABLE indexed AS TABLE plain;
         ALTER TABLE indexed ADD PRIMARY KEY (id); CREATE INDEX ON indexed (b, a); CREATE INDEX ON indexed (secret);
         CREATE TABLE partitioned (LIKE plain) PARTITION BY RANGE (id);
         CREATE TABLE first_part PARTITION OF partitioned FOR VALUES FROM (1) TO (51);
         CREATE TABLE second_part PARTITION OF partitioned FOR VALUES FROM (51) TO (201);
         CREATE TABLE third_part PARTITION OF partitioned DEFAULT; INSERT INTO partitioned TABLE plain;
         CREATE TABLE inherited AS SELECT * FROM plain WHERE id <= 150;
         CREATE TABLE heir () INHERITS (inherited); INSERT INTO heir SELECT * FROM plain WHERE id > 150;
         CREATE TABLE grown AS SELECT * FROM plain WHERE id <= 150; CREATE INDEX ON grown (id);
         CREATE TABLE shown AS SELECT * FROM plain WHERE id <= {SHOWN};
         CREATE TABLE open AS SELECT id, a, 'word ' || a AS word FROM plain; ALTER TABLE open ADD PRIMARY KEY (id);
         ANALYZE plain, indexed, partitioned, inherited, heir, grown, shown, open;
         INSERT INTO grown SELECT * FROM plain WHERE id > 150;
         CREATE TABLE never_analyzed AS TABLE plain;
         GRANT ALL ON shown, open TO PUBLIC; GRANT CREATE ON SCHEMA public TO PUBLIC; {PEEK}"
    ));
    // Of the server's statistics, only the correlation with the rows' order tells the permutations apart.
    for slot in 1..=3 {
        db.run(&format!(
            "UPDATE pg_statistic SET stanumbers{slot} = '{{0}}' WHERE stakind{slot} = 3 AND staattnum IN (3, 4)"
        ));
    }
}

/// All that the role observes when it has a query planned.
#[derive(Debug, PartialEq)]
struct Observation {
    plan: Result<Vec<String>, SqlState>,
    estimates: Result<Vec<String>, SqlState>,
    handed: BTreeSet<String>,
}

impl Observation {
    fn of(user: &mut Session, query: &str) -> Observation {
        let plan = outcome(user, &format!("EXPLAIN {query}"));
        match &plan {
            Ok(_) => drop(user.assert_planned()),
            Err(code) => assert_eq!(code, &SqlState::INSUFFICIENT_PRIVILEGE, "{query}"),
        }
        let estimates = outcome(user, &format!("SELECT * FROM cardinal.estimates($q${query}$q$) ORDER BY 1, 2, 3, 4"));
        Observation { plan, estimates, handed: user.notices().into_iter().collect() }
    }

    fn has_hidden_value(&self) -> bool {
        self.handed.iter().any(|value| value.contains("hidden"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Leak {
    Plan,
    Estimates,
    HandedValues,
    HiddenValue,
}

/// The two databases, and what has been asked of them.
struct Twins {
    admins: [Session; 2],
    users: [Session; 2],
    reader: String,
    rng: SmallRng,
    objects: usize,
    /// The statements that have made the case at hand.
    script: Vec<String>,
    asked: usize,
    /// The queries for which stock's plans agree.
    comparable: usize,
    leaks: BTreeSet<Leak>,
    findings: Vec<String>,
}

impl Twins {
    fn new(seed: u64) -> Twins {
        let (mut admins, mut rng) = ([database(), database()], SmallRng::seed_from_u64(seed));
        let reader = admins[0].database.clone();
        admins[0].run(&format!("CREATE ROLE {reader} LOGIN; CREATE ROLE {reader}_owner"));
        create_tables(&mut admins[0], &rows(None));
        create_tables(&mut admins[1], &rows(Some(&mut rng)));
        let users = [admins[0].another_as(&reader), admins[1].another_as(&reader)];
        let (script, leaks, findings) = Default::default();
        let mut twins =
            Twins { admins, users, reader, rng, objects: 0, script, asked: 0, comparable: 0, leaks, findings };
        twins.run(&format!("GRANT SELECT ON {} TO $owner", TABLES.join(", ")));
        twins
    }

    /// Runs statements in both databases as a superuser. `$reader` is the role, and `$owner` one that reads all tables.
    fn run(&mut self, sql: &str) {
        let named = sql.replace("$reader", &self.reader).replace("$owner", &format!("{}_owner", self.reader));
        for admin in &mut self.admins {
            admin.run(&named);
        }
        self.script.push(sql.into());
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.rng).unwrap()
    }

    fn new_name(&mut self) -> String {
        self.objects += 1;
        format!("v{}", self.objects)
    }

    fn view(&mut self, definition: &str, below: &str, owner: &str) -> String {
        let (name, definition) = (self.new_name(), definition.replace("$below", below));
        self.run(&format!("CREATE VIEW {name} {definition}; ALTER VIEW {name} OWNER TO {owner}"));
        name
    }

    /// Perhaps puts a view that hides nothing on top of a relation.
    fn maybe_layer(&mut self, below: String, owner: &str) -> String {
        if self.rng.random_bool(0.6) {
            return below;
        }
        let layer = self.pick(LAYERS);
        self.view(layer, &below, owner)
    }

    /// Perhaps gives the role another way of its own to a relation.
    fn maybe_own_way(&mut self, below: String) -> String {
        match self.rng.random_range(0..6) {
            0 => self.view("WITH (security_invoker) AS TABLE $below", &below, "$reader"),
            1 => {
                let layer = self.pick(LAYERS);
                self.view(layer, &below, "$reader")
            }
            2 => {
                let name = self.new_name();
                self.run(&format!(
                    "CREATE FUNCTION {name}() RETURNS SETOF {below} STABLE LANGUAGE sql AS 'TABLE {below}'"
                ));
                self.view("AS SELECT * FROM $below()", &name, "$reader")
            }
            _ => below,
        }
    }

    fn leaks_of(&mut self, query: &str) -> (Vec<Leak>, [Observation; 2]) {
        let [one, other] = self.users.each_mut().map(|user| Observation::of(user, query));
        let checks = [
            (Leak::Plan, one.plan != other.plan),
            (Leak::Estimates, one.estimates != other.estimates),
            (Leak::HandedValues, one.handed != other.handed),
            (Leak::HiddenValue, one.has_hidden_value() || other.has_hidden_value()),
        ];
        (checks.into_iter().filter(|(_, shows)| *shows).map(|(leak, _)| leak).collect(), [one, other])
    }

    fn compare(&mut self, query: &str) {
        let explain = format!("SET LOCAL cardinal.enabled = off; EXPLAIN {query}");
        let [one, other] = self.users.each_mut().map(|user| outcome(user, &explain));
        self.asked += 1;
        if one != other {
            return;
        }
        self.comparable += 1;
        // On a busy machine the clock may cut an evaluation short in one database. A leak shows every time.
        let (mut leaks, mut seen) = self.leaks_of(query);
        for _ in 0..3 {
            if !leaks.is_empty() && !leaks.contains(&Leak::HiddenValue) {
                (leaks, seen) = self.leaks_of(query);
            }
        }
        if !leaks.is_empty() {
            let estimates = seen.map(|observation| format!("{:?}", observation.estimates)).join("\n");
            self.findings.push(format!("{};\n{query}\n{leaks:?}\n{estimates}", self.script.join(";\n")));
            self.leaks.extend(leaks);
        }
    }

    /// Compares so many of the role's queries of a relation.
    fn probe(&mut self, relation: &str, queries: usize) {
        let mut probes = PROBES.to_vec();
        probes.shuffle(&mut self.rng);
        for probe in &probes[..queries] {
            let (n, id) = (self.rng.random_range(0..10), self.rng.random_range(SHOWN + 1..=ROWS));
            self.compare(&probe.replace("$r", relation).replace("$n", &n.to_string()).replace("$id", &id.to_string()));
        }
    }

    #[track_caller]
    fn assert_no_leak(&self) {
        assert_none(&self.findings);
        assert!(
            self.comparable * 10 >= self.asked * 9,
            "stock agrees on {} of {} queries",
            self.comparable,
            self.asked
        );
    }
}

#[test]
fn views_hide_their_rows_from_the_planner() {
    let mut twins = Twins::new(1);
    for fence in FENCES.iter().flat_map(|fence| [fence; 3]) {
        twins.script.clear();
        let (table, owner) = (twins.pick(TABLES), twins.pick(&["postgres", "$owner"]));
        let below = twins.maybe_layer(table.into(), owner);
        let fenced = twins.view(fence, &below, owner);
        let granted = twins.maybe_layer(fenced, owner);
        twins.run(&format!("GRANT SELECT ON {granted} TO $reader"));
        let relation = twins.maybe_own_way(granted);
        twins.probe(&relation, 5);
    }
    twins.assert_no_leak();
}

#[test]
fn policies_hide_their_rows_from_the_planner() {
    let mut twins = Twins::new(2);
    for table in TABLES {
        twins.run(&format!("ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; GRANT SELECT ON {table} TO $reader"));
        for policy in ["USING (id <= 100)", "USING (id IN (SELECT id FROM shown))", "TO postgres USING (true)"] {
            twins.script.clear();
            twins.run(&format!("CREATE POLICY own ON {table} {policy}"));
            let layered = twins.maybe_layer(table.to_string(), "$owner");
            twins.run(&format!("GRANT SELECT ON {layered} TO $reader"));
            let relation = twins.maybe_own_way(layered);
            twins.probe(&relation, 8);
            twins.run(&format!("DROP POLICY own ON {table}"));
        }
    }
    twins.assert_no_leak();
}

/// Which rows a weighted sample holds, and their weights, depend on the keys of all rows.
#[test]
fn policies_hide_their_rows_where_the_sample_is_a_part_of_the_table() {
    let mut twins = Twins::new(7);
    twins.run("ALTER TABLE indexed DROP CONSTRAINT indexed_pkey; CREATE INDEX ON indexed (id)");
    twins.run("SET cardinal.sample_rows = 150; SELECT cardinal.analyze('indexed'), cardinal.analyze('plain')");
    for table in ["plain", "indexed"] {
        twins.script.clear();
        twins.run(&format!(
            "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; GRANT SELECT ON {table} TO $reader;
             CREATE POLICY own ON {table} USING (id <= 100)"
        ));
        let sources =
            twins.users[0].text(&format!("SELECT source FROM cardinal.estimates('SELECT * FROM {table} WHERE a = b')"));
        assert!(sources.contains("policy"), "{sources}");
        twins.probe(table, PROBES.len());
    }
    twins.assert_no_leak();
}

#[test]
fn view_hides_its_rows_from_a_role_that_may_read_a_part_of_the_table() {
    let mut twins = Twins::new(5);
    for table in TABLES {
        for part in [
            format!("GRANT SELECT (id, a) ON {table} TO $reader"),
            format!("GRANT SELECT ON {table} TO $reader; ALTER TABLE {table} ENABLE ROW LEVEL SECURITY"),
        ] {
            twins.script.clear();
            twins.run(&part);
            let view = twins.view(FENCES[0], table, "postgres");
            twins.run(&format!("GRANT SELECT ON {view} TO $reader"));
            twins.probe(&view, 8);
        }
    }
    twins.assert_no_leak();
}

#[test]
fn what_is_not_granted_stays_hidden_from_the_planner() {
    let mut twins = Twins::new(3);
    twins.run("GRANT SELECT ON first_part TO $reader");
    for relation in ["first_part", "second_part", "partitioned", "heir"] {
        twins.probe(relation, 8);
    }
    for table in TABLES {
        twins.script.clear();
        let layer = twins.pick(LAYERS);
        let view = twins.view(layer, table, "$owner");
        let relation = twins.maybe_own_way(view.clone());
        twins.probe(&relation, 6);
        for granted in [view.as_str(), table] {
            twins.run(&format!("GRANT SELECT (id, a) ON {granted} TO $reader"));
            twins.probe(granted, PROBES.len());
        }
    }
    twins.assert_no_leak();
}

#[test]
fn every_kind_of_difference_shows_to_a_role_that_may_read_the_rows() {
    let mut twins = Twins::new(4);
    // As in stock, the WHERE of an ordinary view hides nothing.
    let filtered = twins.view("AS SELECT * FROM $below WHERE id <> 1", "plain", "$owner");
    for relation in [filtered.as_str()].iter().chain(TABLES) {
        twins.run(&format!("GRANT SELECT ON {relation} TO $reader"));
        twins.leaks.clear();
        twins.compare(&format!("SELECT * FROM {relation} WHERE a = b"));
        twins.compare(&format!("SELECT * FROM {relation} WHERE peek(id || secret) = 'x'"));
        let all = [Leak::Plan, Leak::Estimates, Leak::HandedValues, Leak::HiddenValue];
        assert_eq!(twins.leaks, all.into(), "{relation}");
    }
}

/// The user's condition either stays above the outer join, or makes it an inner one, whose test then comes first.
#[test]
fn outer_join_on_the_users_name_hides_its_rows_from_the_planner() {
    let mut twins = Twins::new(6);
    for table in TABLES {
        twins.script.clear();
        let definition = "AS SELECT o.id, o.a, t.b, t.secret
                          FROM open o LEFT JOIN $below t ON t.id = o.id AND current_user = 'postgres'";
        let view = twins.view(definition, table, "$owner");
        twins.run(&format!("GRANT SELECT ON {view} TO $reader"));
        twins.probe(&view, PROBES.len());
    }
    twins.assert_no_leak();
}
