//! Random statements in the shapes that the rewrite rules look for, and in shapes that nearly are.
//!
//! Each shape has the columns `id`, `a`, `b` and `s`, as each table has, so one can stand in another. Some expressions
//! divide by zero unless a condition beside them comes first.

mod reports;

use super::dice::Dice;
use super::query::Statement;
use super::schema::{self, TABLES};

/// A role that every server has, and to which policies apply.
const READER: &str = "pg_monitor";

const MAX_DEPTH: usize = 2;

/// The usual tables, and more with constraints, policies and privileges.
pub fn schema(dice: &mut Dice) -> String {
    let mut sql = schema::script(dice);
    for (name, parent) in [("parent", "parent"), ("child", "parent"), ("leaf", "child")] {
        let not_null = dice.pick(&["", "NOT NULL"]);
        let partitioning = dice.pick(&["", "", "PARTITION BY RANGE (id)"]);
        sql += &format!(
            "CREATE TABLE {name} (id int PRIMARY KEY, gone int, a int {not_null}, b int NOT NULL, s text) {partitioning};\n"
        );
        sql += &format!("ALTER TABLE {name} DROP gone;\n");
        if !partitioning.is_empty() {
            sql += &format!("CREATE TABLE {name}_0 PARTITION OF {name} FOR VALUES FROM (0) TO (3);\n");
            sql += &format!("CREATE TABLE {name}_1 PARTITION OF {name} DEFAULT;\n");
        }
        for id in 0..dice.roll(5..=8) {
            let a = if not_null.is_empty() { dice.number() } else { dice.roll(0..=4).to_string() };
            sql += &format!("INSERT INTO {name} VALUES ({id}, {a}, {}, {});\n", dice.roll(0..=4), dice.word());
        }
        sql += &format!("ALTER TABLE {name} ADD FOREIGN KEY (a) REFERENCES {parent};\n");
        if partitioning.is_empty() && dice.chance(25) {
            sql += &format!("INSERT INTO {name} VALUES (20, 1, 99, 'a');\n");
            sql += &format!("ALTER TABLE {name} ADD FOREIGN KEY (b) REFERENCES parent NOT VALID;\n");
        } else if partitioning.is_empty() && dice.chance(25) {
            sql += &format!("CREATE TABLE {name}_heir () INHERITS ({name});\n");
            sql += &format!("INSERT INTO {name}_heir VALUES (1, 77, 1, 'b');\n");
        }
        sql += &format!("CREATE INDEX ON {name} (a); ANALYZE {name};\n");
    }
    sql += &reports::schema(dice);
    sql += "CREATE VIEW listing AS SELECT c.id, c.a, p.b, p.s FROM child c JOIN parent p ON p.id = c.a;
        CREATE VIEW totals AS SELECT a AS id, count(*)::int AS a, min(b) AS b, max(s) AS s FROM r0 GROUP BY a;
        CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM r1 WHERE a <> 0;
        DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %1$I TO PUBLIC; GRANT SELECT ON ALL TABLES IN SCHEMA %1$I TO PUBLIC', current_schema); END $$;
        REVOKE SELECT ON r7 FROM PUBLIC; GRANT SELECT (id, a) ON r7 TO PUBLIC;\n";
    for table in ["r2", "r3", "parent"] {
        let policy = ["a <> 0", "b <> length(current_setting('role')) - 9", "id IN (SELECT a FROM r4) OR b > 2"];
        if dice.chance(60) {
            sql += &format!(
                "ALTER TABLE {table} ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON {table} USING ({});\n",
                dice.pick(&policy)
            );
        }
    }
    sql
}

/// What all sets of tables in a database share.
pub const SETUP: &str = reports::SETUP;

/// `SET LOCAL` statements that have the rules fire whatever they cost.
pub fn settings(dice: &mut Dice) -> String {
    let mut sql = "SET LOCAL cardinal.rewrites = on; SET LOCAL cardinal.debug_force_rewrites = on;\n".to_string();
    sql += &format!("SET LOCAL cardinal.trust_foreign_keys = {};\n", dice.chance(80));
    // Each of these takes the sites of later rules away.
    #[rustfmt::skip]
    let early = [
        "not_in_to_anti_join", "subquery_to_join", "or_to_union", "join_to_semi_join", "group_before_join",
        "drop_grouping", "count_distinct_alone", "push_join_keys",
    ];
    let disabled: Vec<&str> = early.into_iter().filter(|_| dice.chance(10)).collect();
    sql + &format!("SET LOCAL cardinal.disabled_rules = '{}';\n", disabled.join(","))
}

