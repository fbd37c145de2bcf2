//! TPC-H's rows and query templates, from the `tpchgen` crate.

use cardinal_test::Session;
use std::fmt::Display;
use std::io::Write;
use tpchgen::distribution::Distributions;
use tpchgen::text::TextPool;
use tpchgen::{csv::*, generators::*};

/// Comments are cut from a text of this many bytes. The standard's 300 MB take seconds to make.
const TEXT_BYTES: i32 = 1 << 20;

/// Fills the eight tables.
pub fn load(db: &mut Session, scale: f64) {
    let distributions = Distributions::static_default();
    let text: &'static TextPool = Box::leak(Box::new(TextPool::new(TEXT_BYTES, distributions)));
    let region = RegionGenerator::new_with_distributions_and_text_pool(distributions, text);
    copy(db, "region", region.iter().map(RegionCsv::new));
    let nation = NationGenerator::new_with_distributions_and_text_pool(distributions, text);
    copy(db, "nation", nation.iter().map(NationCsv::new));
    let part = PartGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, text);
    copy(db, "part", part.iter().map(PartCsv::new));
    let supplier = SupplierGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, text);
    copy(db, "supplier", supplier.iter().map(SupplierCsv::new));
    let partsupp = PartSuppGenerator::new_with_text_pool(scale, 1, 1, text);
    copy(db, "partsupp", partsupp.iter().map(PartSuppCsv::new));
    let customer = CustomerGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, text);
    copy(db, "customer", customer.iter().map(CustomerCsv::new));
    let orders = OrderGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, text);
    copy(db, "orders", orders.iter().map(OrderCsv::new));
    let lineitem = LineItemGenerator::new_with_distributions_and_text_pool(scale, 1, 1, distributions, text);
    copy(db, "lineitem", lineitem.iter().map(LineItemCsv::new));
}

fn copy(db: &mut Session, table: &str, rows: impl Iterator<Item = impl Display>) {
    let csv: String = rows.map(|row| format!("{row}\n")).collect();
    let mut writer = db.client.copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv)")).unwrap();
    writer.write_all(csv.as_bytes()).unwrap();
    writer.finish().unwrap();
}

/// A query in PostgreSQL's dialect. `parameters` are separated by `|`.
pub fn query(number: i32, parameters: &str, limit: Option<u32>) -> String {
    let template = tpchgen::q_and_a::queries::query(number).expect("TPC-H has 22 queries");
    let mut sql = template.replace("day (3)", "day").replace("revenue:s", "revenue");
    let values: Vec<_> = parameters.split('|').collect();
    // From the last, so that `:1` does not match the start of `:10`.
    for (at, value) in values.iter().enumerate().rev() {
        sql = sql.replace(&format!(":{}", at + 1), value);
    }
    let statements: Vec<_> = sql.trim().split(';').collect();
    let select = match statements[0].strip_prefix("create view") {
        Some(view) => format!("with{}){}", view.replacen(") as", ") as not materialized (", 1), statements[1]),
        None => statements[0].to_string(),
    };
    match limit {
        Some(limit) => format!("{select} limit {limit}"),
        None => select,
    }
}
