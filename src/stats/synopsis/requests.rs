//! What a user can ask for by name: to build synopses, to delete them, and to list them.

use super::build::{self, Job, Locking};
use super::eligibility::{self, can_be_sampled, is_excluded, may_change};
use super::store::{self, Store, part};
use super::{Synopsis, lookup};
use crate::pg::class::PgClass;
use crate::pg::locks::Wait;
use crate::pg::table_message::TableMessage;
use crate::pg::{compat, inheritance, privileges};
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

const JOB: Job = Job { locking: Locking::Wait, store_wait: Wait::AsUsual, commits: false, strict: false };

/// Builds the synopsis of a table, or those of all the user's tables.
pub fn analyze(table: Option<Oid>) {
    let Some(relid) = table else { return build::run(JOB, &eligibility::all_tables()) };
    let tables = own_tables(relid);
    if PgClass::of(relid).is_some_and(|class| is_excluded(&class)) {
        let (message, hint) = (c"table \"%s\" is kept out of samples", c"Remove its security label for \"cardinal\".");
        TableMessage { code: ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, detail: "", hint }.fail(relid);
    }
    build::run(Job { strict: true, ..JOB }, &tables);
}

/// Deletes the synopsis of a table, or those of all the user's tables.
pub fn purge(table: Option<Oid>) {
    for relid in table.map_or_else(store::tables, own_tables) {
        if may_change(relid) && JOB.locking.lock(relid) && may_change(relid) {
            Store::write(Wait::AsUsual, |store| store.delete(relid, part::ALL));
            store::announce(relid);
        }
    }
}

/// A table that the caller names, or its partitions. It is an error if the caller may not analyze it.
fn own_tables(relid: Oid) -> Vec<Oid> {
    let refuse = |code, message, hint| -> ! { TableMessage { code, message, detail: "", hint }.fail(relid) };
    let Some(class) = PgClass::of(relid) else {
        refuse(ERRCODE_UNDEFINED_TABLE, c"relation with OID %s does not exist", c"");
    };
    let is_partitioned = class.is_partitioned();
    if !is_partitioned && !can_be_sampled(&class) {
        let hint = c"Pass a table, a materialized view or a foreign table that is not a system catalog.";
        refuse(ERRCODE_WRONG_OBJECT_TYPE, c"relation \"%s\" cannot have a synopsis", hint);
    }
    if !compat::may_analyze(relid) {
        let hint = c"Only a role that may run ANALYZE on a table may change its synopsis.";
        refuse(ERRCODE_INSUFFICIENT_PRIVILEGE, c"must be owner of table %s", hint);
    }
    if is_partitioned { inheritance::with_descendants(relid) } else { vec![relid] }
}

pub struct ListedSynopsis {
    pub relid: Oid,
    pub synopsis: Rc<Synopsis>,
    pub stored_bytes: usize,
}

/// The stored synopses of the tables that `user` may read. Each is loaded when it is reached.
pub fn list(user: Oid) -> impl Iterator<Item = ListedSynopsis> {
    store::tables().into_iter().filter_map(move |relid| {
        if PgClass::of(relid).is_none() || !privileges::may_read_table(relid, user) {
            return None;
        }
        let synopsis = lookup(relid)?;
        let mut stored_bytes = 0;
        Store::read(Wait::AsUsual, |store| store.scan(Some(relid), part::ALL, |row| stored_bytes += row.bytes()));
        Some(ListedSynopsis { relid, synopsis, stored_bytes })
    })
}
