use super::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

#[track_caller]
fn only(text: &str) -> Kind {
    let mut hints = Hints::parse(text);
    assert_eq!((hints.accepted.len(), &hints.rejected[..]), (1, &[][..]), "{text}");
    hints.accepted.remove(0).kind
}

fn names<const N: usize>(names: [&str; N]) -> Vec<String> {
    names.map(String::from).into()
}

fn scan(relation: &str, method: ScanMethod, forbid: bool, indexes: Indexes) -> Kind {
    Kind::Scan { relation: relation.into(), method, forbid, indexes }
}

fn texts(hints: &Hints) -> Vec<&str> {
    hints.accepted.iter().map(|hint| hint.text.as_str()).collect()
}

#[test]
fn every_method_has_a_keyword_and_a_negation() {
    use {JoinMethod::*, ScanMethod::*};
    for (no, forbid) in [("", false), ("No", true)] {
        for method in [Seq, Tid, Index, IndexOnly, Bitmap] {
            assert_eq!(only(&format!("{no}{method:?}Scan(t)")), scan("t", method, forbid, Indexes::Any));
        }
        for (keyword, method) in [("NestLoop", NestLoop), ("HashJoin", Hash), ("MergeJoin", Merge)] {
            assert_eq!(
                only(&format!("{no}{keyword}(b a)")),
                Kind::Join { relations: names(["a", "b"]), method, forbid }
            );
        }
        assert_eq!(only(&format!("{no}Memoize(b a)")), Kind::Memoize { relations: names(["a", "b"]), forbid });
    }
}

