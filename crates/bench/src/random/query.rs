//! Random statements whose result does not depend on the plan.
//!
//! Every FROM item has the columns `id`, `a`, `b` and `s`, so a scope is just a list of aliases. No expression can
//! fail, and each LIMIT follows an ORDER BY over all columns.

use super::dice::Dice;
use super::schema::TABLES;

pub struct Statement {
    pub sql: String,
    /// Whether the order of the rows is part of the result.
    pub ordered: bool,
    /// The table that it changes.
    pub target: Option<String>,
}

/// Subqueries nest no deeper, to keep correlated ones quick.
const MAX_DEPTH: usize = 2;
/// Above this many tables, joins are mostly on `id`, to keep results small.
const MAX_LOOSE_JOIN: usize = 6;

type Scope = [String];

pub fn statement(dice: &mut Dice) -> Statement {
    let tables = if dice.chance(6) { dice.roll(7..=14) } else { dice.pick(&[1, 2, 2, 3, 3, 3, 4, 4, 5, 6]) };
    let mut generator = Generator { dice, aliases: 0, depth: 0, ctes: Vec::new(), tight: tables > MAX_LOOSE_JOIN };
    let with = generator.with();
    let statement = match generator.dice.roll(0..=99) {
        0..=3 => generator.update_or_delete(tables, true),
        4..=6 => generator.update_or_delete(tables, false),
        7..=9 => generator.merge(tables),
        10..=13 => generator.locking(tables),
        _ => generator.top_select(tables),
    };
    Statement { sql: with + &statement.sql, ..statement }
}

struct Generator<'a> {
    dice: &'a mut Dice,
    aliases: usize,
    depth: usize,
    ctes: Vec<String>,
    tight: bool,
}

