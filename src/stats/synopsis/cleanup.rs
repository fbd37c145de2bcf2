//! Deletes what DDL has made wrong: the parts of dropped, emptied, rewritten or excluded tables and columns.
//!
//! Estimates do not depend on this, since a part is checked against the catalog when it loads. Privacy does.
//! DDL does not queue for a locked store: the background worker deletes what is then left behind.

use super::build::Locking;
use super::eligibility::{Label, identity, is_excluded, pages_now};
use super::store::{self, Store, part};
use crate::pg::attribute::Attribute;
use crate::pg::class::PgClass;
use crate::pg::locks::Wait;
use crate::pg::{inheritance, transaction};
use cardinal_core::synopsis::Header;
use pgrx::pg_sys::{self, Oid};
use pgrx::{PgLogLevel, PgSqlErrorCode::*, pg_sys::panic::ErrorReport};
use rustc_hash::FxHashSet;
use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::ops::RangeInclusive;

thread_local! {
    /// Tables that the running command has altered. Its changes are not all visible until it ends.
    static ALTERED: RefCell<FxHashSet<Oid>> = RefCell::default();
    /// Whether it has labelled a table or attached a partition, and so may have excluded one.
    static MAY_HAVE_EXCLUDED: Cell<bool> = const { Cell::new(false) };
}

pub fn before_drop(relid: Oid) {
    if store::installed() && PgClass::of(relid).is_some_and(|class| class.has_rows()) {
        Store::write(Wait::Briefly, |store| store.delete(relid, part::ALL));
    }
}

/// Has a table looked at when the running command ends.
pub fn note(relid: Oid) {
    ALTERED.with_borrow_mut(|altered| altered.insert(relid));
}

pub fn note_possible_exclusion() {
    MAY_HAVE_EXCLUDED.set(true);
}

/// Accepts a security label of ours, or raises an error.
pub fn on_label(object: pg_sys::ObjectAddress, label: Option<&CStr>) {
    let is_table = object.classId == pg_sys::RelationRelationId
        && object.objectSubId == 0
        && PgClass::of(object.objectId).is_some_and(|it| it.has_rows() || it.is_partitioned());
    let refuse = |code, message: &'static str, hint: &'static str| {
        ErrorReport::new(code, message, "on_label").set_hint(hint).report(PgLogLevel::ERROR);
    };
    if !is_table {
        let hint = "To keep a column out of samples, use ALTER TABLE ... SET STATISTICS 0.";
        refuse(ERRCODE_WRONG_OBJECT_TYPE, "only a table can have a security label for \"cardinal\"", hint);
    }
    if label.is_some_and(|label| Label::parse(label).is_none()) {
        refuse(ERRCODE_INVALID_NAME, "invalid security label for \"cardinal\"", "Use 'exclude', 'model' or NULL.");
    }
    note_possible_exclusion();
    note(object.objectId);
}

pub fn is_due() -> bool {
    ALTERED.with_borrow(|altered| !altered.is_empty())
}

/// Tidies the tables that were noted. Returns those that lost their synopsis to a rewrite.
pub(super) fn run() -> Vec<Oid> {
    let mut noted = Vec::from_iter(ALTERED.take());
    let may_have_excluded = MAY_HAVE_EXCLUDED.take();
    if !store::installed() {
        return Vec::new();
    }
    transaction::make_changes_visible();
    noted.sort_unstable_by_key(|relid| relid.to_u32());

    let is_labelled_parent = |class: &PgClass| class.is_partitioned() && Label::of(class).is_some();
    let parents = noted.iter().filter_map(|&relid| PgClass::of(relid).filter(is_labelled_parent));
    let partitions: Vec<_> = parents.flat_map(|class| inheritance::with_descendants(class.oid)).collect();
    let mut rewritten = Vec::new();
    for relid in noted.into_iter().chain(partitions) {
        // An exclusion is not checked when a part loads, so it must take effect now, whatever there is to wait for.
        let is_newly_excluded =
            may_have_excluded && PgClass::of(relid).is_some_and(|class| Label::of(&class).is_some());
        if tidy(relid, if is_newly_excluded { Wait::AsUsual } else { Wait::Briefly }) == Some(Tidied::Rewritten) {
            rewritten.push(relid);
        }
    }
    rewritten
}

