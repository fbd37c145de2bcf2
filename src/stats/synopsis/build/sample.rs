//! The second pass: draws a table's sample, and stores its synopsis.

use super::count::last_column;
use super::neighbourhood::Neighbourhood;
use super::tallies::Tallies;
use crate::pg::locks::Wait;
use crate::stats::synopsis::catalog::Attribute;
use crate::stats::synopsis::scan::{Row, RowId, Scan, ScanOptions};
use crate::stats::synopsis::store::{self, Store, part};
use crate::stats::synopsis::table::{Table, TableKey};
use crate::stats::synopsis::{settings, values};
use cardinal_core::synopsis::{ColumnBuilder, Header, KeyBuilder, KeyInfo, KeyValue, Sampler, Weights, mix};
use pgrx::pg_sys;

/// A table with more columns gets fewer rows in proportion, which bounds its synopsis.
const FULL_SAMPLE_COLUMNS: usize = 48;

/// The most that a sampled row costs while one column or key is being built, besides its blob.
const BUILDER_BYTES_PER_ROW: usize = 64;

/// A row takes at least a header and a line pointer.
const MAX_ROWS_PER_PAGE: usize = pg_sys::BLCKSZ as usize / 28;

pub fn store(table: &Table, options: ScanOptions, neighbourhood: &mut Neighbourhood, asked: usize) -> Option<()> {
    let width = table.attributes.len().max(FULL_SAMPLE_COLUMNS);
    let limit = (asked * FULL_SAMPLE_COLUMNS / width).max(settings::MIN_SAMPLE_ROWS as usize);
    let keys = table.keys();
    let (expected_rows, counted) = neighbourhood.of(table, &keys, options)?;
    let mut builders: Vec<_> = counted.iter().map(|(profile, shares)| KeyBuilder::new(profile, shares)).collect();

    let (relid, build) = (table.relid(), super::build_number());

    let pass = |scan: &Scan| {
        // A table that is kept whole comes out evenly shuffled.
        let weighted = expected_rows > limit as f64 * scan.scale;
        // Tables must not draw the same numbers, or their samples would agree on which rows to leave out.
        let seed = table.class.0.relname.data.iter().fold(0, |seed, &byte| mix(seed ^ byte as u64));
        let (mut sampler, mut rows) = (Sampler::new(limit, seed), 0.0);
        // Without keys there was no first pass to tell whether the table will be kept whole.
        let may_be_sampled = weighted || (keys.is_empty() && scan.pages_read() as usize * MAX_ROWS_PER_PAGE > limit);
        let mut tallies = may_be_sampled.then(|| Tallies::new(table)).flatten();
        scan.each(last_column(&keys).max(tallies.as_ref().map_or(0, Tallies::last_column)), |row| {
            tallies.iter_mut().for_each(|tallies| tallies.add(row));
            let mut by_keys = 0.0;
            for (key, builder) in keys.iter().zip(&mut builders) {
                by_keys += key.value(row).map_or(0.0, |value| builder.add(value));
            }
            sampler.offer(row.id, if weighted { 1.0 + by_keys * expected_rows } else { 1.0 });
            rows += scan.scale;
        });
        let (ids, weights) = sampler.finish(scan.scale);
        let weights = if weighted { weights } else { vec![(rows / ids.len() as f64) as f32; ids.len()] };
        let infos = keys.iter().zip(&counted).map(|(key, (_, shares))| KeyInfo {
            columns: key.outline.columns.clone(),
            unique: key.outline.unique,
            sources: shares.sources,
        });
        let mut header = Header { keys: infos.collect(), ..header(table, scan, rows, ids.len(), asked) };
        Store::write(Wait::Never, |store| {
            store.delete(relid, part::SYNOPSIS);
            // They say nothing new unless the pass saw rows that the sample has not.
            let tallies = tallies.filter(|_| (rows / scan.scale).round() > ids.len() as f64);
            for (attnum, distinct, histogram) in tallies.into_iter().flat_map(|tallies| tallies.finish(scan.scale)) {
                store.insert(relid, part::histogram(attnum), build, &histogram);
                header.distinct.push((attnum, distinct));
                scan.give_way();
            }
            store.insert(relid, part::HEADER, build, &header);
            store.insert(relid, part::WEIGHTS, build, &Weights { weights });
            // As many keys as fit are read along with the first columns.
            let mut first = vec![vec![None; ids.len()]; keys.len().min(at_once(&ids))];
            let along = |place: usize, row: &Row| {
                keys.iter().zip(&mut first).for_each(|(key, values)| values[place] = key.value(row));
            };
            columns(table, scan, &ids, limit, along, |attribute, builder| {
                let column = values::finish(builder, attribute);
                store.insert(relid, part::column(attribute.info.attnum), build, &column);
            });
            let others = key_values(scan, &ids, &keys[first.len()..]);
            for (index, (values, builder)) in first.into_iter().chain(others).zip(&builders).enumerate() {
                store.insert(relid, part::key(index), build, &builder.finish(&values, scan.scale));
            }
            store::announce(relid);
        })
    };
    // SAFETY: the step has made an MVCC snapshot active.
    unsafe { Scan::with(table, pg_sys::GetActiveSnapshot(), ScanOptions { foreign_rows: limit, ..options }, pass) }?
}

