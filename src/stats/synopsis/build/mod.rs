//! Building the synopses of a list of tables.
//!
//! First every table's keys are counted and their profiles stored. Then the stored profiles, these tables' and their
//! neighbours', give the domains, and every table is sampled. Last, neighbours that this has put out of step are
//! sampled again. So one table at a time ends where all at once would, and memory does not grow with their number.

mod count;
mod neighbourhood;
pub mod sample;
mod step;
mod value_counts;

use super::table::OpenTable;
use crate::pg::transaction;
use crate::settings::synopsis as settings;
use cardinal_core::synopsis::MAX_SAMPLE_ROWS;
use neighbourhood::Neighbourhood;
use pgrx::pg_sys::Oid;
pub use step::{Job, Locking};

/// A partition does not count its parent's policies, since the parent's sample is made of all its partitions' rows.
fn sample_limit(table: &OpenTable) -> usize {
    let factor = if table.class.relrowsecurity { settings::POLICY_SAMPLE_FACTOR.get() } else { 1 };
    (settings::SAMPLE_ROWS.get() as usize * factor as usize).min(MAX_SAMPLE_ROWS)
}

pub fn run(job: Job, tables: &[Oid]) {
    let mut counted = Vec::new();
    for &relid in tables {
        if job.step(relid, count::store).is_some() {
            counted.push(relid);
            // The commit of the sample will flush the log.
            job.commit_lazily();
        }
    }
    if counted.is_empty() {
        return;
    }
    let Some(mut neighbourhood) = job.with_store(counted[0], || Neighbourhood::load(&counted)) else { return };
    for &relid in &counted {
        job.step(relid, |table, options| sample::store(table, options, &mut neighbourhood, sample_limit(table)));
    }
    // A lock on a table that the user did not name must end with its step, and give way to anyone who asks. That takes
    // a transaction of our own. Within the user's, only tables that it has locked already are sampled.
    let locking = if job.commits { Locking::Yield } else { Locking::AlreadyHeld };
    let extra = Job { locking, strict: false, ..job };
    for (relid, limit) in extra.with_store(counted[0], || Some(neighbourhood.out_of_step())).unwrap_or_default() {
        extra.step(relid, |table, options| sample::store(table, options, &mut neighbourhood, limit));
    }
}

/// A number for a new build, which no earlier one of the same table has: the time.
fn build_number() -> u64 {
    transaction::now() as u64
}
