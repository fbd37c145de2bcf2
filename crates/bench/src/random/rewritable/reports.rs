//! Statements that aggregate over joins, on values that a careless grouping would merge or overflow.

use super::{Dice, Generator, Item};

/// A collation that ignores case, and a foreign server that is this database. Either needs an option of the server.
pub const SETUP: &str = "
    DO $$ BEGIN CREATE COLLATION public.caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    EXCEPTION WHEN others THEN CREATE COLLATION public.caseless FROM \"C\"; END $$;
    DO $$ BEGIN
        CREATE EXTENSION postgres_fdw;
        EXECUTE format('CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (dbname %L, host %L, port %L)',
            current_database(), split_part(current_setting('unix_socket_directories'), ',', 1), current_setting('port'));
        EXECUTE format('CREATE USER MAPPING FOR PUBLIC SERVER here OPTIONS (user %L, password_required ''false'')', user);
        IMPORT FOREIGN SCHEMA pg_catalog LIMIT TO (none) FROM SERVER here INTO public;
    EXCEPTION WHEN others THEN END $$";

const COLUMNS: &str =
    "a int, b int, s text, big bigint, n numeric, c text COLLATE public.caseless, p bpchar, d timestamp";

fn row(dice: &mut Dice, id: usize) -> String {
    let big = dice.pick(&["9223372036854775807", "-9223372036854775808", "4611686018427387904", "1", "NULL"]);
    let n = dice.pick(&["1", "1.0", "1.00", "2.5", "0.125", "1e30", "NULL", "NULL", "'NaN'"]);
    let (c, p) = (dice.pick(&["'a'", "'A'", "'b'", "NULL"]), dice.pick(&["'a'", "'a '", "'b'", "NULL"]));
    let d = dice.pick(&["'2020-01-01'", "'2020-01-09'", "'2020-02-01'", "'infinity'", "NULL"]);
    format!("({id}, {}, {}, {}, {big}, {n}, {c}, {p}, {d})", dice.number(), dice.number(), dice.word())
}

