//! TPC-H's data and queries, from the `tpchgen` crate.

use crate::server;
use crate::workload::Query;
use anyhow::{Context, Result};
use postgres::Client;
use std::fmt::Display;
use std::io::{BufWriter, Write};
use tpchgen::{csv::*, generators::*};

pub fn load(client: &mut Client, scale: f64) -> Result<()> {
    client.batch_execute(include_str!("tpch.sql"))?;
    copy(client, "region", RegionGenerator::new(scale, 1, 1).iter().map(RegionCsv::new))?;
    copy(client, "nation", NationGenerator::new(scale, 1, 1).iter().map(NationCsv::new))?;
    copy(client, "part", PartGenerator::new(scale, 1, 1).iter().map(PartCsv::new))?;
    copy(client, "supplier", SupplierGenerator::new(scale, 1, 1).iter().map(SupplierCsv::new))?;
    copy(client, "partsupp", PartSuppGenerator::new(scale, 1, 1).iter().map(PartSuppCsv::new))?;
    copy(client, "customer", CustomerGenerator::new(scale, 1, 1).iter().map(CustomerCsv::new))?;
    copy(client, "orders", OrderGenerator::new(scale, 1, 1).iter().map(OrderCsv::new))?;
    copy(client, "lineitem", LineItemGenerator::new(scale, 1, 1).iter().map(LineItemCsv::new))?;
    eprintln!("building keys and indexes");
    Ok(client.batch_execute(include_str!("tpch-keys.sql"))?)
}

fn copy(client: &mut Client, table: &str, mut rows: impl Iterator<Item = impl Display>) -> Result<()> {
    let mut writer = client.copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv, FREEZE)"))?;
    let mut buffer = BufWriter::new(&mut writer);
    rows.try_for_each(|row| writeln!(buffer, "{row}"))?;
    buffer.flush()?;
    drop(buffer);
    eprintln!("{table}: {} rows", writer.finish()?);
    Ok(())
}

/// Each query's validation parameters, and its row limit, which the templates leave out.
const PARAMETERS: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15|BRASS|EUROPE", Some(100)),
    ("BUILDING|1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA|1994-01-01", None),
    ("1994-01-01|0.06|24", None),
    ("FRANCE|GERMANY", None),
    ("BRAZIL|AMERICA|ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY|FRACTION", None),
    ("MAIL|SHIP|1994-01-01", None),
    ("special|requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9", None),
    ("Brand#23|MED BOX", None),
    ("300", Some(100)),
    ("Brand#12|Brand#23|Brand#34|1|10|20", None),
    ("forest|1994-01-01|CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13|31|23|29|30|18|17", None),
];

pub fn queries(client: &mut Client) -> Result<Vec<Query>> {
    // Query 11's fraction is 0.0001 / scale, and there are 10,000 suppliers per unit of scale.
    let suppliers: f64 = server::value(client, "SELECT count(*) FROM supplier").context("TPC-H is not loaded here")?;
    let fraction = format!("{:.10}", 1.0 / suppliers.max(1.0));
    let query = |((parameters, limit), number): (&(&str, Option<u32>), i32)| {
        let mut sql = in_postgres_dialect(tpchgen::q_and_a::queries::query(number).context("no such query")?);
        let values: Vec<_> = parameters.split('|').collect();
        // From the last, so that `:1` does not match the start of `:10`.
        for (i, value) in values.iter().enumerate().rev() {
            sql = sql.replace(&format!(":{}", i + 1), &value.replace("FRACTION", &fraction));
        }
        let mut query = Query::new(&format!("q{number:02}"), &sql);
        query.sql += &limit.map_or(String::new(), |limit| format!("\nlimit {limit}"));
        Ok(query)
    };
    PARAMETERS.iter().zip(1..).map(query).collect()
}

/// Drops query 1's interval precision, and turns query 15's view into a CTE, which a read-only transaction can run.
fn in_postgres_dialect(template: &str) -> String {
    let sql = template.replace("day (3)", "day").replace("revenue:s", "revenue");
    let Some(view) = sql.trim().strip_prefix("create view") else { return sql };
    let mut statements = view.split(';');
    let (view, select) = (statements.next().unwrap_or_default(), statements.next().unwrap_or_default());
    format!("with{}){select}", view.replacen(") as", ") as not materialized (", 1))
}
