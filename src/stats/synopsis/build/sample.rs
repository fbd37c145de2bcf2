//! The second pass: draws a table's sample, and stores its synopsis.

use super::count::last_column;
use super::neighbourhood::Neighbourhood;
use super::value_counts::{ColumnSummary, ValueCounts};
use crate::pg::attribute::Attribute;
use crate::pg::locks::Wait;
use crate::pg::server_settings;
use crate::pg::transaction::MvccSnapshot;
use crate::settings::synopsis as settings;
use crate::stats::synopsis::eligibility::Label;
use crate::stats::synopsis::scan::{RowId, ScanOptions, ScannedRow, TableScan};
use crate::stats::synopsis::store::{self, Store, part};
use crate::stats::synopsis::table::{OpenTable, TableKey};
use crate::stats::synopsis::{eligibility, values};
use cardinal_core::model::ModelBuilder;
use cardinal_core::synopsis::format::Part;
use cardinal_core::synopsis::{
    ColumnBuilder, Drawn, EvenSample, Header, KeyBuilder, KeyInfo, KeyValue, Sampler, Weights, mix,
};
use pgrx::pg_sys;

/// A table with more columns gets fewer rows in proportion, which bounds its synopsis.
const FULL_SAMPLE_COLUMNS: usize = 48;

/// The most that a sampled row costs while one column or key is being built, besides its blob.
const BUILDER_BYTES_PER_ROW: usize = 64;

/// The builders get this part of `maintenance_work_mem`. Their blobs and the keys' values need the rest.
const MEMORY_DIVISOR: usize = 2;

/// Under row security, the keys together add this much to an average row's importance. Otherwise each adds 1.
const BIAS_UNDER_POLICIES: f64 = 0.25;

/// A row takes at least a header and a line pointer.
const MIN_ROW_BYTES: usize = 28;
const MAX_ROWS_PER_PAGE: usize = pg_sys::BLCKSZ as usize / MIN_ROW_BYTES;

pub fn store(table: &OpenTable, options: ScanOptions, neighbourhood: &mut Neighbourhood, asked: usize) -> Option<()> {
    let width = table.attributes.len().max(FULL_SAMPLE_COLUMNS);
    let limit = (asked * FULL_SAMPLE_COLUMNS / width).max(settings::MIN_SAMPLE_ROWS as usize);
    let keys = table.keys();
    let (expected_rows, counted) = neighbourhood.of(table, &keys, options)?;
    let mut builders: Vec<_> = counted.iter().map(|(profile, domain)| KeyBuilder::new(profile, domain)).collect();
    let relid = table.relid();
    let build = super::build_number();
    let keeps_sample = Label::of(&table.class).is_none();

    let pass = |scan: &TableScan| {
        let Draw { ids, weights, importances, even, rows, counts } =
            draw(table, scan, &keys, &mut builders, expected_rows, limit);
        let infos = keys.iter().zip(&counted).map(|(key, (_, domain))| KeyInfo {
            columns: key.outline.columns.clone(),
            unique: key.outline.unique,
            sources: domain.sources,
        });
        let mut header = Header { keys: infos.collect(), ..header(table, scan, rows, ids.len(), asked) };
        let mut model = ModelBuilder::new(&weights, &importances, table.attributes.len(), keys.len());
        Store::write(Wait::Never, |store| {
            store.delete(relid, part::SYNOPSIS);
            let sample = SampleWriter { store: keeps_sample.then_some(store), relid, build };
            for ColumnSummary { attnum, distinct, histogram } in counts.into_iter().flat_map(|it| it.finish(scan.scale))
            {
                sample.insert(part::histogram(attnum), &histogram);
                header.distinct.push((attnum, distinct));
                scan.give_way();
            }
            store.insert(relid, part::HEADER, build, &if keeps_sample { header } else { header.without_sample() });
            sample.insert(part::WEIGHTS, &Weights { weights: weights.into() });
            if let Some(even) = even {
                sample.insert(part::EVEN_SAMPLE, &even);
            }
            // As many keys as fit are read along with the first columns.
            let mut first = vec![vec![None; ids.len()]; keys.len().min(at_once(&ids))];
            let along = |place: usize, row: &ScannedRow| {
                for (key, values) in keys.iter().zip(&mut first) {
                    values[place] = key.value(row);
                }
            };
            columns(table, scan, &ids, limit, along, |attribute, builder| {
                let column = values::finish(builder, attribute);
                sample.insert(part::column(attribute.info.attnum), &column);
                if let Some(model) = &mut model {
                    model.add_column(attribute.info.attnum, &column, values::places(&column, attribute));
                }
            });
            let others = key_values(scan, &ids, &keys[first.len()..]);
            for (index, (values, builder)) in first.into_iter().chain(others).zip(&builders).enumerate() {
                sample.insert(part::key(index), &builder.finish(&values, scan.scale));
                if let Some(model) = &mut model {
                    let levels = values.iter().map(|value| value.map(|value| builder.level(value)));
                    model.add_key(builder.degrees(rows, scan.scale), levels);
                }
            }
            if let Some(model) = model {
                store.insert(relid, part::MODEL, build, &model.finish());
            }
            store::announce(relid);
        })
    };
    let options = ScanOptions { foreign_rows: limit, ..options };
    MvccSnapshot::with_active(|snapshot| TableScan::with(table, snapshot, options, pass)?)
}