/// `m0` and `m1` have more types than the other tables. `sharded` has them too, and mostly foreign partitions.
pub fn schema(dice: &mut Dice) -> String {
    let mut sql = format!("CREATE TABLE sharded (id int, {COLUMNS}) PARTITION BY RANGE (id);\n");
    for (name, bounds) in [("shard_0", "FOR VALUES FROM (0) TO (2)"), ("shard_1", "FOR VALUES FROM (2) TO (4)")] {
        sql += &format!(
            "CREATE TABLE {name} (gone int, {COLUMNS}, id int); ALTER TABLE {name} DROP gone;
            DO $$ BEGIN
                EXECUTE format('CREATE FOREIGN TABLE far_{name} ({COLUMNS}, id int) SERVER here
                    OPTIONS (schema_name %L, table_name ''{name}'')', current_schema);
                ALTER TABLE sharded ATTACH PARTITION far_{name} {bounds};
            EXCEPTION WHEN undefined_object THEN ALTER TABLE sharded ATTACH PARTITION {name} {bounds}; END $$;\n"
        );
    }
    sql += "CREATE TABLE shard_2 PARTITION OF sharded DEFAULT;\n";
    for _ in 0..dice.roll(2..=12) {
        let id = dice.roll(0..=5);
        sql += &format!("INSERT INTO shard_{} (id, a, b, s, big, n, c, p, d) VALUES {};\n", id / 2, row(dice, id));
    }
    for name in ["m0", "m1"] {
        let key = dice.pick(&["PRIMARY KEY", "PRIMARY KEY", "UNIQUE", "UNIQUE DEFERRABLE", ""]);
        let rows: Vec<String> = (0..dice.roll(3..=10)).map(|id| row(dice, id)).collect();
        sql +=
            &format!("CREATE TABLE {name} (id int {key}, {COLUMNS}); INSERT INTO {name} VALUES {};\n", rows.join(", "));
        if key.starts_with("UNIQUE") {
            sql += &format!("INSERT INTO {name} (a, b) VALUES (1, 1), (1, 2);\n");
        }
    }
    sql
}

#[rustfmt::skip]
const COUNTS: [&str; 16] = [
    "count(*)", "count(*)", "count(#)", "sum(#)", "sum(#)", "min(#)", "max(# + 1)", "count(DISTINCT #)", "count(DISTINCT @.id)",
    "count(DISTINCT @.id)", "count(*) FILTER (WHERE # IS NULL)", "sum(coalesce(#, 2))", "sum(CASE WHEN # > 1 THEN 1 ELSE 0 END)",
    "sum(#) FILTER (WHERE ~ > 1)", "sum(2)", "count(DISTINCT #) FILTER (WHERE ~ <> 2)",
];

#[rustfmt::skip]
const OTHERS: [&str; 18] = [
    "avg(#)", "avg(#) FILTER (WHERE ~ < 3)", "sum(DISTINCT #)", "bool_and(# > 1)", "bool_or(# = ANY ('{}'))", "every(# IS NULL)",
    "bit_and(#)", "bit_or(#)", "bit_xor(#)", "max(@.s)", "max(7)", "sum(# * ~)", "sum(6 / #) FILTER (WHERE # <> 0)",
    "count(DISTINCT coalesce(#, 1))", "array_agg(DISTINCT #)", "count(# > ~)", "avg(coalesce(#, ~, 1))", "var_pop(#)",
];

/// Which of two equal values stands for both is any plan's choice, so no output tells them apart unless its key does.
#[rustfmt::skip]
const OF_MORE_TYPES: [&str; 14] = [
    "sum(@.big)", "avg(@.big)", "sum(@.n)", "avg(@.n)", "sum(@.n * #)", "trim_scale(max(@.n))", "count(DISTINCT @.n)",
    "count(DISTINCT @.c)", "count(DISTINCT @.n::text)", "sum(scale(@.n))", "sum(octet_length(@.p))", "bit_xor(@.big)",
    "count(*) FILTER (WHERE @.c = 'a' COLLATE \"C\")", "max(@.d)",
];

const KEYS_OF_MORE_TYPES: [&str; 5] =
    ["@.n::text", "@.c COLLATE \"C\"", "octet_length(@.p)", "date_trunc('month', @.d)", "@.big"];

/// An input of a report.
#[derive(Clone)]
struct Source {
    alias: String,
    has_more_types: bool,
}

impl Generator<'_> {
    fn source(&mut self) -> (String, Source) {
        let table = self.dice.pick(&["m0", "m0", "m0", "m1", "m1", "m1", "sharded"]);
        let has_more_types = self.dice.chance(40);
        let Item { sql, alias } = if has_more_types { self.named(table) } else { self.item() };
        (sql, Source { alias, has_more_types })
    }

    fn sources(&mut self) -> (String, Vec<Source>) {
        let (mut sql, first) = self.source();
        let mut sources = vec![first];
        for _ in 0..self.dice.pick(&[0, 1, 1, 1, 2, 2, 2, 3, 3, 4]) {
            let kind = self.dice.pick(&["", "", "", "", "", "LEFT", "LEFT", "LEFT", "LEFT", "LEFT", "RIGHT", "FULL"]);
            let (earlier, (item, next)) = (self.dice.pick(&sources), self.source());
            let (x, y) = (&earlier.alias, &next.alias);
            let mut on = match self.dice.roll(0..=19) {
                0..=5 if earlier.has_more_types && next.has_more_types => {
                    format!("{x}.{0} = {y}.{0}", self.dice.pick(&["n", "n", "c", "p"]))
                }
                6..=9 => format!("{x}.id = {y}.a"),
                10..=11 => format!("{x}.a = {y}.id"),
                12 if kind != "FULL" => format!("coalesce({x}.a, 1) {} {y}.b", self.operator()),
                _ => self.equality(x, y),
            };
            if kind != "FULL" && self.dice.chance(30) {
                let filtered = if self.dice.chance(70) { y.clone() } else { self.dice.pick(&sources).alias };
                on += &format!(" AND {}", self.filter(&filtered));
            }
            sql += &format!(" {kind} JOIN {item} ON {on}");
            sources.push(next);
        }
        (sql, sources)
    }

    /// `@` is one input, `#` one of its numbers, and `~` a number of any.
    fn one_of(&mut self, sources: &[Source], usual: &[&str], of_more_types: &[&str]) -> String {
        let [own, other] = [(); 2].map(|()| self.dice.pick(sources));
        let choices =
            if own.has_more_types && !of_more_types.is_empty() && self.dice.chance(50) { of_more_types } else { usual };
        let (number, any) = (self.number(&own.alias), self.number(&other.alias));
        self.dice.pick(choices).replace('@', &own.alias).replace('#', &number).replace('~', &any)
    }

    pub(super) fn report(&mut self) -> String {
        let (from, sources) = self.sources();
        let (first, filtered) = (&sources[0].alias, self.dice.pick(&sources).alias);
        let key = if self.dice.chance(40) { format!("{first}.id") } else { self.one_of(&sources, &["#"], &[]) };
        let second =
            self.one_of(&sources, &["#", "#", "@.s", "lower(@.s)", "coalesce(#, 0)", "# + ~"], &KEYS_OF_MORE_TYPES);
        let (keys, grouping) = match self.dice.roll(0..=19) {
            0..=3 => (["1", "2"], String::new()),
            4 => ([&*key, &second], format!("GROUP BY ROLLUP ({key}, {second})")),
            5..=10 => ([&*key, &second], format!("GROUP BY {key}, {second}")),
            _ => ([&*key, "2"], format!("GROUP BY {key}")),
        };
        let [a, b, tested] = [(); 3].map(|()| self.one_of(&sources, &COUNTS, &[]));
        let mut outputs = format!("{} AS id, {a} AS a, {b} AS b, 'a'::text AS s", keys[0]);
        if self.depth == 0 {
            outputs += &format!(", {}", keys[1]);
            for _ in 0..self.dice.roll(0..=2) {
                outputs += &format!(", {}", self.one_of(&sources, &OTHERS, &OF_MORE_TYPES));
            }
            if self.dice.chance(10) {
                outputs +=
                    &format!(", rank() OVER (ORDER BY {tested}), (SELECT max(z.a) FROM r6 z WHERE z.b < {})", keys[0]);
            }
        }
        let having = if self.dice.chance(15) { format!("HAVING {tested} > 1") } else { String::new() };
        format!("SELECT {outputs} FROM {from} WHERE {} {grouping} {having}", self.filter(&filtered))
    }

    /// The largest groups, with a name that is looked up.
    pub(super) fn top_groups(&mut self) -> String {
        let (Item { sql: facts, alias: x }, table) = (self.item(), self.dice.pick(&["parent", "child", "m0"]));
        let Item { sql: names, alias: y } = self.named(table);
        let (key, kind) = (self.number(&x), self.dice.pick(&["", "", "LEFT"]));
        let measure = self.one_of(&[Source { alias: x.clone(), has_more_types: false }], &COUNTS, &[]);
        format!(
            "SELECT {key} AS id, {measure} AS a, {y}.b, {y}.s FROM {facts} {kind} JOIN {names} ON {y}.id = {key}
            GROUP BY {key}, {y}.b, {y}.s ORDER BY 2 {}, 1, 3, 4 LIMIT {}",
            self.dice.pick(&["", "DESC"]),
            self.dice.roll(1..=4)
        )
    }
}
