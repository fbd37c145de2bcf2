//! Foreign tables and partitions on other real servers, through postgres_fdw.

use cardinal_test::{Cluster, Session, database, q_error};
use serde_json::Value;

/// Users 0 to 29 are bots, and have 100 of the posts and 100 of the likes each. `kind` and `client` both tell so.
const ROWS: &str = "SELECT CASE WHEN i <= 3000 THEN i % 30 ELSE i % 3000 + 30 END AS who, i AS id,
                           CASE WHEN i <= 3000 THEN 0 ELSE i % 9 + 1 END AS kind,
                           CASE WHEN i <= 3000 THEN 0 ELSE i % 9 + 1 END AS client, repeat('x', 200) AS body
                    FROM generate_series(1, 12000) i";
const COLUMNS: &str = "who int, id int, kind int, client int, body text";

/// A coordinator with `posts` and `likes`, each partitioned over the shards. Shard n holds `posts_n` and `likes_n`.
fn sharded(count: usize) -> (Session, Vec<Cluster>) {
    let mut db = database();
    db.run("CREATE EXTENSION postgres_fdw");
    let shards: Vec<Cluster> = (0..count).map(|_| Cluster::start(&[])).collect();
    for (n, shard) in shards.iter().enumerate() {
        db.run(&format!(
            "CREATE SERVER shard_{n} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
             CREATE USER MAPPING FOR postgres SERVER shard_{n}",
            shard.host().display()
        ));
        for table in ["posts", "likes"] {
            let parent = format!("CREATE TABLE IF NOT EXISTS {table} ({COLUMNS}) PARTITION BY HASH (who)");
            let part =
                format!("TABLE {table}_{n} PARTITION OF {table} FOR VALUES WITH (MODULUS {count}, REMAINDER {n})");
            shard.connect("postgres").run(&format!(
                "{parent}; CREATE {part}; INSERT INTO {table} SELECT * FROM ({ROWS}) r
                 WHERE satisfies_hash_partition('{table}'::regclass, {count}, {n}, who); ANALYZE"
            ));
            db.run(&format!("{parent}; CREATE FOREIGN {part} SERVER shard_{n}"));
        }
    }
    db.run("ANALYZE posts, likes; SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on");
    (db, shards)
}

fn foreign_scans(node: &Value) -> Vec<Value> {
    match node["Node Type"] == "Foreign Scan" {
        true => vec![node.clone()],
        false => node["Plans"].as_array().into_iter().flatten().flat_map(foreign_scans).collect(),
    }
}

/// The rows that the other servers return for a query.
fn shipped(db: &mut Session, query: &str) -> f64 {
    let rows = |scan: &Value| scan["Actual Rows"].as_f64().unwrap() * scan["Actual Loops"].as_f64().unwrap();
    foreign_scans(&db.explain_analyze(query)).iter().map(rows).sum()
}

fn cost(db: &mut Session, query: &str) -> f64 {
    db.explain(query)["Total Cost"].as_f64().unwrap()
}

#[test]
fn join_runs_on_the_shards_if_it_shrinks_and_here_if_it_grows() {
    let (mut db, _shards) = sharded(3);
    let shrinks = "SELECT p.id FROM posts p JOIN likes l USING (who) WHERE p.id BETWEEN 5001 AND 5300";
    assert_eq!(db.assert_same_rows(shrinks), 900);
    assert_eq!(shipped(&mut db, shrinks), 900.0);
    db.assert_planned();

    let grows = "SELECT p.id, l.id FROM posts p JOIN likes l USING (who)
                 WHERE p.kind = 0 AND p.client = 0 AND l.kind = 0 AND l.client = 0";
    assert!(q_error(db.estimate(grows), 300_000.0) < 1.2);
    assert_eq!(shipped(&mut db, grows), 6000.0);

    let grouped = "SELECT who, count(*) FROM posts p JOIN likes l USING (who) WHERE p.kind = 0 GROUP BY who";
    assert_eq!(db.assert_same_rows(grouped), 30);
    db.run("SET cardinal.rewrites = off");
    assert_eq!(shipped(&mut db, grouped), 30.0);
}