#[test]
fn index_scans_take_names_or_patterns() {
    assert_eq!(only("IndexScan(t i j)"), scan("t", ScanMethod::Index, false, Indexes::Named(names(["i", "j"]))));
    let pattern = Indexes::Matching(names(["^(i|j).*"]));
    assert_eq!(only(r#"BitmapScanRegexp(t "^(i|j).*")"#), scan("t", ScanMethod::Bitmap, false, pattern));
    assert_eq!(only("DisableIndex(t i)"), Kind::DisableIndex { relation: "t".into(), indexes: names(["i"]) });
}

#[test]
fn leading_keeps_its_order_as_a_list_and_as_a_tree() {
    assert_eq!(only("Leading(c a b)"), Kind::Leading(names(["c", "a", "b"])));
    let Kind::LeadingTree(JoinTree::Join { outer, inner }) = only("Leading((c(b a)))") else { panic!("no tree") };
    assert_eq!((outer.relations(), inner.relations()), (vec!["c"], vec!["b", "a"]));
}

#[test]
fn rows_sets_adds_subtracts_and_multiplies() {
    for (change, rows) in
        [("#7", 7.0), ("+1e3", 1100.0), ("-30", 70.0), ("-500", 1.0), ("*.5", 50.0), ("*1e308", 1e100)]
    {
        let Kind::Rows { correction, .. } = only(&format!("Rows(a b {change})")) else { panic!("{change}") };
        assert_eq!(correction.apply(100.0), rows, "{change}");
    }
}

#[test]
fn parallel_is_soft_unless_told_and_set_keeps_its_value_whole() {
    assert_eq!(only("Parallel(t 0)"), Kind::Parallel { relation: "t".into(), workers: 0, hard: false });
    assert_eq!(only("Parallel(t 4 HARD)"), Kind::Parallel { relation: "t".into(), workers: 4, hard: true });
    let value = "Ab, ".repeat(30);
    assert_eq!(only(&format!(r#"Set(Search_Path "{value}")"#)), Kind::Set { name: "search_path".into(), value });
}

#[test]
fn keywords_ignore_case_and_white_space_but_names_keep_theirs() {
    let seq = |relation: &str| scan(relation, ScanMethod::Seq, false, Indexes::Any);
    assert_eq!(only("\r\n\tsEQsCAN \x0b(\r\n Tbl\r\n)\r\n"), seq("Tbl"));
    assert_eq!(only(r#"SeqScan("a ""b"" (c)")"#), seq(r#"a "b" (c)"#));
    assert_eq!(only("SeqScan(*VALUES*)"), seq("*VALUES*"));
    assert_eq!(only(&format!("SeqScan({})", "é".repeat(40))), seq(&"é".repeat(31)));
    assert_eq!(texts(&Hints::parse("SeqScan(a)HashJoin(a\r\n  b)")), ["SeqScan(a)", "HashJoin(a b)"]);
}

#[test]
fn the_last_of_two_hints_on_one_subject_wins() {
    let hints = Hints::parse(
        "SeqScan(a) HashJoin(a b) Leading(a b) Memoize(a b) NoTidScan(a) NestLoop(b a) Leading((b a)) SeqScan(A)",
    );
    assert_eq!(texts(&hints), ["Memoize(a b)", "NoTidScan(a)", "NestLoop(b a)", "Leading((b a))", "SeqScan(A)"]);
    assert_eq!(hints.rejected.len(), 3);
    assert_eq!(hints.rejected[0], Rejected::new("SeqScan(a)", "overridden by the later NoTidScan(a)"));
}

#[test]
fn wrong_arguments_lose_only_their_own_hint() {
    for (bad, reason) in [
        ("SeqScan()", "exactly one table"),
        ("NoIndexScan(a i)", "exactly one table"),
        ("IndexScan()", "needs a table"),
        ("DisableIndex(a)", "at least one index"),
        ("HashJoin(a)", "at least two"),
        ("HashJoin(a a)", "\"a\" twice"),
        ("HashJoin((a b))", "only Leading"),
        ("Leading(a)", "at least two"),
        ("Leading((a b c))", "exactly two"),
        ("Leading((a b) c)", "one pair"),
        ("Leading((a (b a)))", "\"a\" twice"),
        ("Rows(a #5)", "at least two"),
        ("Rows(a b 5)", "no correction"),
        ("Rows(a b #NaN)", "no correction"),
        ("Parallel(a -1)", "from 0 to 1024"),
        ("Parallel(a 2 firm)", "\"firm\" is neither"),
        ("Set(work_mem)", "one value"),
    ] {
        let hints = Hints::parse(&format!("TidScan(a) {bad} TidScan(z)"));
        assert_eq!(texts(&hints), ["TidScan(a)", "TidScan(z)"], "{bad}");
        assert!(hints.rejected[0].text == bad && hints.rejected[0].reason.contains(reason), "{hints:?}");
    }
}

#[test]
fn a_syntax_error_keeps_the_hints_before_it_and_none_after() {
    for (bad, reason) in [
        ("Fast(a)", "no hint called \"Fast\""),
        (", SeqScan(a)", "not followed by"),
        ("SeqScan(a", "closing parenthesis"),
        ("SeqScan(\"a)", "closing quote"),
        ("SeqScan(\"\")", "is empty"),
    ] {
        let hints = Hints::parse(&format!("TidScan(y) {bad} TidScan(z)"));
        assert_eq!(texts(&hints), ["TidScan(y)"], "{bad}");
        assert!(hints.rejected[0].text.starts_with(bad) && hints.rejected[0].reason.contains(reason), "{hints:?}");
    }
}

#[test]
fn length_and_nesting_are_limited() {
    let padded = |length: usize| Hints::parse(&format!("SeqScan(a){}", " ".repeat(length - 10)));
    assert_eq!(texts(&padded(MAX_LENGTH)), ["SeqScan(a)"]);
    assert_eq!(padded(MAX_LENGTH + 1), Hints::refused("SeqScan(a)", "hints are limited to 65536 bytes"));
    let nested =
        |depth| format!("Leading({})", (1..depth).fold("t".into(), |tree: String, at| format!("({tree} t{at})")));
    assert!(matches!(only(&nested(MAX_NESTING)), Kind::LeadingTree(_)));
    assert!(Hints::parse(&nested(MAX_NESTING + 1)).rejected[0].reason.contains("deeper than 256"));
}

#[test]
fn the_comment_may_stand_anywhere_outside_strings_and_comments() {
    for sql in [
        "/*+ SeqScan(a) */ EXPLAIN SELECT 1",
        "EXPLAIN (COSTS off) /*+SeqScan(a)*/ SELECT 1",
        "/* /* /*+ TidScan(x) */ */ */ -- /*+ TidScan(x) */\rSELECT 1+/*+ SeqScan(a) */1",
        r#"SELECT 'it''s /*+ TidScan(x) */ \' AS "/*+ TidScan(x) */" /*+ SeqScan(a) */"#,
        "SELECT E'''\\' /*+ TidScan(x) */'\n'\\' /*+ TidScan(x) */', date'\\' /*+ SeqScan(a) */",
        "SELECT $é$ $$ /*+ TidScan(x) */ $é$, $1, a$b$ /*+ SeqScan(a) */ FROM c$b$",
    ] {
        assert_eq!(Hints::in_statement(sql, true), Hints::parse("SeqScan(a)"), "{sql}");
    }
    assert!(Hints::in_statement(r"SELECT '\' /*+ TidScan(x) */'", false).is_empty());
    assert!(Hints::in_statement("/* + SeqScan(a) */ SELECT 1 /*+ */", true).is_empty());
}

#[test]
fn a_second_or_a_nested_comment_is_reported() {
    let two = Hints::in_statement("/*+ SeqScan(a) */ SELECT /*+ SeqScan(b) */ 1", true);
    assert_eq!((texts(&two), two.rejected[0].text.as_str()), (vec!["SeqScan(a)"], "SeqScan(b)"));
    let nested = Hints::in_statement("/*+ SeqScan(a) /* why */ */ SELECT 1", true);
    assert!(nested.accepted.is_empty() && nested.rejected[0].reason.contains("another comment"));
}

#[test]
fn mutated_hints_never_panic_and_what_is_accepted_reads_back_the_same() {
    const VALID: &str = r#"SELECT E'\'', $q$ $q$ /*+ IndexScan("a ""é" i) Leading(((a b) c)) Rows(a b *2.5) Parallel(a 2 hard) NoHashJoin(a b) Set(x y) */ 1"#;
    const PIECES: [&str; 18] =
        ["(", ")", "\"", "'", "\\", "$", "$$", "/*", "/*+", "*/", "--", " ", "\t", "é", "\0", "#", "a", "e'"];
    let mut random = SmallRng::seed_from_u64(1);
    let (mut accepted, mut rejected) = (0, 0);
    for _ in 0..30_000 {
        let mut sql = String::from(VALID);
        for _ in 0..random.random_range(1..8) {
            let from = sql.floor_char_boundary(random.random_range(0..=sql.len()));
            let to = sql.floor_char_boundary(from + random.random_range(0..6));
            sql.replace_range(from..to, PIECES[random.random_range(0..PIECES.len())]);
        }
        let hints = Hints::in_statement(&sql, random.random());
        let again = Hints::parse(&texts(&hints).join("\n"));
        assert_eq!((&again.accepted, again.rejected.len()), (&hints.accepted, 0), "{sql}");
        accepted += hints.accepted.len();
        rejected += hints.rejected.len();
    }
    assert!(accepted > 10_000 && rejected > 10_000, "{accepted} accepted, {rejected} rejected");
}
