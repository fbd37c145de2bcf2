//! What follows a utility command: after DDL the store is tidied, and after ANALYZE the same tables are sampled.

use super::build::{self, Job, Locking};
use super::{cleanup, eligibility, store};
use crate::pg::class::PgClass;
use crate::pg::locks::Wait;
use crate::pg::vacuum_command::VacuumCommand;
use crate::pg::{surroundings, transaction};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;

#[derive(Clone, Copy)]
pub enum FinishedCommand {
    /// VACUUM or ANALYZE.
    Vacuum(VacuumCommand),
    Cluster,
    Other,
}

pub fn after_command(command: FinishedCommand, is_top_level: bool) {
    if surroundings::obstacle().is_some() {
        return;
    }
    let rewritten = cleanup::run();
    // The server analyzes its own scratch tables under that restriction, in REFRESH MATERIALIZED VIEW CONCURRENTLY.
    if !store::installed() || transaction::is_security_restricted() {
        return;
    }
    let mut tables = match command {
        FinishedCommand::Vacuum(vacuum) if vacuum.analyzes() => analyzed_tables(vacuum),
        // These keep the rows and the server's statistics, so the synopsis should not be lost either.
        FinishedCommand::Vacuum(_) | FinishedCommand::Cluster => rewritten,
        FinishedCommand::Other => return,
    };
    let skips = matches!(command, FinishedCommand::Vacuum(vacuum) if vacuum.skips_locked());
    let commits = transaction::command_may_commit(is_top_level);
    if !store::has_unlogged_table() {
        // A temporary table's synopsis would outlive it, in the WAL.
        tables.retain(|&relid| PgClass::of(relid).is_some_and(|class| !class.is_temporary()));
    }
    let (locking, store_wait) = if skips { (Locking::Skip, Wait::Never) } else { (Locking::Wait, Wait::Briefly) };
    build::run(Job { locking, store_wait, commits, strict: false }, &tables);
}

fn analyzed_tables(command: VacuumCommand) -> Vec<Oid> {
    let Some(mut tables) = command.tables() else { return eligibility::all_tables() };
    let mut seen = FxHashSet::default();
    tables.retain(|&relid| seen.insert(relid) && PgClass::of(relid).as_ref().is_some_and(eligibility::can_be_sampled));
    tables
}