#[test]
fn aggregates_limits_locks_and_changes_are_still_pushed_down() {
    let (mut db, _shards) = sharded(1);
    let join = "posts_0 p JOIN likes_0 l USING (id)";
    for remote_estimates in ["ADD use_remote_estimate 'false'", "SET use_remote_estimate 'true'"] {
        db.run(&format!("ALTER SERVER shard_0 OPTIONS ({remote_estimates})"));
        for (query, rows) in [
            ("SELECT count(*) FROM posts_0".to_string(), 1),
            (format!("SELECT p.kind, count(*) FROM {join} GROUP BY 1 ORDER BY 2, 1"), 10),
            (format!("SELECT id FROM {join} ORDER BY id LIMIT 5"), 5),
            ("SELECT id FROM posts_0 WHERE kind = 0 AND client = 0 ORDER BY id LIMIT 5".to_string(), 5),
            ("SELECT p.id FROM posts_0 p LEFT JOIN likes_0 l ON l.id = p.id + 1 WHERE p.id < 8".to_string(), 7),
        ] {
            assert_eq!(db.assert_same_rows(&query), rows);
            assert_eq!(shipped(&mut db, &query), rows as f64, "{query}");
            db.assert_planned();
        }
        assert_eq!(db.assert_same_rows(&format!("SELECT id FROM {join} WHERE id < 4 FOR UPDATE")), 3);
        let update =
            "UPDATE posts_0 p SET body = 'y' FROM likes_0 l WHERE l.id = p.id AND p.id < 4 AND l.id < 4 RETURNING p.id";
        assert_eq!(db.node_types(update), ["ModifyTable", "Foreign Scan"]);
        assert_eq!(db.assert_same_rows(update), 3);
    }
}

#[test]
fn net_weight_multiplies_round_trips_and_bytes() {
    let (mut db, _shards) = sharded(1);
    let network = |db: &mut Session, query: &str| {
        let [free, once, thrice] = [0, 1, 3].map(|weight| {
            db.run(&format!("SET cardinal.net_weight = {weight}"));
            cost(db, query)
        });
        assert!((thrice - free - 3.0 * (once - free)).abs() < 0.1, "{query}");
        (once - free).round()
    };
    // Opening, 119 further round trips, and 12,000 rows of 4 or of 204 bytes.
    assert_eq!(network(&mut db, "SELECT id FROM posts_0"), 100.0 + 119.0 * 20.0 + 1200.0 + 48.0);
    assert_eq!(network(&mut db, "SELECT body FROM posts_0"), 100.0 + 119.0 * 20.0 + 1200.0 + 2448.0);
    assert_eq!(network(&mut db, "SELECT count(*) FROM posts_0"), 100.0);
    db.run("ALTER FOREIGN TABLE posts_0 OPTIONS (fetch_size '12000')");
    assert_eq!(network(&mut db, "SELECT id FROM posts_0"), 100.0 + 1200.0 + 48.0);
    // A condition that cannot be sent spares the network nothing.
    db.run("CREATE FUNCTION is_small(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 < 9; END'");
    assert!(network(&mut db, "SELECT id FROM posts_0 WHERE is_small(kind)") > 1200.0);
}

