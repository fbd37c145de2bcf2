//! Tables with indexes on several columns, and statements that our own plan nodes can run.

use super::dice::Dice;
use super::query::Statement;
use crate::server;
use postgres::Client;

pub const SETTINGS: &str = "SET LOCAL cardinal.operators = on; SET LOCAL cardinal.debug_force_operators = on;
    SET LOCAL enable_indexscan = on; SET LOCAL enable_nestloop = on;\n";

const NODES: [&str; 3] = ["Skip Scan", "Ordered Merge", "Adaptive Join"];

const TABLES: [&str; 3] = ["k0", "k1", "parted"];

/// The columns of each table's indexes. `{}` takes a direction.
#[rustfmt::skip]
const INDEXES: [&str; 7] = [
    "(a{}, t{})", "(a{}, b{}, t{}) INCLUDE (s)", "(s{}, t{}, id{})", "(b{}, s{}, a{})", "(a{}, t{}, id{}) WHERE b > 1",
    "(lower(s){}, t{})", "(n{}, t{})",
];

/// Leading columns of those, and a column that follows them.
#[rustfmt::skip]
const PREFIXES: [(&[&str], &str); 9] = [
    (&["@.a"], "@.t"), (&["@.a"], "@.t"), (&["@.a", "@.b"], "@.t"), (&["@.b"], "@.t"), (&["@.s"], "@.t"), (&["@.b"], "@.s"),
    (&["@.s", "@.b"], "@.a"), (&["lower(@.s)"], "@.t"), (&["@.n"], "@.t"),
];

const DIRECTIONS: [&str; 8] = ["", "", "", " DESC", " DESC", " DESC", " NULLS FIRST", " DESC NULLS LAST"];

/// `#` is a number, and `$` a text.
#[rustfmt::skip]
const FILTERS: [&str; 24] = [
    "@.a = #", "@.a IN (#, #, #)", "@.a = ANY (ARRAY[#, #, #, #]::int8[])", "@.a = ANY ((SELECT array_agg(k) FROM keys)::int[])",
    "@.a > #", "@.a <= #", "@.a <> #", "@.a IS NULL", "@.a IS NOT NULL", "@.b = #", "@.b > 1", "@.b IN (#, #)", "@.t = #", "@.t < #",
    "@.t IN (#, #, #)", "@.t IS NULL", "@.s IN ($, $, $)", "@.s > $", "@.s LIKE 'a%'", "(@.a, @.t) > (#, #)",
    "(@.t, @.id) < (#, 20)", "@.id % 3 > 0", "@.n IN (1, 1.0, 2.5)", "EXISTS (SELECT FROM keys z WHERE z.k < @.b)",
];

pub fn schema(dice: &mut Dice) -> String {
    let mut sql = "CREATE TABLE k0 (id int PRIMARY KEY, a int, b int, t int, s text, n numeric);
        CREATE TABLE k1 (id int PRIMARY KEY, a int2, b int, t int8, s varchar(9), n numeric);
        CREATE TABLE parted (LIKE k0) PARTITION BY RANGE (id); CREATE TABLE keys (k int, g int, s text);
        CREATE TABLE part_0 (n numeric, gone int, s text, t int, b int, a int, id int NOT NULL);
        ALTER TABLE part_0 DROP gone; ALTER TABLE parted ATTACH PARTITION part_0 FOR VALUES FROM (0) TO (15);
        CREATE TABLE part_1 PARTITION OF parted DEFAULT;\n"
        .to_string();
    for table in TABLES {
        for columns in INDEXES {
            let parts: String = columns.split("{}").map(|part| dice.pick(&DIRECTIONS).to_owned() + part).collect();
            sql += &format!("CREATE INDEX ON {table} {};\n", &parts[parts.find('(').unwrap_or(0)..]);
        }
        for id in 0..dice.pick(&[0, 3, 20, 40, 40, 90, 90]) {
            let ([a, b, t], s) = ([(); 3].map(|()| dice.number()), dice.word());
            let n = dice.pick(&["1", "2.5", "1e30", "'NaN'", "NULL"]);
            sql += &format!("INSERT INTO {table} VALUES ({id}, {a}, {b}, {t}, {s}, {n});");
        }
        // The index keeps values that no row has any more.
        let [deleted, moved] = [(); 2].map(|()| dice.number());
        sql += &format!("\nDELETE FROM {table} WHERE a = {deleted}; UPDATE {table} SET b = b + 1 WHERE b = {moved};\n");
    }
    for _ in 0..dice.roll(1..=10) {
        sql += &format!("INSERT INTO keys VALUES ({}, {}, {});", dice.number(), dice.number(), dice.word());
    }
    sql + "\nANALYZE k0, k1, parted, keys;\n"
}

