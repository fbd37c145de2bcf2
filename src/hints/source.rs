//! Finds a statement's hints: in the table `cardinal.hints` by its query id, or else in its own text.

use super::Hinted;
use crate::pg::encoding::from_server;
use crate::pg::nodes::Ptr;
use crate::pg::own_table::OwnTable;
use cardinal_core::hints::Hints;
use pgrx::pg_sys::{self, Query};
use rustc_hash::FxHashMap;
use std::ffi::CStr;

thread_local! {
    /// By query id: each application name, or none for any, with its hints.
    static TABLE: OwnTable<FxHashMap<u64, Vec<(String, String)>>> = const { OwnTable::new(c"hints", &[pg_sys::INT8OID, pg_sys::TEXTOID, pg_sys::TEXTOID]) };
}

fn from_table(query: Ptr<Query>) -> Option<Hints> {
    #[allow(clippy::unnecessary_cast)] // The field is signed from version 18 on.
    let id = Some(query.queryId as u64).filter(|&id| id != 0)?;
    let table = TABLE.with(|table| {
        table.get(|all, row| all.entry(row.int8(0) as u64).or_default().push((row.text(1), row.text(2))))
    });
    let rows = table.get(&id)?;
    // SAFETY: a string setting is a C string.
    let application = from_server(unsafe { CStr::from_ptr(pg_sys::application_name) }.to_bytes());
    let row = rows.iter().find(|row| row.0 == application).or_else(|| rows.iter().find(|row| row.0.is_empty()))?;
    Some(Hints::parse(&row.1))
}

fn first_comment(text: &str) -> Hints {
    // SAFETY: a setting, read on the server's only thread.
    Hints::in_statement(text, unsafe { pg_sys::standard_conforming_strings })
}

/// Whether the text stops outside all comments and strings, so that a hint put after it would be found.
fn stops_between_tokens(text: &[u8]) -> bool {
    pgrx::check_for_interrupts!();
    !first_comment(&(from_server(text).replace("/*+", "/* ") + "/*+ SeqScan(t) */")).is_empty()
}

/// The statement's own part of a text that may hold several, with the comments before it.
fn own_text(query: Ptr<Query>, all: &[u8]) -> &[u8] {
    let start = (query.stmt_location.max(0) as usize).min(all.len());
    let end = if query.stmt_len > 0 { (start + query.stmt_len as usize).min(all.len()) } else { all.len() };
    // From version 18 on a statement starts after those comments, and a semicolon in one of them ends nothing.
    let ends_statement = |&at: &usize| all[at - 1] == b';' && (at == start || stops_between_tokens(&all[..at]));
    &all[(1..=start).rev().find(ends_statement).unwrap_or(0)..end]
}

fn has_hint_mark(text: &CStr) -> bool {
    // SAFETY: both are C strings.
    unsafe { !libc::strstr(text.as_ptr(), c"/*+".as_ptr()).is_null() }
}

fn from_comment(query: Ptr<Query>, text: &CStr) -> Option<Hints> {
    // A restricted operation plans as an object's owner, with the text of whoever asked for it.
    // SAFETY: it reads the process's state.
    if !has_hint_mark(text) || unsafe { pg_sys::InSecurityRestrictedOperation() } {
        return None;
    }
    Some(first_comment(&from_server(own_text(query, text.to_bytes()))))
}

/// The statement's hints. They are empty if only pg_hint_plan can tell what they are.
pub fn of_statement(query: Ptr<Query>, text: Option<&CStr>) -> Option<Hinted> {
    let own = from_table(query).or_else(|| from_comment(query, text?)).filter(|hints| !hints.is_empty());
    // It has a table of its own, and reads comments where we do not, such as in another statement of the same string.
    let may_find_others =
        || is_left_to_pg_hint_plan() && (text.is_some_and(has_hint_mark) || is_on(c"pg_hint_plan.enable_hint_table"));
    own.map(Hinted::new).or_else(|| may_find_others().then(Hinted::default))
}

/// Whether pg_hint_plan is loaded and switched on, so that hints are its business.
pub fn is_left_to_pg_hint_plan() -> bool {
    // Every statement asks, and the search for a setting by its name is dear beside a key look-up.
    !crate::pg::planner_hooks::is_only_planner() && is_on(c"pg_hint_plan.enable_hint")
}

/// Whether a loaded library has defined the setting, and it is on.
fn is_on(setting: &CStr) -> bool {
    // SAFETY: both take a C string and allow the setting to be missing; the value is null or a C string.
    unsafe {
        let value = pg_sys::GetConfigOption(setting.as_ptr(), true, false);
        !value.is_null()
            && pg_sys::GetConfigOptionFlags(setting.as_ptr(), true) & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 == 0
            && CStr::from_ptr(value) == c"on"
    }
}
