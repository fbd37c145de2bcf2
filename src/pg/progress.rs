//! The running command's row in the `pg_stat_progress_*` views, which the rollback of any subtransaction removes.

use pgrx::pg_sys::{self, Oid, ProgressCommandType};

pub struct Progress {
    command: ProgressCommandType::Type,
    target: Oid,
    figures: [i64; pg_sys::PGSTAT_NUM_PROGRESS_PARAM as usize],
}

impl Progress {
    /// `None` if no command reports any.
    pub fn now() -> Option<Progress> {
        // SAFETY: the entry is null or this process's own, which no other writes.
        let entry = unsafe { pg_sys::MyBEEntry.as_ref()? };
        (entry.st_progress_command != ProgressCommandType::PROGRESS_COMMAND_INVALID).then_some(Progress {
            command: entry.st_progress_command,
            target: entry.st_progress_command_target,
            figures: entry.st_progress_param,
        })
    }

    pub fn restore_if_ended(self) {
        if Progress::now().is_none() {
            // SAFETY: both write only this process's entry, and the indexes are those of its array.
            unsafe {
                pg_sys::pgstat_progress_start_command(self.command, self.target);
                for (at, figure) in (0..).zip(self.figures) {
                    pg_sys::pgstat_progress_update_param(at, figure);
                }
            }
        }
    }
}
