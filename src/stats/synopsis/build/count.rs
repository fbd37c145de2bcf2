//! The first pass: counts a table's keys, and stores their profiles.

use crate::pg::locks::Wait;
use crate::stats::synopsis::scan::{Scan, ScanOptions};
use crate::stats::synopsis::store::{Store, part};
use crate::stats::synopsis::table::{Table, TableKey};
use crate::stats::synopsis::{catalog, settings};
use cardinal_core::synopsis::{Counter, Outline, Profile};
use pgrx::pg_sys;

/// A key lists about as many values as a sample has rows, so that the rows that join at all can be preferred.
const LISTED_PER_KEY: usize = 1 << 15;

/// Keeps a table's profiles under a megabyte, even if its keys are many and hashed.
const LISTED_PER_TABLE: usize = 3 * LISTED_PER_KEY;

pub fn store(table: &Table, options: ScanOptions) -> Option<()> {
    let keys = table.keys();
    let (rows, profiles) = if keys.is_empty() { Default::default() } else { count(table, &keys, options)? };
    let (relid, root, build) = (table.relid(), table.class.root().0, super::build_number());
    let mut keys: Vec<_> = keys.into_iter().map(|key| key.outline).collect();
    keys.iter_mut().zip(&profiles).for_each(|(key, profile)| key.distinct = profile.distinct);
    let (schema, name) = (root.relnamespace.to_u32(), catalog::text(&root.relname));
    Store::write(Wait::Never, |store| {
        store.delete(relid, part::PROFILES);
        for (index, (key, profile)) in keys.iter().zip(&profiles).enumerate() {
            store.insert(relid, part::profile(index), key.tag(), profile);
        }
        if !keys.is_empty() {
            store.insert(relid, part::OUTLINE, build, &Outline { table: relid.to_u32(), schema, name, rows, keys });
        }
        // SAFETY: a transaction is open.
        unsafe { pg_sys::CommandCounterIncrement() }
    })
}

pub fn last_column<'a>(keys: impl IntoIterator<Item = &'a TableKey>) -> i16 {
    keys.into_iter().flat_map(|key| &key.outline.columns).copied().max().unwrap_or(0)
}

/// The table's rows, and the profiles of these keys.
pub fn count(table: &Table, keys: &[TableKey], options: ScanOptions) -> Option<(f64, Vec<Profile>)> {
    let counted = keys.iter().filter(|key| !key.outline.unique).count().max(1);
    let (memory, listed) = (settings::build_memory() / counted, LISTED_PER_KEY.min(LISTED_PER_TABLE / counted));
    let mut counters: Vec<_> = keys.iter().map(|key| Counter::new(key.outline.unique, memory)).collect();
    let pass = |scan: &Scan| {
        let mut rows = 0.0;
        scan.each(last_column(keys), |row| {
            rows += 1.0;
            for (key, counter) in keys.iter().zip(&mut counters) {
                if let Some(value) = key.value(row) {
                    counter.add(value, row.id.page);
                }
            }
        });
        (rows * scan.scale, counters.into_iter().map(|counter| counter.finish(listed, scan.scale)).collect())
    };
    // SAFETY: the step has made an MVCC snapshot active.
    unsafe { Scan::with(table, pg_sys::GetActiveSnapshot(), options, pass) }
}