impl Generator<'_> {
    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    fn table(&mut self) -> String {
        format!("r{}", self.dice.roll(0..=TABLES - 1))
    }

    fn column(&mut self, scope: &Scope) -> String {
        format!("{}.{}", self.dice.pick(scope), self.dice.pick(&["id", "a", "b"]))
    }

    /// An integer. Those that are not NULL for NULL input become placeholders below an outer join.
    fn expression(&mut self, scope: &Scope) -> String {
        let (x, y, n) = (self.column(scope), self.column(scope), self.dice.roll(0..=4));
        match self.dice.roll(0..=19) {
            0 => format!("({x} + 1)"),
            1 => format!("({x} % 2)"),
            2 | 3 => format!("coalesce({x}, {n})"),
            4 => format!("coalesce({x}, {y})"),
            5 => format!("CASE WHEN {x} IS NULL THEN {n} ELSE {y} END"),
            _ => x,
        }
    }

    fn comparison(&mut self) -> &'static str {
        self.dice.pick(&["<", "<=", ">", ">=", "<>", "IS DISTINCT FROM", "IS NOT DISTINCT FROM"])
    }

    fn filter(&mut self, scope: &Scope) -> String {
        let (x, n, t) = (self.expression(scope), self.dice.roll(0..=4), self.dice.pick(scope));
        match self.dice.roll(0..=21) {
            0..=2 => format!("{x} = {n}"),
            3..=8 => format!("{x} {} {n}", self.comparison()),
            9 => format!("{x} IS NULL"),
            10 | 11 => format!("{x} IS NOT NULL"),
            12 | 13 => format!("{x} IN ({n}, 1, {})", self.dice.number()),
            14 => format!("{t}.s {}", self.dice.pick(&["= 'a'", "LIKE 'a%'", "<> 'b'", "> ''"])),
            15 | 16 => format!("({} OR {})", self.filter(scope), self.filter(scope)),
            17 => format!("NOT ({})", self.filter(scope)),
            18 => self.dice.pick(&["false", "NULL::bool", "true", "true"]).into(),
            // Constant for one execution, but unknown to the planner.
            19 => self.dice.pick(&["now() IS NULL", "now() IS NOT NULL", "current_user <> ''"]).into(),
            20 => format!("(SELECT count(*) FROM {}) > {n}", self.table()),
            _ => format!("{x} = {}", self.column(scope)),
        }
    }

    fn equality(&mut self, left: &Scope, right: &Scope) -> String {
        let (l, r) = (self.dice.pick(left), self.dice.pick(right));
        match self.dice.roll(0..=19) {
            _ if self.tight && self.dice.chance(85) => format!("{l}.{} = {r}.id", self.dice.pick(&["id", "id", "a"])),
            0 => format!("{l}.s = {r}.s"),
            1 => format!("{l}.a = {r}.a AND {l}.b = {r}.b"),
            2..=5 => format!("{l}.id = {r}.id"),
            6..=9 => format!("{} = {}", self.expression(left), self.expression(right)),
            _ => format!("{} = {}", self.column(left), self.column(right)),
        }
    }

    fn join_condition(&mut self, left: &Scope, right: &Scope) -> String {
        let both = [left, right].concat();
        match self.dice.roll(0..=if self.tight { 99 } else { 24 }) {
            0 | 1 => format!("{} {} {}", self.expression(left), self.comparison(), self.expression(right)),
            2 | 3 => format!("{} + {} = {}", self.column(left), self.column(&both), self.column(right)),
            4 => format!("({} OR {})", self.equality(left, right), self.equality(left, right)),
            5 => self.filter(&both),
            _ => self.equality(left, right),
        }
    }

    fn can_nest(&mut self, percent: usize) -> bool {
        self.depth < MAX_DEPTH && self.dice.chance(percent >> self.depth)
    }

    fn nested<T>(&mut self, make: impl FnOnce(&mut Self, usize) -> T) -> T {
        self.depth += 1;
        let tables = self.dice.pick(&[1, 1, 1, 2, 2, 3]);
        let made = make(self, tables);
        self.depth -= 1;
        made
    }

    /// A condition with a subquery, most often one that becomes a semi or anti join.
    fn sublink(&mut self, scope: &Scope) -> String {
        let (x, y, form) = (self.expression(scope), self.column(scope), self.dice.roll(0..=11));
        let outer = if form <= 5 || self.dice.chance(25) { scope } else { &[] };
        let (body, inner) = self.nested(|this, tables| this.body(tables, outer));
        let (u, v) = (self.expression(&inner), self.column(&inner));
        match form {
            0..=2 => format!("EXISTS (SELECT {body})"),
            3 | 4 => format!("NOT EXISTS (SELECT {body})"),
            5 => format!("{x} <= (SELECT max({u}) {body})"),
            6..=8 => format!("{x} IN (SELECT {u} {body})"),
            9 => format!("({x}, {y}) IN (SELECT {u}, {v} {body})"),
            10 => format!("{x} NOT IN (SELECT {u} {body})"),
            _ => format!("{x} < ANY (SELECT {u} {body})"),
        }
    }

    /// A SELECT with the four usual columns.
    fn subquery(&mut self, outer: &Scope) -> String {
        let (body, inner) = self.nested(|this, tables| this.body(tables, outer));
        let visible = if self.dice.chance(30) { [&inner, outer].concat() } else { inner.clone() };
        let (t, a) = (self.dice.pick(&inner), self.expression(&visible));
        let b = if self.dice.chance(25) { self.dice.number() } else { self.expression(&visible) };
        let list = format!("{t}.id AS id, {a} AS a, {b} AS b, {t}.s AS s");
        let plain = format!("SELECT {list} {body}");
        match self.dice.roll(0..=15) {
            0 => format!("SELECT DISTINCT {list} {body}"),
            1 => format!("{plain} OFFSET 0"),
            2 => format!("{plain} ORDER BY 2, 1, 3, 4 LIMIT {}", self.dice.roll(0..=5)),
            3 | 4 => format!("SELECT {t}.a AS id, count(*) AS a, min({t}.b) AS b, max({t}.s) AS s {body} GROUP BY 1"),
            5 | 6 => format!("{plain} UNION ALL TABLE {}", self.table()),
            7 => format!("{plain} {} TABLE {}", self.dice.pick(&["UNION", "EXCEPT"]), self.table()),
            _ => plain,
        }
    }

    /// One FROM item without its alias, which may refer to `visible`.
    fn item(&mut self, visible: &Scope) -> String {
        let visible = if self.dice.chance(45) { visible } else { &[] };
        let lateral = if visible.is_empty() { "" } else { "LATERAL " };
        let value = if visible.is_empty() { self.dice.number() } else { self.expression(visible) };
        if self.can_nest(22) {
            return format!("{lateral}({})", self.subquery(visible));
        }
        match self.dice.roll(0..=29) {
            0 => format!(
                "{lateral}ROWS FROM (generate_series(0, least({value}, 3)::int), generate_series(1, 2), \
                 unnest(ARRAY[2, NULL, 2]), unnest(ARRAY['a', 'b']))"
            ),
            1 => {
                format!("{lateral}(VALUES (1, {value}, 2, 'a'), (2, 0, {}, NULL), (3, 1, 1, 'b'))", self.dice.number())
            }
            2 => format!("{lateral}(SELECT 1, {value}, {}, 'a'::text)", self.dice.number()),
            3..=12 if !self.ctes.is_empty() => self.dice.pick(&self.ctes),
            _ => self.table(),
        }
    }

    /// A tree of joins. Its lateral items may refer to `visible`, and its conditions to `outer`.
    fn join(&mut self, tables: usize, visible: &Scope, outer: &Scope) -> (String, Vec<String>) {
        if tables == 1 {
            let (item, alias) = (self.item(visible), self.alias());
            let names = if item.ends_with(')') { " (id, a, b, s)" } else { "" };
            return (format!("{item} {alias}{names}"), vec![alias]);
        }
        let kinds = ["", "", "", "", "", "LEFT ", "LEFT ", "LEFT ", "LEFT ", "RIGHT ", "FULL ", "CROSS "];
        let kind = self.dice.pick(&kinds[..kinds.len() - usize::from(self.tight)]);
        let on_right = if self.dice.chance(60) { 1 } else { self.dice.roll(1..=tables - 1) };
        let (left_sql, left) = self.join(tables - on_right, visible, outer);
        let sees_left = !matches!(kind, "RIGHT " | "FULL ");
        let (right_sql, right) = self.join(on_right, &[visible, if sees_left { &left } else { &[] }].concat(), outer);
        let both = [&left[..], &right].concat();
        let mut on = match kind {
            "CROSS " => return (format!("({left_sql} CROSS JOIN {right_sql})"), both),
            // PostgreSQL runs a full join only by hashing or merging.
            "FULL " => self.equality(&left, &right),
            _ => self.join_condition(&left, &right),
        };
        if self.dice.chance(if self.tight { 5 } else { 18 }) {
            on += &format!(" AND {}", self.filter(&[&both, outer].concat()));
        }
        if self.can_nest(5) {
            let scope = self.dice.pick(&[&left, &right, &both]);
            on += &format!(" AND {}", self.sublink(scope));
        }
        (format!("({left_sql} {kind}JOIN {right_sql} ON {on})"), both)
    }

    /// `FROM ... WHERE ...` and its aliases. It is correlated with `outer`, if that has any.
    fn body(&mut self, tables: usize, outer: &Scope) -> (String, Vec<String>) {
        let (mut from, mut scope, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
        let listed = self.dice.chance(30);
        while scope.len() < tables {
            let left = tables - scope.len();
            let size = if listed { self.dice.roll(1..=left.min(2)) } else { left };
            let (sql, aliases) = self.join(size, &[&scope, outer].concat(), outer);
            if !scope.is_empty() && self.dice.chance(95) {
                conditions.push(self.join_condition(&scope, &aliases));
            }
            from.push(sql);
            scope.extend(aliases);
        }
        if !outer.is_empty() {
            conditions.push(self.join_condition(outer, &scope));
        }
        if tables > 2 && self.dice.chance(15) {
            conditions.push(self.join_condition(&scope[..1], &scope[1..]));
        }
        while self.dice.chance(28) {
            conditions.push(self.filter(&scope));
        }
        while self.can_nest(24) {
            let sublink = self.sublink(&scope);
            conditions.push(if self.dice.chance(10) {
                format!("({sublink} OR {})", self.filter(&scope))
            } else {
                sublink
            });
        }
        let conditions = if conditions.is_empty() { "true".into() } else { conditions.join(" AND ") };
        (format!("FROM {} WHERE {conditions}", from.join(", ")), scope)
    }

    fn with(&mut self) -> String {
        let mut definitions = Vec::new();
        while self.dice.chance(12) {
            let (name, how) =
                (format!("c{}", self.ctes.len()), self.dice.pick(&["", "MATERIALIZED ", "NOT MATERIALIZED "]));
            definitions.push(format!("{name} AS {how}({})", self.subquery(&[])));
            self.ctes.push(name);
        }
        if definitions.is_empty() { String::new() } else { format!("WITH {}\n", definitions.join(", ")) }
    }

    fn top_select(&mut self, tables: usize) -> Statement {
        let (body, scope) = self.body(tables, &[]);
        let mut list: Vec<_> = (0..self.dice.roll(1..=3)).map(|_| self.expression(&scope)).collect();
        let positions = |count: usize| (1..=count).map(|i| i.to_string()).collect::<Vec<_>>();
        let (mut distinct, mut group) = ("", String::new());
        match self.dice.roll(0..=11) {
            0 => distinct = "DISTINCT ",
            1 | 2 => {
                group = format!(" GROUP BY {}", positions(list.len()).join(", "));
                list.extend(["count(*)".into(), format!("sum({})", self.column(&scope))]);
            }
            3 => list = vec![self.dice.pick(&["count(*)".into(), format!("min({})", list[0])])],
            // Leaving tables out lets the planner remove joins.
            4..=6 => list.push(format!("{}.s", self.dice.pick(&scope))),
            _ => list.extend(scope.iter().map(|alias| format!("{alias}.id"))),
        }
        let mut sql = format!("SELECT {distinct}{} {body}{group}", list.join(", "));
        let ordered = self.dice.chance(35);
        if ordered {
            let mut key = |position| position + self.dice.pick(&["", "", "", "", " DESC", " NULLS FIRST"]);
            sql += &format!(
                " ORDER BY {}",
                positions(list.len()).into_iter().map(&mut key).collect::<Vec<_>>().join(", ")
            );
            if self.dice.chance(50) {
                sql += &format!(" LIMIT {} OFFSET {}", self.dice.roll(1..=6), self.dice.pick(&[0, 0, 2]));
            }
        }
        Statement { sql, ordered, target: None }
    }

    /// A plain table, the joins beside it, and a condition between the two.
    fn beside_table(&mut self, tables: usize) -> (String, String, String) {
        let (table, me) = (self.table(), ["t0".to_string()]);
        let (others, scope) = self.join(tables.max(2) - 1, &[], &[]);
        let mut condition = self.join_condition(&me, &scope);
        if self.can_nest(25) {
            condition += &format!(" AND {}", self.sublink(&me));
        }
        (table, others, condition)
    }

    /// New values come from the target alone, since it is open which of several matches a row is updated with.
    fn update_or_delete(&mut self, tables: usize, update: bool) -> Statement {
        let (table, others, condition) = self.beside_table(tables);
        let head = match update {
            true => format!("UPDATE {table} t0 SET b = t0.id + 10 FROM"),
            false => format!("DELETE FROM {table} t0 USING"),
        };
        Statement {
            sql: format!("{head} {others} WHERE {condition} RETURNING t0.*"),
            ordered: false,
            target: Some(table),
        }
    }

    /// The source's key is distinct, since no row may be changed twice.
    fn merge(&mut self, tables: usize) -> Statement {
        let (table, key) = (self.table(), self.dice.pick(&["id", "a", "b"]));
        let source = if self.dice.chance(40) {
            self.table()
        } else {
            let (body, scope) = self.body(tables, &[]);
            format!("(SELECT {} AS id, count(*) % 100 AS a {body} GROUP BY 1)", self.column(&scope))
        };
        let insert = " WHEN NOT MATCHED THEN INSERT (id, a) VALUES (coalesce(t0.id, -1) + 1000, t0.a)";
        let sql = format!(
            "MERGE INTO {table} m USING {source} t0 ON m.{key} = t0.id \
             WHEN MATCHED AND t0.a > 2 THEN DELETE WHEN MATCHED THEN UPDATE SET b = t0.a{}",
            self.dice.pick(&["", insert])
        );
        Statement { sql, ordered: false, target: Some(table) }
    }

    fn locking(&mut self, tables: usize) -> Statement {
        let (table, others, condition) = self.beside_table(tables);
        let (kind, lock) = (self.dice.pick(&["", "LEFT "]), self.dice.pick(&["UPDATE", "SHARE"]));
        let sql = format!("SELECT * FROM {table} t0 {kind}JOIN {others} ON {condition} FOR {lock} OF t0");
        Statement { sql, ordered: false, target: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_hundred_statements_hold_every_construct_and_repeat_with_their_seed() {
        let text = || (0..400).map(|i| statement(&mut Dice::new(1, &i.to_string())).sql).collect::<String>();
        let (first, second) = (text(), text());
        assert_eq!(first, second);
        let constructs = "LEFT JOIN,RIGHT JOIN,FULL JOIN,CROSS JOIN,LATERAL (SELECT,LATERAL ROWS,(VALUES,NOT EXISTS,\
            IN (SELECT,WITH c0,UNION ALL,GROUP BY,LIMIT,UPDATE r,DELETE FROM,MERGE,FOR UPDATE,now(),false";
        for construct in constructs.split(',') {
            assert!(first.contains(construct), "no {construct}");
        }
    }
}
