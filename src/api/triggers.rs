//! The trigger on the tables of ours that the planner reads.

use crate::pg::transaction;
use pgrx::prelude::*;
use std::convert::Infallible;

/// Makes every connection read the table, and plan its statements, again.
#[pg_trigger]
fn announce_change<'a>(_trigger: &'a PgTrigger<'a>) -> Result<Option<PgHeapTuple<'a, AllocatedByRust>>, Infallible> {
    transaction::invalidate_all_tables();
    Ok(None)
}