struct Generator<'a> {
    dice: &'a mut Dice,
    /// Whether it may read the row `o` of a block around it.
    is_correlated: bool,
}

/// A query whose columns are all in its order, if it has one.
struct Shape {
    sql: String,
    is_ordered: bool,
}

impl Generator<'_> {
    fn fill(&mut self, template: &str) -> String {
        let mut sql = String::new();
        for letter in template.chars() {
            match letter {
                '#' if self.is_correlated && self.dice.chance(50) => sql += "o.g",
                '#' if self.dice.chance(15) => sql += &format!("(SELECT {})", self.dice.number()),
                '#' => sql += &self.dice.number(),
                '$' => sql += self.dice.word(),
                '@' => sql += "x",
                _ => sql.push(letter),
            }
        }
        sql
    }

    fn filters(&mut self) -> String {
        let count = self.dice.pick(&[0, 0, 1, 1, 1, 2, 3]) + usize::from(self.is_correlated);
        (0..count).fold("true".into(), |all, _| all + " AND " + self.dice.pick(&FILTERS))
    }

    fn skipping(&mut self) -> Shape {
        let ((keys, next), table) = (self.dice.pick(&PREFIXES), self.dice.pick(&TABLES));
        let (first, keys, from) = (keys[0], keys.join(", "), format!("FROM {table} @ WHERE {}", self.filters()));
        let [outer, inner] = [(); 2].map(|()| self.dice.pick(&DIRECTIONS));
        let (tie, id) = self.dice.pick(&[("", "0"), (", @.id", "@.id"), (", @.id DESC", "@.id")]);
        let extremes = self.dice.pick(&["min(~)", "max(~)", "min(~), max(~)", "count(DISTINCT ~)", "max(~), count(*)"]);
        let (extremes, rank) =
            (extremes.replace('~', next), self.dice.pick(&["row_number", "row_number", "rank", "dense_rank"]));
        let (sql, is_ordered) = match self.dice.roll(0..=7) {
            0 => (format!("SELECT DISTINCT {keys} {from}"), false),
            1 => (format!("SELECT DISTINCT {first} {from} ORDER BY 1{outer}"), true),
            2 | 3 => (
                format!(
                    "SELECT DISTINCT ON ({keys}) {keys}, {next}, {id} {from} ORDER BY {keys}{outer}, {next}{inner}{tie}"
                ),
                true,
            ),
            4 => (format!("SELECT {keys}, {extremes} {from} GROUP BY {keys} ORDER BY {keys}{outer}"), true),
            5 => (format!("SELECT count(DISTINCT {first}), {extremes} {from}"), false),
            6 => {
                let numbered = format!("{rank}() OVER (PARTITION BY {keys} ORDER BY {next}{inner}{tie}) AS r");
                let wanted = self.dice.pick(&["r = 1", "r <= 2", "r < 4", "3 > r", "r = 2"]);
                (format!("SELECT * FROM (SELECT {keys}, {next}, {id} AS i, {numbered} {from}) w WHERE {wanted}"), false)
            }
            _ => (
                format!(
                    "SELECT @.t, @.a, @.id {from} AND {} ORDER BY 2{outer}, 1{inner}, 3",
                    self.dice.pick(&FILTERS[9..16])
                ),
                true,
            ),
        };
        Shape { sql, is_ordered }
    }

    fn keyed(&mut self) -> &'static str {
        self.dice.pick(&[
            "@.a = y.k",
            "@.a = y.k",
            "@.a = y.k AND @.b = y.g",
            "@.s = y.s",
            "@.s = y.s || 'b'",
            "lower(@.s) = y.s",
            "@.a = y.k AND @.t <> y.g",
            "@.a = y.k AND @.t >= y.g",
            "@.s = y.s AND (@.t, @.id) > (y.g, y.k)",
            "@.n = y.k",
        ])
    }

    fn merging(&mut self) -> Shape {
        let (table, on, kept) =
            (self.dice.pick(&TABLES), self.keyed(), self.dice.pick(&["true", "y.g > #", "y.g <> #"]));
        let from = match self.dice.roll(0..=6) {
            0..=2 => format!("{table} @ WHERE true"),
            3 => format!("{table} @ JOIN keys y ON {on} WHERE {kept}"),
            4 => format!("{table} @ WHERE EXISTS (SELECT FROM keys y WHERE {on} AND {kept})"),
            5 => format!(
                "{table} @ JOIN keys y ON {on} LEFT JOIN k0 l ON l.id = @.b WHERE {kept} AND l.t IS DISTINCT FROM 1"
            ),
            _ => format!("{table} @ JOIN keys y ON {on} JOIN k1 l ON l.id = y.g WHERE {kept}"),
        };
        let (filters, [first, second]) = (self.filters(), [(); 2].map(|()| self.dice.pick(&DIRECTIONS)));
        let (outputs, tie) =
            if self.dice.chance(50) { ("@.t", String::new()) } else { ("@.t, @.id, @.s", format!(", 2{second}")) };
        let limit = self.dice.pick(&["1", "3", "7", "100", "4 OFFSET 5"]);
        let lock = self.dice.pick(&["", "", "", "", "FOR UPDATE OF @", "FOR SHARE OF @ SKIP LOCKED"]);
        let sql = format!("SELECT {outputs} FROM {from} AND {filters} ORDER BY 1{first}{tie} LIMIT {limit} {lock}");
        Shape { sql, is_ordered: true }
    }

    fn joining(&mut self) -> Shape {
        let (table, on, filters) = (self.dice.pick(&TABLES[..2]), self.keyed(), self.filters());
        let kept = self.dice.pick(&["true", "y.g > #", "y.g = #", "y.k <> #"]);
        let partner = format!("EXISTS (SELECT FROM {table} @ WHERE {on} AND {filters})");
        let sql = match self.dice.roll(0..=6) {
            0 => format!("SELECT y.*, @.id FROM keys y JOIN {table} @ ON {on} WHERE {kept} AND {filters}"),
            1 => format!("SELECT y.*, @.id, @.s FROM keys y LEFT JOIN {table} @ ON {on} AND {filters} WHERE {kept}"),
            2 => format!("SELECT * FROM keys y WHERE {kept} AND {partner}"),
            3 => format!("SELECT * FROM keys y WHERE {kept} AND NOT {partner}"),
            4 => format!("SELECT @.* FROM {table} @ WHERE {filters} AND @.a IN (SELECT k FROM keys y WHERE {kept})"),
            5 => format!(
                "SELECT y.k, v.one, l.id FROM keys y LEFT JOIN (SELECT *, 1 AS one FROM k0) v ON v.id = y.g
                JOIN {table} @ ON {on} LEFT JOIN k1 l ON l.a = coalesce(v.one, @.b) WHERE {kept} AND {filters}"
            ),
            _ => format!(
                "SELECT count(*), sum(@.id) FROM (SELECT DISTINCT * FROM keys y WHERE {kept}) y JOIN {table} @ ON {on}"
            ),
        };
        Shape { sql, is_ordered: false }
    }
}