/// The header of a synopsis without keys.
pub fn header(table: &Table, scan: &Scan, rows: f64, sample_rows: usize, sample_limit: usize) -> Header {
    Header {
        identity: table.class.identity(),
        built_at: super::build_number() as i64,
        rows: rows.round(),
        pages: scan.pages,
        pages_read: scan.pages_read(),
        sample_rows: sample_rows as u32,
        sample_limit: sample_limit as u32,
        columns: table.attributes.iter().map(|attribute| attribute.info).collect(),
        keys: Vec::new(),
        distinct: Vec::new(),
    }
}

/// How many columns or keys can be built from one reading of the sampled rows.
fn at_once(ids: &[RowId]) -> usize {
    (settings::build_memory() / 2 / (ids.len() * BUILDER_BYTES_PER_ROW).max(1)).max(1)
}

/// Reads the sampled rows, and hands over each column, in any order. `along` sees each row once, with its place.
pub fn columns(
    table: &Table,
    scan: &Scan,
    ids: &[RowId],
    limit: usize,
    along: impl FnMut(usize, &Row),
    mut emit: impl FnMut(&Attribute, ColumnBuilder),
) {
    let budgets = values::blob_budgets(table.relid(), &table.attributes, limit);
    let (by_page, places) = in_page_order(ids);
    let mut along = Some(along);
    let mut read = |ids: &[RowId], columns: &[(&Attribute, usize)]| {
        let mut builders: Vec<_> =
            columns.iter().map(|(it, budget)| ColumnBuilder::new(it.by_value, *budget)).collect();
        let Some((last, _)) = columns.last() else { return builders };
        let (mut along, mut places) = (along.take(), places.iter());
        let last = along.as_ref().and(table.attributes.last()).unwrap_or(last);
        scan.fetch(ids, last.info.attnum, |row| {
            along.as_mut().zip(places.next()).into_iter().for_each(|(along, &place)| along(place, row));
            for ((attribute, _), builder) in columns.iter().zip(&mut builders) {
                // SAFETY: the value is this attribute's.
                unsafe { values::push(builder, attribute, row.get(attribute.info.attnum)) }
            }
        });
        builders
    };
    for columns in table.attributes.iter().zip(budgets).collect::<Vec<_>>().chunks(at_once(ids)) {
        let mut full = Vec::new();
        for (&column, mut builder) in columns.iter().zip(read(&by_page, columns)) {
            let is_full = builder.is_full();
            full.extend(is_full.then_some(column));
            if !is_full {
                builder.move_rows(places.iter().copied());
                emit(column.0, builder);
                scan.give_way();
            }
        }
        // Where the space ran out it has to go to the first rows of the sample, not to those of the table.
        for (column, builder) in full.iter().zip(read(ids, &full)) {
            emit(column.0, builder);
            scan.give_way();
        }
    }
}

/// The rows in an order in which each page is read once, and their places in the sample.
fn in_page_order(ids: &[RowId]) -> (Vec<RowId>, Vec<usize>) {
    let mut order: Vec<_> = ids.iter().copied().zip(0usize..).collect();
    order.sort_unstable_by_key(|(id, _)| id.position());
    order.into_iter().unzip()
}

/// Reads the sampled rows as often as memory demands, and gives each key's values in turn.
fn key_values(scan: &Scan, ids: &[RowId], keys: &[TableKey]) -> impl Iterator<Item = Vec<Option<KeyValue>>> {
    keys.chunks(at_once(ids)).flat_map(move |keys| {
        let (by_page, places) = in_page_order(ids);
        let (mut sampled, mut done) = (vec![vec![None; ids.len()]; keys.len()], 0);
        scan.fetch(&by_page, last_column(keys), |row| {
            keys.iter().zip(&mut sampled).for_each(|(key, values)| values[places[done]] = key.value(row));
            done += 1;
        });
        sampled
    })
}
