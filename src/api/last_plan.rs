//! `cardinal.last_plan`.

use crate::trace::record;
use pgrx::prelude::*;

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn last_plan() -> TableIterator<
    'static,
    (name!(planned, bool), name!(reason, Option<String>), name!(tables, i32), name!(join_search, Option<&'static str>)),
> {
    let last = record::last();
    TableIterator::once((
        last.declined.is_none(),
        last.declined.map(|reason| reason.to_string()),
        last.tables as i32,
        last.join_search,
    ))
}

#[pg_extern]
fn last_rewrites() -> Vec<&'static str> {
    record::last().rules.names()
}