/// Stores the parts that tell of single rows, unless a label forbids that.
struct SampleWriter<'a> {
    store: Option<&'a Store>,
    relid: pg_sys::Oid,
    build: u64,
}

impl SampleWriter<'_> {
    fn insert(&self, part: i32, content: &impl Part) {
        if let Some(store) = self.store {
            store.insert(self.relid, part, self.build, content);
        }
    }
}

/// What a pass over a table yields.
struct Draw {
    ids: Vec<RowId>,
    weights: Vec<f32>,
    /// How much each row matters to joins.
    importances: Vec<f32>,
    /// `None` if the whole sample is even.
    even: Option<EvenSample>,
    /// Of the whole table.
    rows: f64,
    counts: Option<ValueCounts>,
}

/// Chooses up to `limit` rows, preferring those whose keys join much, and feeds every row to the keys' builders.
fn draw(
    table: &OpenTable,
    scan: &TableScan,
    keys: &[TableKey],
    builders: &mut [KeyBuilder],
    expected_rows: f64,
    limit: usize,
) -> Draw {
    // A table that is kept whole comes out evenly shuffled.
    let weighted = expected_rows > limit as f64 * scan.scale;
    // Roles under a policy get only the even part of the sample, so that must be most of it.
    let bias = if table.class.root().relrowsecurity { BIAS_UNDER_POLICIES / keys.len().max(1) as f64 } else { 1.0 };
    // Tables must not draw the same numbers, or their samples would agree on which rows to leave out.
    let seed = table.class.relname.data.iter().fold(0, |seed, &byte| mix(seed ^ byte as u64));
    let mut sampler = Sampler::new(limit, seed);
    let mut rows = 0.0;
    // Without keys there was no first pass to tell whether the table will be kept whole.
    let may_be_sampled = weighted || (keys.is_empty() && scan.pages_read() as usize * MAX_ROWS_PER_PAGE > limit);
    let mut counts = if may_be_sampled { ValueCounts::new(table) } else { None };
    scan.each(last_column(keys).max(counts.as_ref().map_or(0, ValueCounts::last_column)), |row| {
        if let Some(counts) = &mut counts {
            counts.add(row);
        }
        let mut by_keys = 0.0;
        for (key, builder) in keys.iter().zip(&mut *builders) {
            by_keys += key.value(row).map_or(0.0, |value| builder.add(value));
        }
        let importance = 1.0 + by_keys * expected_rows;
        sampler.offer((row.id, importance as f32), if weighted { 1.0 + (importance - 1.0) * bias } else { 1.0 });
        rows += scan.scale;
    });
    let Drawn { rows: drawn, weights, even } = sampler.finish(scan.scale);
    let (ids, importances): (Vec<RowId>, Vec<f32>) = drawn.into_iter().unzip();
    let weights = if weighted { weights } else { vec![(rows / ids.len() as f64) as f32; ids.len()] };
    // They say nothing new unless the pass saw rows that the sample has not.
    let counts = counts.filter(|_| (rows / scan.scale).round() > ids.len() as f64);
    Draw { ids, weights, importances, even: weighted.then_some(even), rows, counts }
}

/// The header of a synopsis without keys.
pub fn header(table: &OpenTable, scan: &TableScan, rows: f64, sample_rows: usize, sample_limit: usize) -> Header {
    Header {
        identity: eligibility::identity(&table.class),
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
    (server_settings::maintenance_work_mem_bytes() / MEMORY_DIVISOR / (ids.len() * BUILDER_BYTES_PER_ROW).max(1)).max(1)
}

/// Reads the sampled rows, and hands over each column, in any order. `along` sees each row once, with its place.
pub fn columns(
    table: &OpenTable,
    scan: &TableScan,
    ids: &[RowId],
    limit: usize,
    along: impl FnMut(usize, &ScannedRow),
    mut emit: impl FnMut(&Attribute, ColumnBuilder),
) {
    let budgets = values::blob_budgets(table.relid(), &table.attributes, limit);
    let (by_page, places) = in_page_order(ids);
    let mut along = Some(along);
    let mut read = |ids: &[RowId], columns: &[(&Attribute, usize)]| {
        let mut builders: Vec<_> =
            columns.iter().map(|(it, budget)| ColumnBuilder::new(it.by_value, *budget)).collect();
        let Some((last, _)) = columns.last() else { return builders };
        let mut along = along.take();
        let mut places = places.iter();
        let last = along.as_ref().and(table.attributes.last()).unwrap_or(last);
        scan.fetch(ids, last.info.attnum, |row| {
            if let Some((along, &place)) = along.as_mut().zip(places.next()) {
                along(place, row);
            }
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
            if builder.is_full() {
                full.push(column);
            } else {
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
fn key_values(scan: &TableScan, ids: &[RowId], keys: &[TableKey]) -> impl Iterator<Item = Vec<Option<KeyValue>>> {
    keys.chunks(at_once(ids)).flat_map(move |keys| {
        let (by_page, places) = in_page_order(ids);
        let mut sampled = vec![vec![None; ids.len()]; keys.len()];
        let mut done = 0;
        scan.fetch(&by_page, last_column(keys), |row| {
            for (key, values) in keys.iter().zip(&mut sampled) {
                values[places[done]] = key.value(row);
            }
            done += 1;
        });
        sampled
    })
}
