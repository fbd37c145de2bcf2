//! A generated data set with skewed keys and correlated columns, and a workload for it.

use crate::{output, server};
use anyhow::Result;
use postgres::Client;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom, seq::SliceRandom};

/// Enough for a 90th percentile, few enough to count at 20 million rows in minutes.
const QUERIES: usize = 60;

/// A table of the workload's join tree, with its parent there and the comparisons that may filter it.
struct Table {
    name: &'static str,
    alias: &'static str,
    parent: &'static str,
    join: &'static str,
    filters: &'static [&'static str],
}

#[rustfmt::skip]
const TABLES: [Table; 8] = [
    Table { name: "sale", alias: "s", parent: "", join: "", filters: &["sold >=", "sold <=", "quantity >=", "payment ="] },
    Table { name: "customer", alias: "c", parent: "s", join: "c.id = s.customer_id", filters: &["segment =", "joined <=", "age ="] },
    Table { name: "product", alias: "p", parent: "s", join: "p.id = s.product_id", filters: &["category =", "price <=", "price ="] },
    Table { name: "store", alias: "st", parent: "s", join: "st.id = s.store_id", filters: &["format ="] },
    Table { name: "refund", alias: "r", parent: "s", join: "r.sale_id = s.id", filters: &["reason =", "refunded <="] },
    Table { name: "brand", alias: "b", parent: "p", join: "b.id = p.brand_id", filters: &["name =", "tier ="] },
    Table { name: "city", alias: "home", parent: "c", join: "home.id = c.city_id", filters: &["name =", "country ="] },
    Table { name: "city", alias: "site", parent: "st", join: "site.id = st.city_id", filters: &["country =", "population >="] },
];

pub fn load(client: &mut Client, millions: f64) -> Result<()> {
    let sales = (millions * 1e6) as u64;
    eprintln!("generating {sales} sales");
    let script = include_str!("skewed.sql")
        .replace(":sales", &sales.to_string())
        .replace(":customers", &(sales / 20).to_string())
        .replace(":products", &(sales / 100).to_string());
    Ok(client.batch_execute(&script)?)
}

/// Joins of 3 to 8 tables, filtered by the values of one real joined row, as a TSV with counts from stock's planner.
pub fn workload(client: &mut Client) -> Result<String> {
    client.batch_execute("SET cardinal.enabled = off")?;
    let last_sale: u32 = server::value(client, "SELECT max(sale_id) FROM refund")?;
    let mut rng = SmallRng::seed_from_u64(1);
    let mut tsv = String::from("id\trows\tsql\n");
    for number in 0..QUERIES {
        let mut tables = vec![&TABLES[0]];
        while tables.len() < 3 + number % 6 {
            let has = |alias: &str| tables.iter().any(|table| table.alias == alias);
            let next: Vec<_> = TABLES.iter().filter(|table| has(table.parent) && !has(table.alias)).collect();
            tables.extend(next.choose(&mut rng));
        }
        let from: Vec<_> = tables.iter().map(|table| format!("{} {}", table.name, table.alias)).collect();
        let joins: Vec<_> = tables[1..].iter().map(|table| table.join).collect();
        let mut body = format!("FROM {} WHERE {}", from.join(", "), joins.join(" AND "));

        let first_match = format!("{body} AND s.id >= {} ORDER BY s.id LIMIT 1", rng.random_range(1..=last_sale));
        let filters = tables.iter().flat_map(|table| table.filters.iter().map(|f| format!("{}.{f}", table.alias)));
        let (mut filters, wanted) = (filters.collect::<Vec<_>>(), rng.random_range(2..=5));
        for filter in filters.partial_shuffle(&mut rng, wanted).0 {
            let column = filter.split(' ').next().unwrap_or_default();
            let value: String = server::value(client, &format!("SELECT quote_literal({column}) {first_match}"))?;
            body += &format!(" AND {filter} {value}");
        }
        let rows: u64 = server::value(client, &format!("SELECT count(*) {body}"))?;
        tsv += &format!("k{:02}\t{rows}\tSELECT * {body}\n", number + 1);
        output::progress(number + 1, QUERIES, "true counts");
    }
    Ok(tsv)
}
