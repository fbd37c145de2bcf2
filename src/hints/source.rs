//! Finds a statement's hints: in the table `cardinal.hints` by its query id, or else in its own text.

use super::Hinted;
use crate::pg::encoding::from_server;
use crate::pg::named_settings::is_on;
use crate::pg::own_table::{OwnRow, OwnTable};
use crate::pg::query::Query;
use crate::pg::{compat, lookup, planner_hooks, server_settings, text_search};
use cardinal_core::hints::Hints;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::ffi::CStr;

struct StoredHints {
    /// Empty for any application.
    application: String,
    text: String,
}

type ByQueryId = FxHashMap<u64, Vec<StoredHints>>;

thread_local! {
    static TABLE: OwnTable<ByQueryId> =
        const { OwnTable::new(c"hints", &[pg_sys::INT8OID, pg_sys::TEXTOID, pg_sys::TEXTOID]) };
}

fn add_row(all: &mut ByQueryId, row: &OwnRow) {
    all.entry(row.int8(0) as u64).or_default().push(StoredHints { application: row.text(1), text: row.text(2) });
}

fn from_table(query: Query) -> Option<Hints> {
    let id = compat::query_id(query);
    if id == 0 {
        return None;
    }
    let table = TABLE.with(|table| table.get(add_row));
    let rows = table.get(&id)?;
    let stored_for = |application: &str| rows.iter().find(|row| row.application == application);
    let row = stored_for(&server_settings::application_name()).or_else(|| stored_for(""))?;
    Some(Hints::parse(&row.text))
}

fn first_comment(text: &str) -> Hints {
    Hints::in_statement(text, server_settings::standard_conforming_strings())
}

/// Whether the text stops outside all comments and strings, so that a hint put after it would be found.
fn stops_between_tokens(text: &[u8]) -> bool {
    pgrx::check_for_interrupts!();
    !first_comment(&(from_server(text).replace("/*+", "/* ") + "/*+ SeqScan(t) */")).is_empty()
}

/// The statement's own part of a text that may hold several, with the comments before it.
fn own_text(query: Query, all: &[u8]) -> &[u8] {
    let start = (query.stmt_location.max(0) as usize).min(all.len());
    let end = if query.stmt_len > 0 { (start + query.stmt_len as usize).min(all.len()) } else { all.len() };
    // From version 18 on a statement starts after those comments, and a semicolon in one of them ends nothing.
    let ends_statement = |&at: &usize| all[at - 1] == b';' && (at == start || stops_between_tokens(&all[..at]));
    &all[(1..=start).rev().find(ends_statement).unwrap_or(0)..end]
}

fn has_hint_mark(text: &CStr) -> bool {
    text_search::contains(text, c"/*+")
}

fn from_comment(query: Query, text: &CStr) -> Option<Hints> {
    // A restricted operation plans as an object's owner, with the text of whoever asked for it.
    if !has_hint_mark(text) || lookup::is_restricted_operation() {
        return None;
    }
    Some(first_comment(&from_server(own_text(query, text.to_bytes()))))
}

/// The statement's hints. They are empty if only pg_hint_plan can tell what they are.
#[inline]
pub fn of_statement(query: Query, text: Option<&CStr>) -> Option<Hinted> {
    let own = from_table(query).or_else(|| from_comment(query, text?));
    if let Some(hints) = own.filter(|hints| !hints.is_empty()) {
        return Some(Hinted::new(hints));
    }
    // It has a table of its own, and reads comments where we do not, such as in another statement of the same string.
    let may_find_others =
        is_left_to_pg_hint_plan() && (text.is_some_and(has_hint_mark) || is_on(c"pg_hint_plan.enable_hint_table"));
    may_find_others.then(Hinted::default)
}

/// Whether pg_hint_plan is loaded and switched on, so that hints are its business.
pub fn is_left_to_pg_hint_plan() -> bool {
    // Every statement asks, and the search for a setting by its name is expensive beside a key look-up.
    !planner_hooks::is_only_planner() && is_on(c"pg_hint_plan.enable_hint")
}
