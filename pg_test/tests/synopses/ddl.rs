//! What is left of a synopsis after its table, or the store, has changed.

use crate::stored::{Stored, create};
use cardinal_test::database;

const WHOLE: &[i32] = &[0, 1, 2, 10001, 10002, 20000, 30000, 30001];
const STORED: &str = "SELECT count(*) FROM cardinal.synopsis_parts";

#[test]
fn ddl_deletes_exactly_the_parts_that_it_makes_wrong() {
    let mut db = database();
    for (statement, left) in [
        ("TRUNCATE t", &[][..]),
        ("BEGIN; TRUNCATE t; ROLLBACK", WHOLE),
        ("BEGIN; DROP TABLE t; ROLLBACK", WHOLE),
        ("BEGIN; TRUNCATE t; INSERT INTO t VALUES (1); ANALYZE t; TRUNCATE t; COMMIT", &[]),
        ("ALTER TABLE t ALTER id TYPE int USING -id", &[]),
        ("ALTER TABLE t ALTER note TYPE text COLLATE \"C\"", &[0, 1, 10001, 20000, 30000, 30001]),
        ("ALTER TABLE t DROP note", &[0, 1, 10001, 20000, 30000, 30001]),
        ("ALTER TABLE t ALTER id SET STATISTICS 0", &[0, 1, 10002]),
        ("ALTER TABLE t ALTER id SET STATISTICS 0; ANALYZE t", &[0, 1, 2, 10002]),
        ("ALTER TABLE t RENAME note TO remark; ALTER TABLE t ADD more int", WHOLE),
        ("SECURITY LABEL FOR cardinal ON TABLE t IS 'exclude'", &[]),
        ("SECURITY LABEL FOR cardinal ON TABLE t IS 'exclude'; ANALYZE t", &[]),
        ("SECURITY LABEL FOR cardinal ON TABLE t IS NULL", WHOLE),
    ] {
        create(&mut db, &["t"]);
        db.run("ANALYZE t");
        db.run(statement);
        assert_eq!(db.parts("t"), left, "{statement}");
        db.run("DROP TABLE t");
        assert_eq!(db.text(STORED), "0");
    }
}

#[test]
fn vacuum_full_and_cluster_build_the_synopsis_again() {
    let mut db = database();
    create(&mut db, &["t", "never_analyzed"]);
    db.run("ANALYZE t");
    for (statement, rows) in [("VACUUM FULL t, never_analyzed", 80), ("CLUSTER t USING t_pkey", 60), ("CLUSTER", 40)] {
        db.run(&format!("DELETE FROM t WHERE id > {rows}"));
        db.run(statement);
        assert_eq!(db.text("SELECT relation, rows FROM cardinal.synopses"), format!("t|{rows}"));
    }
}

#[test]
fn refreshed_views_and_temporary_tables_leave_nothing_behind() {
    let mut db = database();
    db.run("CREATE MATERIALIZED VIEW m AS SELECT 1; ANALYZE m");
    assert_eq!(db.listed(), "m");
    db.run("REFRESH MATERIALIZED VIEW m");
    db.run("BEGIN; CREATE TEMP TABLE t ON COMMIT DROP AS SELECT 1; ANALYZE t; COMMIT");
    const UNLOGGED: &str = "SELECT count(*) FROM cardinal.unlogged_synopsis_parts";
    assert_eq!([db.text(STORED), db.text(UNLOGGED)], ["0", "0"]);
    let mut other = db.another();
    other.run("CREATE TEMP TABLE t AS SELECT md5(i::text) FROM generate_series(1, 1000) i; ANALYZE t");
    assert_eq!([db.text(STORED), db.text(UNLOGGED)], ["0", "4"]);
    drop(other);
    cardinal_test::wait_until("the temporary table is gone", || db.text(UNLOGGED) == "0");
}

#[test]
fn label_on_a_partitioned_table_covers_its_partitions() {
    let mut db = database();
    create(&mut db, &["p1", "p2"]);
    db.run("CREATE TABLE p (LIKE p1) PARTITION BY RANGE (id); ALTER TABLE p ATTACH PARTITION p1 FOR VALUES FROM (0) TO (200)");
    db.run("UPDATE p2 SET id = -id; ANALYZE");
    db.run("SECURITY LABEL FOR cardinal ON TABLE p IS 'exclude'");
    assert_eq!(db.listed(), "p2");
    db.run("ALTER TABLE p ATTACH PARTITION p2 DEFAULT");
    assert_eq!(db.text(STORED), "0");
    db.run("ALTER TABLE p DETACH PARTITION p1; ANALYZE");
    assert_eq!(db.listed(), "p1");
}

#[test]
fn other_connections_notice_builds_and_the_extension_coming_and_going() {
    let mut db = database();
    let mut other = db.another();
    create(&mut db, &["t"]);
    let rows = "SELECT rows FROM cardinal.synopses";
    db.run("ANALYZE t");
    assert_eq!(other.text(rows), "100");
    db.run("DELETE FROM t WHERE id > 10; SELECT cardinal.analyze('t')");
    assert_eq!(other.text(rows), "10");
    db.run("DROP EXTENSION pg_cardinal");
    other.run("ANALYZE t; ALTER TABLE t DROP note");
    db.run("CREATE EXTENSION pg_cardinal");
    assert_eq!(other.text(rows), "");
    other.run("SET cardinal.cache_size = 0; ANALYZE t");
    assert_eq!([db.text(rows), other.text(rows)], ["10"; 2]);
    db.run("DROP SCHEMA public, cardinal CASCADE");
}

#[test]
fn damaged_synopsis_is_ignored_with_one_warning_until_the_next_analyze() {
    let mut db = database();
    create(&mut db, &["t"]);
    for (damage, detail) in [
        ("substr(data, 1, 3)", "end too early"),
        ("substr(data, 1, 20)", "checksum"),
        ("set_bit(data, 150, 1 - get_bit(data, 150))", "checksum"),
        ("set_byte(data, 0, 99)", "format version 99"),
    ] {
        db.run(&format!("ANALYZE t; UPDATE cardinal.synopsis_parts SET data = {damage}"));
        let mut other = db.another();
        assert_eq!([other.listed(), other.listed()], [""; 2]);
        let notices = other.notices();
        assert!(notices.len() == 1 && notices[0].contains("table \"t\"") && notices[0].contains(detail), "{notices:?}");
        other.run("ANALYZE t");
        assert_eq!((other.listed(), other.notices()), ("t".into(), vec![]));
    }
}

#[test]
fn parts_of_another_cluster_or_another_table_are_ignored() {
    let mut db = database();
    create(&mut db, &["t", "u"]);
    for change in ["cluster = cluster + 1", "relid = 'u'::regclass"] {
        db.run("ANALYZE t");
        assert_eq!(db.another().listed(), "t");
        db.run(&format!("UPDATE cardinal.synopsis_parts SET {change}"));
        assert_eq!(db.another().listed(), "");
    }
}
