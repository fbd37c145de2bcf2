//! Building the synopses of a list of tables.
//!
//! First every table's keys are counted and their profiles stored. Then the stored profiles, these tables' and their
//! neighbours', give the domains, and every table is sampled. Last, neighbours that this has put out of step are
//! sampled again. So one table at a time ends where all at once would, and memory does not grow with their number.

mod count;
mod neighbourhood;
pub mod sample;
mod step;
mod tallies;

use super::catalog::Class;
use super::settings;
use neighbourhood::Neighbourhood;
use pgrx::pg_sys::{self, Oid};
pub use step::{Job, Locking};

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
    let limit = settings::SAMPLE_ROWS.get() as usize;
    for &relid in &counted {
        job.step(relid, |table, options| sample::store(table, options, &mut neighbourhood, limit));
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
    // SAFETY: this only reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() as u64 }
}

/// The tables of an ANALYZE that names none. Like the server's, it leaves foreign tables alone.
pub fn all_tables() -> Vec<Oid> {
    let local = Class::all().into_iter().filter(|it| it.can_be_sampled() && !it.is(pg_sys::RELKIND_FOREIGN_TABLE));
    let mut tables: Vec<Oid> = local.map(|class| class.0.oid).collect();
    tables.sort_unstable_by_key(|relid| relid.to_u32());
    tables
}