pub fn statement(dice: &mut Dice) -> Statement {
    let role = if dice.chance(30) { format!("SET LOCAL ROLE {READER};\n") } else { String::new() };
    let mut generator = Generator { dice, aliases: 0, depth: 0, outer: Vec::new(), ctes: Vec::new() };
    Statement { sql: role + &generator.shape(), ordered: false, target: None }
}

struct Generator<'a> {
    dice: &'a mut Dice,
    aliases: usize,
    depth: usize,
    /// The aliases of the blocks around this one that it may read.
    outer: Vec<String>,
    ctes: Vec<String>,
}

/// An item of `FROM`, and its alias.
struct Item {
    sql: String,
    alias: String,
}

impl Generator<'_> {
    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    fn named(&mut self, source: &str) -> Item {
        let alias = self.alias();
        Item { sql: format!("{source} {alias}"), alias }
    }

    fn nested(&mut self, visible: &[&str]) -> String {
        let before = self.outer.len();
        self.outer.extend(visible.iter().map(|alias| alias.to_string()));
        self.depth += 1;
        let sql = self.shape();
        self.depth -= 1;
        self.outer.truncate(before);
        format!("({sql})")
    }

    fn item(&mut self) -> Item {
        let source = match self.dice.roll(0..=99) {
            0..=7 if self.depth < MAX_DEPTH => self.nested(&[]),
            8..=29 if !self.ctes.is_empty() => self.dice.pick(&self.ctes),
            30..=37 => self.dice.pick(&["listing", "totals", "barrier"]).into(),
            38..=39 => "(SELECT id, 6 / a AS a, b, s FROM r5 WHERE a <> 0)".into(),
            40..=64 => self.dice.pick(&["parent", "child", "leaf"]).into(),
            _ => format!("r{}", self.dice.roll(0..=TABLES - 1)),
        };
        self.named(&source)
    }

    fn number(&mut self, alias: &str) -> String {
        format!("{alias}.{}", self.dice.pick(&["id", "a", "a", "b"]))
    }

    fn operator(&mut self) -> &'static str {
        self.dice.pick(&["=", "<", ">", "<=", ">=", "<>"])
    }

    fn filter(&mut self, alias: &str) -> String {
        let (column, operator, value) = (self.number(alias), self.operator(), self.dice.roll(0..=4));
        match self.dice.roll(0..=39) {
            0..=2 => format!("{column} IS {}NULL", self.dice.pick(&["", "NOT "])),
            3..=5 => format!("{alias}.s {operator} {}", self.dice.word()),
            6 => format!("{alias}.s LIKE 'a%'"),
            7 => format!("({column} <> 0 AND 6 / {column} > 1)"),
            8..=9 => format!("{column} {operator} length(current_setting('cardinal.estimator')) % 1 + {value}"),
            10..=15 if !self.outer.is_empty() => {
                let other = self.dice.pick(&self.outer);
                format!("{column} {operator} {}", self.number(&other))
            }
            16..=27 => "true".into(),
            _ => format!("{column} {operator} {value}"),
        }
    }

    fn equality(&mut self, first: &str, second: &str) -> String {
        if self.dice.chance(10) {
            return format!("{first}.s = {second}.s");
        }
        format!("{} = {}", self.number(first), self.number(second))
    }

    /// One to three items, joined in any way, and their aliases.
    fn from(&mut self, most: usize, kinds: &[&str]) -> (String, Vec<String>) {
        let Item { mut sql, alias } = self.item();
        let mut aliases = vec![alias];
        for _ in 1..self.dice.roll(1..=most) {
            let (earlier, kind) = (self.dice.pick(&aliases), self.dice.pick(kinds));
            let is_lateral = self.depth < MAX_DEPTH && ["", "LEFT"].contains(&kind) && self.dice.chance(6);
            let next = if is_lateral {
                let source = format!("LATERAL {}", self.nested(&[&earlier]));
                self.named(&source)
            } else {
                self.item()
            };
            let filter = if kind == "FULL" { "true".into() } else { self.filter(&next.alias) };
            sql += &format!(" {kind} JOIN {} ON {} AND {filter}", next.sql, self.equality(&earlier, &next.alias));
            aliases.push(next.alias);
        }
        (sql, aliases)
    }

    fn any_from(&mut self, most: usize) -> (String, Vec<String>) {
        self.from(most, &["", "", "", "", "LEFT", "LEFT", "LEFT", "RIGHT", "FULL"])
    }

    /// A block that reads these aliases in one of several ways.
    fn select(&mut self, aliases: &[String], from: &str, condition: &str) -> String {
        let [x, y] = [(); 2].map(|()| self.dice.pick(aliases));
        let rest = format!("FROM {from} WHERE {condition} AND {}", self.filter(&x));
        match self.dice.roll(0..=11) {
            0 => format!("SELECT DISTINCT {x}.id, {x}.a, {y}.b, {y}.s {rest}"),
            1 => format!("SELECT {x}.a AS id, count(*) AS a, sum({y}.b) AS b, max({y}.s) AS s {rest} GROUP BY {x}.a"),
            2 => format!("SELECT count(*) AS id, 1 AS a, 2 AS b, 'a'::text AS s {rest}"),
            3 => format!("SELECT {x}.id, rank() OVER (ORDER BY {y}.a) AS a, {y}.b, {x}.s {rest}"),
            4 => format!(
                "SELECT {x}.a AS id, {y}.b AS a, count(*) AS b, min({x}.s) AS s {rest} GROUP BY ROLLUP ({x}.a, {y}.b)"
            ),
            5 => format!("SELECT {x}.id, (SELECT max(z.a) FROM r6 z WHERE z.b < {y}.b) AS a, {y}.b, {x}.s {rest}"),
            6 if self.dice.chance(30) => format!("SELECT {x}.id, {x}.a, {y}.b, {y}::text AS s {rest}"),
            _ => format!("SELECT {x}.id, {y}.a, {x}.b, {y}.s {rest}"),
        }
    }

    fn not_in(&mut self, alias: &str) -> String {
        let inner = self.item();
        let (value, listed, filter) = (self.number(alias), self.number(&inner.alias), self.filter(&inner.alias));
        let Item { sql, alias: own } = inner;
        match self.dice.roll(0..=9) {
            0 => format!("({value}, {alias}.id) NOT IN (SELECT {listed}, {own}.id FROM {sql} WHERE {filter})"),
            1 => format!("{alias}.s NOT IN (SELECT {own}.s FROM {sql} WHERE {filter})"),
            2 => format!(
                "{value} NOT IN (SELECT {listed} FROM {sql} WHERE {filter} GROUP BY {})",
                self.dice.pick(&["1", "ROLLUP (1)"])
            ),
            3 => format!("{value} NOT IN (SELECT {listed} FROM {sql} WHERE {listed} IS NOT NULL)"),
            _ => format!("{value} NOT IN (SELECT {listed} FROM {sql} WHERE {filter})"),
        }
    }

    fn aggregate_of(&mut self, alias: &str) -> String {
        let outputs = [
            "count(*)",
            "count(#)",
            "sum(#)",
            "max(#)",
            "count(DISTINCT #) + 1",
            "coalesce(min(#), 3)",
            "avg(#) * 2",
            "count(*) FILTER (WHERE # > 1)",
            "sum(6 / #)",
            "6 / (count(*) + 1)",
        ];
        self.dice.pick(&outputs).replace('#', &self.number(alias))
    }

    fn aggregate(&mut self, alias: &str) -> String {
        let (from, inner) = self.any_from(2);
        let (own, output) = (&inner[0], self.aggregate_of(&inner[inner.len() - 1]));
        let second = if self.dice.chance(20) { self.equality(alias, own) } else { self.filter(own) };
        let having = if self.dice.chance(5) { "HAVING count(*) > 1" } else { "" };
        let key = self.equality(own, alias);
        let other_arm = if self.dice.chance(15) { format!("OR {} AND {key}", self.filter(own)) } else { String::new() };
        format!("(SELECT {output} FROM {from} WHERE {key} AND {second} {other_arm} {having})")
    }

    /// Aggregates of mostly the same joins, in `FROM` and in the select list.
    fn like_scans(&mut self) -> String {
        let shared = self.from(2, &["", "", "", "LEFT"]);
        let [a, b, c, d, e] = [(); 5].map(|()| {
            let (from, aliases) = if self.dice.chance(85) { shared.clone() } else { self.any_from(1) };
            let [x, y] = [(); 2].map(|()| self.dice.pick(&aliases));
            let (output, first, second) = (self.aggregate_of(&x), self.filter(&x), self.filter(&y));
            format!("(SELECT {output} AS n FROM {from} WHERE {first} AND {second})")
        });
        let [x, y] = [(); 2].map(|()| self.alias());
        let join = self.dice.pick(&["CROSS JOIN # ", "LEFT JOIN # ON @.n > 1", "FULL JOIN # ON false"]);
        let from = format!("{a} {x} {}", join.replace('@', &x).replace('#', &format!("{b} {y}")));
        format!(
            "SELECT {x}.n AS id, {y}.n AS a, CASE WHEN {c} > 2 THEN {d} ELSE {e} END AS b, 'a'::text AS s FROM {from}"
        )
    }

    fn arm(&mut self, aliases: &[String]) -> String {
        let alias = self.dice.pick(aliases);
        match self.dice.roll(0..=9) {
            0..=1 => {
                let inner = self.item();
                let conditions = [self.equality(&alias, &inner.alias), self.filter(&inner.alias)];
                format!(
                    "{}EXISTS (SELECT FROM {} WHERE {})",
                    self.dice.pick(&["", "NOT "]),
                    inner.sql,
                    conditions.join(" AND ")
                )
            }
            2 if self.depth < MAX_DEPTH => format!("EXISTS {}", self.nested(&[&alias])),
            3 => self.not_in(&alias),
            4 => format!("{} {} {}", self.number(&alias), self.operator(), self.aggregate(&alias)),
            _ => format!("{} {} {}", self.number(&alias), self.operator(), self.dice.number()),
        }
    }

    fn shape(&mut self) -> String {
        match self.dice.roll(0..=22) {
            15..=21 => self.report(),
            22 => self.top_groups(),
            0 => self.fan_out(),
            1 => self.foreign_keys(),
            2 => self.grouped_join(),
            3 if self.depth < MAX_DEPTH => self.shared_cte(),
            4 => self.first_rows(),
            5 => self.keyset(),
            6 => self.range(),
            7 => {
                let (from, aliases) = self.any_from(2);
                let x = self.dice.pick(&aliases);
                format!("SELECT {x}.id, {} AS a, {} AS b, {x}.s FROM {from}", self.aggregate(&x), self.aggregate(&x))
            }
            8 => self.like_scans(),
            _ => self.conditions(),
        }
    }

    fn conditions(&mut self) -> String {
        let (from, aliases) = self.any_from(3);
        let x = self.dice.pick(&aliases);
        let condition = match self.dice.roll(0..=99) {
            0..=24 => self.not_in(&x),
            25..=39 => format!("{} {} {}", self.number(&x), self.operator(), self.aggregate(&x)),
            40..=42 => {
                let list: Vec<String> =
                    (0..1000).map(|at| if at < 2 { self.dice.number() } else { at.to_string() + "0" }).collect();
                format!("{} IN ({})", self.number(&x), list.join(","))
            }
            _ => {
                format!("({})", (0..self.dice.roll(2..=3)).map(|_| self.arm(&aliases)).collect::<Vec<_>>().join(" OR "))
            }
        };
        self.select(&aliases, &from, &condition)
    }

    fn fan_out(&mut self) -> String {
        let (from, aliases) = self.from(4, &["", "", "LEFT"]);
        let (x, y) = (&aliases[0], self.dice.pick(&aliases));
        let rest = format!("FROM {from} WHERE {}", self.filter(&y));
        match self.dice.roll(0..=3) {
            0 => {
                let counted = self.dice.pick(&["count(DISTINCT #.b)", "max(#.b)", "count(#.b)", "(SELECT count(#.b))"]);
                format!(
                    "SELECT {x}.a AS id, {} AS a, min({x}.id) AS b, max({x}.s) AS s {rest} GROUP BY 1",
                    counted.replace('#', x)
                )
            }
            _ => format!("SELECT DISTINCT {x}.id, {x}.a, {x}.b, {x}.s {rest}"),
        }
    }

    fn foreign_keys(&mut self) -> String {
        let [leaf, child, parent] = ["leaf", "child", "parent"].map(|table| self.named(table));
        let (l, c, p) = (&leaf.alias, &child.alias, &parent.alias);
        let (kind, key) = (self.dice.pick(&["", "", "LEFT"]), self.dice.pick(&["a", "a", "a", "b"]));
        let from = match self.dice.chance(25) {
            true => format!("listing {l}"),
            false => format!(
                "{} {kind} JOIN {} ON {l}.a = {c}.id JOIN {} ON {p}.id = {c}.{key}",
                leaf.sql, child.sql, parent.sql
            ),
        };
        self.select(std::slice::from_ref(l), &from, "true")
    }

    fn grouped_join(&mut self) -> String {
        let (from, mut aliases) = self.any_from(2);
        let Item { sql, alias: t } = self.item();
        let view = match self.dice.roll(0..=5) {
            0 => format!("(SELECT DISTINCT {t}.a AS id, {t}.a, {t}.b, {t}.s FROM {sql})"),
            1 => format!("(SELECT {t}.id, {t}.a, count(*) OVER (PARTITION BY {t}.a) AS b, {t}.s FROM {sql})"),
            2 => format!(
                "(SELECT {t}.id, {t}.a, {t}.b, {t}.s FROM {sql} {} TABLE r6)",
                self.dice.pick(&["UNION", "EXCEPT"])
            ),
            3 => format!(
                "(SELECT 6 / {t}.a AS id, count(*) AS a, 1 AS b, 'a'::text AS s FROM {sql} WHERE {t}.a <> 0 GROUP BY 1)"
            ),
            _ => format!("(SELECT {t}.b AS id, {t}.a, count(*) AS b, max({t}.s) AS s FROM {sql} GROUP BY 1, 2)"),
        };
        let (view, x) = (self.named(&view), self.dice.pick(&aliases));
        let on = self.equality(&x, &view.alias);
        let (from, condition) = match self.dice.roll(0..=2) {
            0 => (format!("{}, {from}", view.sql), on),
            kind => (format!("{from} {} JOIN {} ON {on}", ["", "LEFT"][kind - 1], view.sql), "true".into()),
        };
        aliases.push(view.alias);
        self.select(&aliases, &from, &condition)
    }

    fn shared_cte(&mut self) -> String {
        let (body, name) = (self.nested(&[]), format!("cte_{}", self.alias()));
        self.ctes.push(name.clone());
        let [x, y] = [(); 2].map(|()| self.named(&name));
        let kind = self.dice.pick(&["", "", "LEFT", "FULL"]);
        let from = format!("{} {kind} JOIN {} ON {}", x.sql, y.sql, self.equality(&x.alias, &y.alias));
        let aliases = [x.alias, y.alias];
        let condition = format!("{} AND {}", self.filter(&aliases[0]), self.arm(&aliases));
        let select = self.select(&aliases, &from, &condition);
        self.ctes.pop();
        format!("WITH {name} AS {body} {select}")
    }

    /// Rows that tie have the same outputs, so any of them will do.
    fn page(&mut self, alias: &str, first_key: &str, rest: &str) -> String {
        let direction = self.dice.pick(&["", "DESC", "NULLS FIRST"]);
        let offset = self.dice.pick(&["", "", "OFFSET 2"]);
        let columns = format!("{alias}.id, {alias}.a, {alias}.b, {alias}.s");
        format!(
            "SELECT {columns} {rest} ORDER BY {first_key} {direction}, {columns} LIMIT {} {offset}",
            self.dice.roll(0..=5)
        )
    }

    fn first_rows(&mut self) -> String {
        let (from, aliases) = self.from(4, &["", "LEFT", "LEFT", "LEFT"]);
        let [x, y] = [(); 2].map(|()| if self.dice.chance(70) { aliases[0].clone() } else { self.dice.pick(&aliases) });
        let (rest, key) = (format!("FROM {from} WHERE {}", self.filter(&y)), self.number(&x));
        self.page(&x, &key, &rest)
    }

    fn keyset(&mut self) -> String {
        let (from, aliases) = self.any_from(2);
        let x = self.dice.pick(&aliases);
        let is_text = self.dice.chance(20);
        let key = if is_text { format!("{x}.s") } else { self.number(&x) };
        let [first, other] = [(); 2].map(|()| if is_text { self.dice.word().into() } else { self.dice.number() });
        let second = if self.dice.chance(70) { first.clone() } else { other };
        let (beyond, tie) = (self.dice.pick(&[">", "<"]), self.dice.pick(&["=", "=", ">=", "<="]));
        let rest =
            format!("FROM {from} WHERE {key} {beyond} {first} OR ({second} {tie} {key} AND {})", self.filter(&x));
        self.page(&x, &key, &rest)
    }

    fn range(&mut self) -> String {
        let [x, y] = [(); 2].map(|()| self.item());
        let (column, kind) = (self.number(&x.alias), self.dice.pick(&["", "", "LEFT", "FULL"]));
        let from = format!("{} {kind} JOIN {} ON {column} = {}.id", x.sql, y.sql, y.alias);
        let condition = format!("{column} {} {}", self.operator(), self.dice.number());
        self.select(&[x.alias, y.alias], &from, &condition)
    }
}
