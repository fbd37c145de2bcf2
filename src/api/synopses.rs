//! `cardinal.analyze`, `cardinal.purge` and the rows of `cardinal.synopses`.

use crate::pg::locks::Wait;
use crate::stats::synopsis::build::{self, Job, Locking};
use crate::stats::synopsis::catalog::{Attribute, Class};
use crate::stats::synopsis::report::Report;
use crate::stats::synopsis::store::{self, Store, part};
use crate::stats::synopsis::{compat, lookup};
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};
use pgrx::{Internal, prelude::*};
use std::ffi::CStr;

const JOB: Job = Job { locking: Locking::Wait, store_wait: Wait::AsUsual, commits: false, strict: false };

#[pg_extern]
fn analyze(table: Option<Oid>) {
    prevent_on_standby(c"cardinal.analyze()");
    let Some(relid) = table else { return build::run(JOB, &build::all_tables()) };
    let tables = own_tables(relid);
    if Class::of(relid).is_some_and(|class| class.is_excluded()) {
        let (message, hint) = (c"table \"%s\" is kept out of samples", c"Remove its security label for \"cardinal\".");
        Report { code: ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, detail: "", hint }.fail(relid);
    }
    build::run(Job { strict: true, ..JOB }, &tables);
}

#[pg_extern]
fn purge(table: Option<Oid>) {
    prevent_on_standby(c"cardinal.purge()");
    for relid in table.map_or_else(store::tables, own_tables) {
        let allowed = || Class::of(relid).is_some() && compat::may_analyze(relid);
        if allowed() && JOB.locking.lock(relid) && allowed() {
            Store::write(Wait::AsUsual, |store| store.delete(relid, part::ALL));
            store::announce(relid);
        }
    }
}

fn prevent_on_standby(function: &CStr) {
    // SAFETY: the name is a C string.
    unsafe { pg_sys::PreventCommandDuringRecovery(function.as_ptr()) }
}

/// A table that the caller names, or its partitions. It is an error if the caller may not analyze it.
fn own_tables(relid: Oid) -> Vec<Oid> {
    let refuse = |code, message, hint| -> ! { Report { code, message, detail: "", hint }.fail(relid) };
    let Some(class) = Class::of(relid) else {
        refuse(ERRCODE_UNDEFINED_TABLE, c"relation with OID %s does not exist", c"");
    };
    let is_partitioned = class.is(pg_sys::RELKIND_PARTITIONED_TABLE);
    if !is_partitioned && !class.can_be_sampled() {
        let hint = c"Pass a table, a materialized view or a foreign table that is not a system catalog.";
        refuse(ERRCODE_WRONG_OBJECT_TYPE, c"relation \"%s\" cannot have a synopsis", hint);
    }
    if !compat::may_analyze(relid) {
        let hint = c"Only a role that may run ANALYZE on a table may change its synopsis.";
        refuse(ERRCODE_INSUFFICIENT_PRIVILEGE, c"must be owner of table %s", hint);
    }
    if is_partitioned { compat::with_descendants(relid) } else { vec![relid] }
}

/// The key's column names, as in SQL. It stays a datum, because the database's encoding need not be UTF-8.
fn key_text(relid: Oid, columns: &[i16]) -> Option<pg_sys::Datum> {
    let quoted = columns.iter().map(|&attnum| {
        let name = Attribute::of(relid, attnum)?.name;
        // SAFETY: a name is a C string, and so is its quoted form, which is copied while the name lives.
        Some(unsafe { CStr::from_ptr(pg_sys::quote_identifier(name.data.as_ptr())) }.to_bytes().to_vec())
    });
    let text = quoted.collect::<Option<Vec<_>>>()?.join(&b", "[..]);
    Some(pgrx::rust_byte_slice_to_bytea(&text).into_pg().into())
}

/// The SQL declaration gives the columns their types, `regclass`, `timestamptz` and `text[]` among them.
#[pg_extern]
#[allow(clippy::type_complexity)]
fn list_synopses() -> TableIterator<
    'static,
    (
        name!(relation, Oid),
        name!(built_at, i64),
        name!(rows, i64),
        name!(sample_rows, i32),
        name!(keys, Internal),
        name!(bytes, i64),
    ),
> {
    // SAFETY: this only reads the session's state.
    let user = unsafe { pg_sys::GetUserId() };
    TableIterator::new(store::tables().into_iter().filter_map(move |relid| {
        Class::of(relid).filter(|class| class.is_readable_by(user))?;
        let (synopsis, mut bytes) = (lookup(relid)?, 0);
        Store::read(Wait::AsUsual, |store| store.scan(Some(relid), part::ALL, |row| bytes += row.bytes() as i64));
        let mut keys: Vec<_> = synopsis.keys().iter().filter_map(|key| key_text(relid, &key.columns)).collect();
        let (count, alignment) = (keys.len() as i32, pg_sys::TYPALIGN_INT as _);
        // SAFETY: the elements are text datums, described as that type is.
        let keys = unsafe { pg_sys::construct_array(keys.as_mut_ptr(), count, pg_sys::TEXTOID, -1, false, alignment) };
        let header = &synopsis.header;
        Some((
            relid,
            header.built_at,
            header.rows as i64,
            header.sample_rows as i32,
            Some(pg_sys::Datum::from(keys)).into(),
            bytes,
        ))
    }))
}