#[derive(PartialEq)]
pub(super) enum Tidied {
    Rewritten,
    Whole,
    Sample,
    Columns,
}

/// Deletes those of a table's parts that no longer fit it. `None` if there are none, or if the table is locked.
pub(super) fn tidy(relid: Oid, wait: Wait) -> Option<Tidied> {
    let (_, wrong) = wrong_parts(relid, wait)?;
    // The table may be someone else's to alter by now, if the command that noted it failed.
    let locking = if wait == Wait::AsUsual { Locking::Wait } else { Locking::Skip };
    if wrong.is_empty() || !locking.lock(relid) {
        return None;
    }
    let (tidied, wrong) = wrong_parts(relid, wait)?;
    Store::write(wait, |store| {
        for parts in wrong {
            store.delete(relid, parts);
        }
        if tidied == Tidied::Sample
            && let Some(Ok((header, build))) = store.get::<Header>(relid, part::HEADER)
        {
            store.delete(relid, part::HEADER..=part::HEADER);
            store.insert(relid, part::HEADER, build, &header.without_sample());
        }
    })?;
    store::announce(relid);
    Some(tidied)
}

fn wrong_parts(relid: Oid, wait: Wait) -> Option<(Tidied, Vec<RangeInclusive<i32>>)> {
    let class = PgClass::of(relid).filter(PgClass::has_rows)?;
    let (header, stored) = Store::read(wait, |store| {
        let mut stored = Vec::new();
        store.scan(Some(relid), part::ALL, |row| stored.push(row.part));
        (store.get::<Header>(relid, part::HEADER), stored)
    })?;
    if stored.is_empty() {
        return None;
    }
    let header = match header {
        Some(Ok((header, _))) if !is_excluded(&class) => header,
        _ => return Some((Tidied::Whole, vec![part::ALL])),
    };
    if header.identity != identity(&class) {
        return Some((Tidied::Rewritten, vec![part::ALL]));
    }
    // A table made in this transaction is truncated in place, and so is an unlogged one after a crash.
    if header.rows > 0.0 && pages_now(relid) == Some(0) {
        return Some((Tidied::Whole, vec![part::ALL]));
    }
    if header.sample_rows > 0 && Label::of(&class) == Some(Label::OnlyModel) {
        let others = parts_of_changed_columns(relid, &header, &stored).into_iter();
        let model = others.filter(|parts| parts.contains(&part::MODEL));
        return Some((Tidied::Sample, model.chain(part::SAMPLE).collect()));
    }
    Some((Tidied::Columns, parts_of_changed_columns(relid, &header, &stored)))
}

/// Those of the `stored` parts that hold values of a column that was dropped, retyped or kept out of samples.
fn parts_of_changed_columns(relid: Oid, header: &Header, stored: &[i32]) -> Vec<RangeInclusive<i32>> {
    let changed = header.columns.iter().filter(|column| Attribute::matching(relid, column).is_none());
    let changed: Vec<i16> = changed.map(|column| column.attnum).collect();
    let keys = header.keys.iter().enumerate().filter(|(_, key)| key.columns.iter().any(|it| changed.contains(it)));
    let columns = changed.iter().flat_map(|&attnum| [part::column(attnum), part::histogram(attnum)]);
    let model = (!changed.is_empty()).then_some(part::MODEL);
    let parts = keys.clone().map(|(index, _)| part::key(index)).chain(columns).chain(model);
    let mut wrong: Vec<_> = parts.filter(|part| stored.contains(part)).map(|part| part..=part).collect();
    let has_profile = keys.clone().next().is_some() && stored.iter().any(|part| part::PROFILES.contains(part));
    if has_profile {
        wrong.push(part::PROFILES);
    }
    wrong
}
