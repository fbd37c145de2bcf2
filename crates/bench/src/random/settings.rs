//! Random settings, which steer pg_cardinal to plans that it would not otherwise choose.

use super::dice::Dice;
use anyhow::Result;
use postgres::Client;

/// The server's switches and choices, so that a new one is covered without a change here.
pub struct Knobs(Vec<(String, Vec<String>)>);

const CHEAP_PARALLELISM: [(&str, &str); 5] = [
    ("max_parallel_workers_per_gather", "2"),
    ("parallel_setup_cost", "0"),
    ("parallel_tuple_cost", "0"),
    ("min_parallel_table_scan_size", "0"),
    ("min_parallel_index_scan_size", "0"),
];

const NUMBERS: [(&str, &[&str]); 7] = [
    ("cardinal.io_weight", &["0", "0.01", "100"]),
    ("cardinal.cpu_weight", &["0", "0.01", "100"]),
    ("random_page_cost", &["0.1", "1.1", "40"]),
    ("work_mem", &["64"]),
    ("join_collapse_limit", &["1", "3"]),
    ("from_collapse_limit", &["1", "3"]),
    ("geqo_threshold", &["2"]),
];

impl Knobs {
    pub fn of(client: &mut Client) -> Result<Knobs> {
        let sql = r"SELECT name, coalesce(enumvals, '{on,off}') FROM pg_settings
            WHERE name ~ '^(enable_|cardinal\.)' AND name NOT IN ('cardinal.enabled', 'cardinal.guard')
            AND vartype IN ('bool', 'enum') AND context = 'user' ORDER BY name";
        Ok(Knobs(client.query(sql, &[])?.iter().map(|row| (row.get(0), row.get(1))).collect()))
    }

    /// `SET LOCAL` statements; none for a quarter of the queries.
    pub fn turn(&self, dice: &mut Dice) -> String {
        let mut sql = String::new();
        let mut set = |name: &str, value: &str| sql += &format!("SET LOCAL {name} = '{value}';\n");
        if dice.chance(75) {
            for (name, values) in &self.0 {
                // Tiny tables are scanned and hashed unless those two are often off, and partition-wise joins are
                // off by default.
                let often = ["enable_seqscan", "enable_hashjoin", "enable_partitionwise_join"].contains(&name.as_str());
                if dice.chance(if often { 70 } else { 30 }) {
                    set(name, &dice.pick(values));
                }
            }
            for (name, values) in NUMBERS {
                if dice.chance(6) {
                    set(name, dice.pick(values));
                }
            }
            // Rare, since starting workers takes as long as ten other queries.
            if dice.chance(5) {
                for (name, value) in CHEAP_PARALLELISM {
                    set(name, value);
                }
            }
        }
        sql
    }
}
