//! `analyze`: what the synopses cost to build and to keep.

use crate::output::{self, Json, number};
use crate::server::{self, Database, Scratch};
use crate::stats::keep_best;
use anyhow::Result;
use std::num::NonZeroUsize;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Options {
    /// The database to copy, which must have no other connection: a name, a connection string or a URL
    #[arg(long, short)]
    db: Database,
    /// How often to analyze each way; the best time counts
    #[arg(long, value_name = "N", default_value = "3")]
    repeats: NonZeroUsize,
    #[command(flatten)]
    json: Json,
}

/// The user's tables only: the catalogs would add the same time to both sides and flatter the ratio.
const TABLES: &str = "SELECT string_agg(relid::regclass::text, ', ' ORDER BY relid) FROM pg_stat_user_tables
    JOIN pg_class ON oid = relid WHERE schemaname <> 'cardinal' AND NOT relispartition HAVING count(*) > 0";

pub fn main(options: &Options) -> Result<()> {
    let copy = Scratch::copy_of(&options.db)?;
    let mut client = copy.database.connect()?;
    let tables = server::rows(&mut client, TABLES)?.into_iter().flatten().flatten().next();
    let analyze = format!("ANALYZE {}", tables.ok_or(anyhow::anyhow!("the database has no table"))?);
    let (mut stock_ms, mut ours_ms) = (None, None);
    for round in 1..=options.repeats.get() {
        for (set_up, best) in [
            ("DROP EXTENSION IF EXISTS pg_cardinal CASCADE", &mut stock_ms),
            ("CREATE EXTENSION pg_cardinal; LOAD 'pg_cardinal'", &mut ours_ms),
        ] {
            client.batch_execute(set_up)?;
            let start = Instant::now();
            client.batch_execute(&analyze)?;
            keep_best(best, start.elapsed().as_secs_f64() * 1e3);
        }
        output::progress(round, options.repeats.get(), "rounds");
    }
    let sizes = "SELECT count(*), coalesce(sum(bytes), 0)::int8, coalesce(max(bytes), 0)::int8 FROM cardinal.synopses";
    let sizes = client.query_one(sizes, &[])?;
    let [synopses, total, largest]: [i64; 3] = [sizes.get(0), sizes.get(1), sizes.get(2)];

    let ratio = ours_ms.zip(stock_ms).map(|(ours, stock)| ours / stock);
    let numbers = [ours_ms, stock_ms, ratio, Some(total as f64 / 1e6), Some(largest as f64 / 1e6)].map(number);
    let row = [options.db.name().to_string()].into_iter().chain(numbers).collect();
    output::table(&["", "ANALYZE ms", "stock", "ratio", "synopses MB", "largest"], [row]);
    options.json.write(&serde_json::json!({
        "database": options.db.name(),
        "cardinal_ms": ours_ms,
        "stock_ms": stock_ms,
        "synopses": synopses,
        "total_bytes": total,
        "largest_bytes": largest,
    }))
}
