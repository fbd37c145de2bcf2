//! The first pass: counts a table's keys, and stores their profiles.

use crate::pg::locks::Wait;
use crate::pg::transaction::{self, MvccSnapshot};
use crate::pg::{catalog_rows, server_settings};
use crate::stats::synopsis::eligibility::Label;
use crate::stats::synopsis::scan::{ScanOptions, TableScan};
use crate::stats::synopsis::store::{Store, part};
use crate::stats::synopsis::table::{OpenTable, TableKey};
use cardinal_core::synopsis::{Counter, Outline, Profile};

/// A key lists about as many values as a sample has rows, so that the rows that join at all can be preferred.
const LISTED_PER_KEY: usize = 1 << 15;

/// Keeps a table's profiles under a megabyte, even if its keys are many and hashed.
const LISTED_PER_TABLE: usize = 3 * LISTED_PER_KEY;

pub fn store(table: &OpenTable, options: ScanOptions) -> Option<()> {
    let keys = table.keys();
    let (rows, profiles) = if keys.is_empty() { Default::default() } else { count(table, &keys, options)? };
    let is_labelled = Label::of(&table.class).is_some();
    let allowed = |profile: Profile| if is_labelled { profile.without_rare_values() } else { profile };
    let profiles: Vec<Profile> = profiles.into_iter().map(allowed).collect();
    let relid = table.relid();
    let root = table.class.root();
    let build = super::build_number();
    let mut keys: Vec<_> = keys.into_iter().map(|key| key.outline).collect();
    for (key, profile) in keys.iter_mut().zip(&profiles) {
        key.distinct = profile.distinct;
    }
    let (schema, name) = (root.relnamespace.to_u32(), catalog_rows::text(&root.relname));
    Store::write(Wait::Never, |store| {
        store.delete(relid, part::PROFILES);
        for (index, (key, profile)) in keys.iter().zip(&profiles).enumerate() {
            store.insert(relid, part::profile(index), key.tag(), profile);
        }
        if !keys.is_empty() {
            store.insert(relid, part::OUTLINE, build, &Outline { table: relid.to_u32(), schema, name, rows, keys });
        }
        transaction::make_changes_visible();
    })
}

pub fn last_column<'a>(keys: impl IntoIterator<Item = &'a TableKey>) -> i16 {
    keys.into_iter().flat_map(|key| &key.outline.columns).copied().max().unwrap_or(0)
}

/// The table's rows, and the profiles of these keys.
pub fn count(table: &OpenTable, keys: &[TableKey], options: ScanOptions) -> Option<(f64, Vec<Profile>)> {
    let counted = keys.iter().filter(|key| !key.outline.unique).count().max(1);
    let memory = server_settings::maintenance_work_mem_bytes() / counted;
    let listed = LISTED_PER_KEY.min(LISTED_PER_TABLE / counted);
    let mut counters: Vec<_> = keys.iter().map(|key| Counter::new(key.outline.unique, memory)).collect();
    let pass = |scan: &TableScan| {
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
    MvccSnapshot::with_active(|snapshot| TableScan::with(table, snapshot, options, pass))
}
