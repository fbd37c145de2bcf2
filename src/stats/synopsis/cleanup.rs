//! Deletes what DDL has made wrong: the parts of dropped, emptied, rewritten or excluded tables and columns.
//!
//! Estimates do not depend on this, since a part is checked against the catalog when it loads. Privacy does.
//! DDL does not queue for a locked store: the background worker deletes what is then left behind.

use super::build::Locking;
use super::catalog::{Attribute, Class, LABEL_PROVIDER};
use super::compat;
use super::store::{self, Store, part};
use crate::pg::locks::Wait;
use cardinal_core::synopsis::Header;
use pgrx::pg_sys::{self, ObjectAccessType, Oid};
use pgrx::{PgLogLevel, PgSqlErrorCode::*, pg_guard, pg_sys::panic::ErrorReport};
use rustc_hash::FxHashSet;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// `pg_inherits`, which the server says has changed when a partition is attached.
const INHERITS_CATALOG: Oid = Oid::from_u32(2611);

static PREVIOUS: OnceLock<pg_sys::object_access_hook_type> = OnceLock::new();

thread_local! {
    /// Tables that the running command has altered. Its changes are not all visible until it ends.
    static ALTERED: RefCell<FxHashSet<Oid>> = RefCell::default();
    /// Whether it has labelled a table or attached a partition, and so may have excluded one.
    static MAY_HAVE_EXCLUDED: Cell<bool> = const { Cell::new(false) };
}

pub fn install() {
    // SAFETY: hooks are set while the library loads, in the process's one thread.
    unsafe {
        PREVIOUS.get_or_init(|| pg_sys::object_access_hook);
        pg_sys::object_access_hook = Some(on_access);
    }
}

/// Makes us a label provider once a command names us. Until then, a `SECURITY LABEL` without `FOR` keeps its meaning:
/// the server allows that only while there is exactly one provider.
pub fn before_labelling(command: &pg_sys::SecLabelStmt) {
    static IS_PROVIDER: AtomicBool = AtomicBool::new(false);
    // SAFETY: the field is null or a C string. The server copies our name, and the function lives as long as the process.
    unsafe {
        let names_us = !command.provider.is_null() && CStr::from_ptr(command.provider) == LABEL_PROVIDER;
        if names_us && !IS_PROVIDER.swap(true, Ordering::Relaxed) {
            pg_sys::register_label_provider(LABEL_PROVIDER.as_ptr(), Some(on_label));
        }
    }
}

unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    class: Oid,
    id: Oid,
    part: c_int,
    more: *mut c_void,
) {
    // SAFETY: the arguments are the server's. Errors jump over this frame, which holds nothing with a destructor.
    unsafe {
        if let Some(Some(previous)) = PREVIOUS.get() {
            previous(access, class, id, part, more);
        }
        if class == INHERITS_CATALOG {
            MAY_HAVE_EXCLUDED.set(true);
        }
        if class == pg_sys::RelationRelationId || class == INHERITS_CATALOG {
            on_relation(access, id, part);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn on_relation(access: ObjectAccessType::Type, relid: Oid, attnum: c_int) {
    match (access, attnum) {
        (ObjectAccessType::OAT_DROP, 0) if store::installed() && Class::of(relid).is_some_and(|it| it.has_rows()) => {
            Store::write(Wait::Briefly, |store| store.delete(relid, part::ALL));
        }
        (ObjectAccessType::OAT_POST_ALTER | ObjectAccessType::OAT_TRUNCATE, _) | (ObjectAccessType::OAT_DROP, 1..) => {
            note(relid)
        }
        _ => {}
    }
}

/// Has a table looked at when the running command ends.
fn note(relid: Oid) {
    ALTERED.with_borrow_mut(|altered| altered.insert(relid));
}

#[pg_guard]
unsafe extern "C-unwind" fn on_label(object: *const pg_sys::ObjectAddress, label: *const c_char) {
    // SAFETY: the server passes an address, and a C string or null.
    let (object, label) = unsafe { (*object, label.as_ref().map(|label| CStr::from_ptr(label))) };
    let is_table = object.classId == pg_sys::RelationRelationId
        && object.objectSubId == 0
        && Class::of(object.objectId).is_some_and(|it| it.has_rows() || it.is(pg_sys::RELKIND_PARTITIONED_TABLE));
    let refuse = |code, message: &'static str, hint: &'static str| {
        ErrorReport::new(code, message, "on_label").set_hint(hint).report(PgLogLevel::ERROR);
    };
    if !is_table {
        let hint = "To keep a column out of samples, use ALTER TABLE ... SET STATISTICS 0.";
        refuse(ERRCODE_WRONG_OBJECT_TYPE, "only a table can have a security label for \"cardinal\"", hint);
    }
    if label.is_some_and(|label| label != c"exclude") {
        refuse(ERRCODE_INVALID_NAME, "invalid security label for \"cardinal\"", "Use 'exclude' or NULL.");
    }
    MAY_HAVE_EXCLUDED.set(true);
    note(object.objectId);
}

pub fn is_due() -> bool {
    ALTERED.with_borrow(|altered| !altered.is_empty())
}

/// Tidies the tables that were noted. Returns those that lost their synopsis to a rewrite.
pub fn run() -> Vec<Oid> {
    let (mut noted, may_have_excluded) = (Vec::from_iter(ALTERED.take()), MAY_HAVE_EXCLUDED.take());
    if !store::installed() {
        return Vec::new();
    }
    // SAFETY: a transaction is open.
    unsafe { pg_sys::CommandCounterIncrement() };
    noted.sort_unstable_by_key(|relid| relid.to_u32());

    let excluded = |class: &Class| class.is(pg_sys::RELKIND_PARTITIONED_TABLE) && class.is_excluded();
    let below = noted.iter().filter_map(|&relid| Class::of(relid).filter(excluded));
    let below: Vec<_> = below.flat_map(|class| compat::with_descendants(class.0.oid)).collect();
    // An exclusion is not checked when a part loads, so it must take effect now, whatever there is to wait for.
    let is_newly_excluded = |relid| may_have_excluded && Class::of(relid).is_some_and(|class| class.is_excluded());
    let wait = |relid| if is_newly_excluded(relid) { Wait::AsUsual } else { Wait::Briefly };
    noted.into_iter().chain(below).filter(|&relid| tidy(relid, wait(relid)) == Some(Tidied::Rewritten)).collect()
}

#[derive(PartialEq)]
pub enum Tidied {
    Rewritten,
    Whole,
    Columns,
}

/// Deletes those of a table's parts that no longer fit it. `None` if there are none, or if the table is locked.
pub fn tidy(relid: Oid, wait: Wait) -> Option<Tidied> {
    let (_, doomed) = wrong_parts(relid, wait)?;
    // The table may be someone else's to alter by now, if the command that noted it failed.
    let locking = if wait == Wait::AsUsual { Locking::Wait } else { Locking::Skip };
    if doomed.is_empty() || !locking.lock(relid) {
        return None;
    }
    let (tidied, doomed) = wrong_parts(relid, wait)?;
    Store::write(wait, |store| doomed.into_iter().for_each(|parts| store.delete(relid, parts)))?;
    store::announce(relid);
    Some(tidied)
}

fn wrong_parts(relid: Oid, wait: Wait) -> Option<(Tidied, Vec<std::ops::RangeInclusive<i32>>)> {
    let class = Class::of(relid).filter(Class::has_rows)?;
    let (header, stored) = Store::read(wait, |store| {
        let mut stored = Vec::new();
        store.scan(Some(relid), part::ALL, |row| stored.push(row.part));
        (store.get::<Header>(relid, part::HEADER), stored)
    })?;
    let header = header.and_then(Result::ok).map(|(header, _)| header);
    if stored.is_empty() {
        return None;
    }
    let Some(header) = header.filter(|_| !class.is_excluded()) else { return Some((Tidied::Whole, vec![part::ALL])) };
    if header.identity != class.identity() {
        return Some((Tidied::Rewritten, vec![part::ALL]));
    }
    // A table made in this transaction is truncated in place, and so is an unlogged one after a crash.
    if header.sample_rows > 0 && class.pages_now() == Some(0) {
        return Some((Tidied::Whole, vec![part::ALL]));
    }
    let gone = header.columns.iter().filter(|column| Attribute::matching(relid, column).is_none());
    let gone: Vec<i16> = gone.map(|column| column.attnum).collect();
    let keys = header.keys.iter().enumerate().filter(|(_, key)| key.columns.iter().any(|it| gone.contains(it)));
    let keys = keys.map(|(index, _)| part::key(index)).filter(|key| stored.contains(key));
    let columns = gone.iter().flat_map(|&it| [part::column(it), part::histogram(it)]).filter(|it| stored.contains(it));
    let mut doomed: Vec<_> = keys.map(|key| key..=key).collect();
    doomed.extend((!doomed.is_empty()).then_some(part::PROFILES));
    doomed.extend(columns.map(|column| column..=column));
    Some((Tidied::Columns, doomed))
}
