//! `cardinal.analyze`, `cardinal.purge` and the rows of `cardinal.synopses` and `cardinal.shared_cache`.

use crate::pg::attribute::Attribute;
use crate::pg::transaction::prevent_on_standby;
use crate::pg::{lookup, shared_cache};
use crate::stats::synopsis::requests::{self, ListedSynopsis};
use pgrx::pg_sys::{self, Oid};
use pgrx::{Internal, prelude::*};

#[pg_extern]
fn analyze(table: Option<Oid>) {
    prevent_on_standby(c"cardinal.analyze()");
    requests::analyze(table);
}

#[pg_extern]
fn purge(table: Option<Oid>) {
    prevent_on_standby(c"cardinal.purge()");
    requests::purge(table);
}

/// The key's column names, as in SQL. It stays a datum, because the database's encoding need not be UTF-8.
fn key_text(relid: Oid, columns: &[i16]) -> Option<pg_sys::Datum> {
    let quoted = columns.iter().map(|&attnum| Some(Attribute::of(relid, attnum)?.quoted_name()));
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
    TableIterator::new(requests::list(lookup::current_user()).map(
        |ListedSynopsis { relid, synopsis, stored_bytes }| {
            let mut keys: Vec<_> = synopsis.keys().iter().filter_map(|key| key_text(relid, &key.columns)).collect();
            let count = keys.len() as i32;
            let alignment = pg_sys::TYPALIGN_INT as _;
            // SAFETY: the elements are text datums, described as that type is.
            let keys =
                unsafe { pg_sys::construct_array(keys.as_mut_ptr(), count, pg_sys::TEXTOID, -1, false, alignment) };
            let header = &synopsis.header;
            (
                relid,
                header.built_at,
                header.rows as i64,
                header.sample_rows as i32,
                Some(pg_sys::Datum::from(keys)).into(),
                stored_bytes as i64,
            )
        },
    ))
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn shared_cache_use() -> TableIterator<
    'static,
    (
        name!(size_bytes, i64),
        name!(used_bytes, i64),
        name!(pinned_bytes, i64),
        name!(entries, i64),
        name!(hits, i64),
        name!(additions, i64),
        name!(evictions, i64),
        name!(overflows, i64),
    ),
> {
    let figures = shared_cache::current_use();
    TableIterator::once((
        figures.size_bytes as i64,
        figures.used_bytes as i64,
        figures.pinned_bytes as i64,
        figures.entries as i64,
        figures.hits as i64,
        figures.additions as i64,
        figures.evictions as i64,
        figures.overflows as i64,
    ))
}