/// A statement, and the query in it that is planned.
pub fn statement(dice: &mut Dice) -> (Statement, String) {
    let is_correlated = dice.chance(30);
    let mut generator = Generator { dice, is_correlated };
    let Shape { sql, is_ordered } = match generator.dice.roll(0..=9) {
        0..=3 => generator.skipping(),
        4..=6 => generator.merging(),
        _ => generator.joining(),
    };
    let mut query = generator.fill(&sql);
    if is_correlated {
        let order = if is_ordered { "" } else { "ORDER BY 1" };
        query = match dice.roll(0..=2) {
            0 => format!("SELECT o.g, ARRAY(SELECT q::text FROM ({query}) q {order}) FROM keys o"),
            1 => format!(
                "SELECT o.g, q.* FROM keys o LEFT JOIN LATERAL ({query} {}) q ON true",
                if query.contains("LIMIT") { "" } else { "OFFSET 0" }
            ),
            _ => format!("SELECT o.g FROM keys o WHERE o.k IS NULL OR (SELECT true FROM ({query}) q OFFSET 1 LIMIT 1)"),
        };
    }
    let ordered = is_ordered && !is_correlated;
    let (forward, backward) = match ordered {
        true => (dice.roll(1..=9).to_string(), dice.roll(1..=9).to_string()),
        false => ("ALL".into(), "ALL".into()),
    };
    let sql = match dice.chance(20) && !query.contains(" FOR ") {
        true => format!("DECLARE c SCROLL CURSOR FOR {query}; MOVE {forward} c; FETCH BACKWARD {backward} c"),
        false => query.clone(),
    };
    (Statement { sql, ordered, target: None }, query)
}

/// Those of our nodes that a query's plan has.
pub fn nodes(client: &mut Client, settings: &str, query: &str) -> Result<Vec<&'static str>, postgres::Error> {
    let results = server::results(client.simple_query(&format!("BEGIN; {settings} EXPLAIN {query}; ROLLBACK"))?);
    let lines: Vec<String> = results.into_iter().flatten().flatten().flatten().collect();
    Ok(NODES.into_iter().filter(|node| lines.iter().any(|line| line.contains(node))).collect())
}
