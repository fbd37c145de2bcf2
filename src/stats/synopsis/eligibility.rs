//! Which tables may have a synopsis.

use super::store;
use crate::pg::class::{self, PgClass};
use crate::pg::compat;
use crate::pg::table_handle::TableHandle;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

/// Who provides the security label that keeps a table out of samples.
pub const LABEL_PROVIDER: &CStr = c"cardinal";

/// Whether this is a user's table with rows of its own that this connection can read.
pub fn can_be_sampled(table: &PgClass) -> bool {
    table.has_rows()
        && table.oid.to_u32() >= pg_sys::FirstNormalObjectId
        && Some(table.relnamespace) != store::schema()
        && !table.is_other_connections()
}

/// What a security label leaves a table, the stricter last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    OnlyModel,
    Nothing,
}

impl Label {
    pub fn parse(text: &CStr) -> Option<Label> {
        match text.to_bytes() {
            b"model" => Some(Label::OnlyModel),
            b"exclude" => Some(Label::Nothing),
            _ => None,
        }
    }

    /// The strictest on the table, or on a partitioned table above it.
    pub fn of(table: &PgClass) -> Option<Label> {
        let texts = table
            .ancestors()
            .into_iter()
            .chain([table.oid])
            .filter_map(|relid| class::security_label(relid, LABEL_PROVIDER));
        texts.map(|text| Label::parse(&text).unwrap_or(Label::Nothing)).max()
    }
}

pub fn is_excluded(table: &PgClass) -> bool {
    Label::of(table) == Some(Label::Nothing)
}

/// Whether a table exists, and the user may change its synopsis.
pub fn may_change(relid: Oid) -> bool {
    PgClass::of(relid).is_some() && compat::may_analyze(relid)
}

/// A table's row type and file. A synopsis that was built for others is not this table's.
pub fn identity(table: &PgClass) -> (u32, u32) {
    (table.reltype.to_u32(), table.relfilenode.to_u32())
}

/// The size of a table's file. `None` for a table that is foreign, locked or not to be sampled.
pub fn pages_now(relid: Oid) -> Option<u32> {
    let table = PgClass::of(relid)?;
    if !can_be_sampled(&table) || table.is_foreign() {
        return None;
    }
    TableHandle::peek(relid, TableHandle::pages)
}

/// The tables of an ANALYZE that names none. Like the server's, it leaves foreign tables alone.
pub fn all_tables() -> Vec<Oid> {
    let local = PgClass::all().into_iter().filter(|table| can_be_sampled(table) && !table.is_foreign());
    let mut tables: Vec<Oid> = local.map(|table| table.oid).collect();
    tables.sort_unstable_by_key(|relid| relid.to_u32());
    tables
}