#[test]
fn sample_of_a_foreign_table_serves_only_users_who_reach_it_as_its_owner_does() {
    let (mut db, _shards) = sharded(1);
    let role = db.database.clone();
    db.run(&format!(
        "CREATE ROLE {role}; GRANT SELECT ON posts, posts_0 TO {role};
         CREATE USER MAPPING FOR {role} SERVER shard_0 OPTIONS (user 'someone_else');
         CREATE FUNCTION show(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN true; END'"
    ));
    let shown = |db: &mut Session| {
        db.notices();
        db.run(
            "EXPLAIN SELECT * FROM posts_0 WHERE show(kind); EXPLAIN SELECT * FROM posts x, posts y WHERE show(x.kind)",
        );
        db.notices().len()
    };
    assert!(shown(&mut db) >= 20);
    db.run(&format!("SET ROLE {role}"));
    assert_eq!(shown(&mut db), 0);
    db.run(&format!(
        "RESET ROLE; DROP USER MAPPING FOR {role} SERVER shard_0; DROP USER MAPPING FOR postgres SERVER shard_0;
         CREATE USER MAPPING FOR PUBLIC SERVER shard_0 OPTIONS (user 'postgres'); SET ROLE {role}"
    ));
    assert!(shown(&mut db) >= 20);
}

#[test]
fn partial_groups_are_made_on_the_shards_with_the_parents_privileges() {
    let (mut db, _shards) = sharded(3);
    let by_kind = "SELECT kind, count(*), avg(id), max(client) FROM posts GROUP BY kind";
    let joined = "SELECT count(*) FROM posts p JOIN likes l USING (kind) WHERE p.id % 4 = 0";
    for (query, rows) in [(by_kind, 30.0), (joined, 60.0)] {
        db.assert_same_rows(query);
        assert!(db.text("SELECT cardinal.last_rewrites()").contains("group_on_shards"), "{query}");
        assert!(shipped(&mut db, query) <= rows, "{query}");
    }

    for shard in 0..3 {
        db.run(&format!(
            "CREATE USER MAPPING FOR pg_monitor SERVER shard_{shard} OPTIONS (user 'postgres', password_required 'false')"
        ));
    }
    db.run("GRANT SELECT ON posts, likes_0, likes_1, likes_2 TO pg_monitor; SET cardinal.debug_force_rewrites = on");
    db.run("SET ROLE pg_monitor");
    db.assert_same_rows(by_kind);
    assert!(db.text("SELECT cardinal.last_rewrites()").contains("group_on_shards"));
    assert_eq!(db.error(&by_kind.replace("posts", "likes")).message(), "permission denied for table likes");

    db.run("RESET ROLE; ALTER TABLE posts ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON posts USING (kind < 2)");
    db.run("SET ROLE pg_monitor");
    assert_eq!(db.assert_same_rows(by_kind), 2);
    db.assert_planned();
}

#[test]
fn shards_do_not_group_if_that_would_touch_more_or_show_more() {
    let (mut db, shards) = sharded(2);
    db.run("SET cardinal.debug_force_rewrites = on; SET enable_partitionwise_aggregate = off");
    let fires = |db: &mut Session, query: &str| {
        db.assert_same_rows(query);
        db.assert_planned();
        db.text("SELECT cardinal.last_rewrites()").contains("group_on_shards")
    };
    assert!(fires(&mut db, "SELECT kind, min(id) FROM posts GROUP BY kind"));
    assert!(!fires(&mut db, "SELECT kind, min(body) FROM posts GROUP BY kind"));

    db.run(
        "ALTER TABLE likes DETACH PARTITION likes_1;
         CREATE TABLE near PARTITION OF likes FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
    );
    assert!(fires(&mut db, "SELECT kind, count(*) FROM likes GROUP BY kind"));
    db.run("ALTER TABLE near ENABLE ROW LEVEL SECURITY");
    assert!(!fires(&mut db, "SELECT kind, count(*) FROM likes GROUP BY kind"));

    let who = db.text("SELECT min(who) FROM posts_0");
    let by_user = "SELECT * FROM (SELECT who, kind, count(*) FROM posts GROUP BY 1, 2) g WHERE who =";
    assert!(!fires(&mut db, &format!("{by_user} (SELECT {who})")));
    shards[1].stop();
    assert!(!fires(&mut db, &format!("{by_user} {who}")));
}
