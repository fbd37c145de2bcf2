//! Small random tables. All have the columns `id`, `a`, `b` and `s`; `id` is distinct, and `b` is in no unique key.

use super::dice::Dice;

/// The tables are `r0` to `r7`.
pub const TABLES: usize = 8;

pub fn script(dice: &mut Dice) -> String {
    let mut statements = Vec::new();
    // The same bounds everywhere, so that partition-wise joins apply.
    let hashed = dice.chance(50);
    for name in (0..TABLES).map(|i| format!("r{i}")) {
        table(dice, &name, hashed, &mut statements);
    }
    statements.iter().map(|statement| format!("{statement};\n")).collect()
}

fn table(dice: &mut Dice, name: &str, hashed: bool, out: &mut Vec<String>) {
    let (b, s) = (dice.pick(&["int", "int", "bigint", "smallint"]), dice.pick(&["text", "text", "varchar(9)"]));
    let create = format!("CREATE TABLE {name} (id int, a int, b {b}, s {s})");
    let partition_key = dice.chance(25).then(|| dice.pick(&["id", "id", "a"]));
    if let Some(key) = partition_key {
        let (method, bounds) = match hashed {
            true => ("HASH", [0, 1].map(|i| format!("FOR VALUES WITH (MODULUS 2, REMAINDER {i})"))),
            false => ("RANGE", ["FOR VALUES FROM (0) TO (3)".into(), "DEFAULT".into()]),
        };
        out.push(format!("{create} PARTITION BY {method} ({key})"));
        out.extend((0..).zip(bounds).map(|(i, bound)| format!("CREATE TABLE {name}_{i} PARTITION OF {name} {bound}")));
    } else {
        out.push(create);
    }

    let row = |dice: &mut Dice, id: usize| format!("({id}, {}, {}, {})", dice.number(), dice.number(), dice.word());
    let count = if dice.chance(5) { 0 } else { dice.pick(&[1, 4, 5, 5, 6, 6, 7, 7, 8, 8, 9, 10, 12, 15]) };
    let rows: Vec<_> = (0..count).map(|id| row(dice, id)).collect();
    if count > 0 {
        out.push(format!("INSERT INTO {name} VALUES {}", rows.join(", ")));
    }
    match dice.roll(0..=9) {
        0..=5 if partition_key != Some("a") => out.push(format!("ALTER TABLE {name} ADD PRIMARY KEY (id)")),
        0..=6 => out.push(format!("CREATE UNIQUE INDEX ON {name} (a, id)")),
        _ => {}
    }
    for _ in 0..dice.roll(0..=2) {
        let keys = ["(a)", "(b)", "(s)", "(a, b)", "(b DESC, id)", "((a + 1))", "(b) WHERE a > 1", "USING hash (a)"];
        out.push(format!("CREATE INDEX ON {name} {}", dice.pick(&keys)));
    }
    // Some tables have no statistics, and some have outgrown theirs.
    if dice.chance(88) {
        out.push(format!("ANALYZE {name}"));
    }
    if dice.chance(15) {
        out.push(format!("INSERT INTO {name} VALUES {}", row(dice, count)));
    }
}
