//! Counts every column's values during the second pass, for its distinct count and its histogram.

use crate::pg::server_settings;
use crate::settings::synopsis as settings;
use crate::stats::synopsis::Axis;
use crate::stats::synopsis::scan::ScannedRow;
use crate::stats::synopsis::table::OpenTable;
use cardinal_core::histogram::{Histogram, Kind, ValueCounter};
use pgrx::pg_sys::{self, Datum};

/// A bucket is stored in at most 24 bytes, so a table's histograms stay within 400 kB.
const BUCKETS_PER_TABLE: usize = 16_384;
const BUCKETS_PER_COLUMN: usize = 1024;

/// Values that would have to be fetched or decompressed are not counted. With more of them, the rest say too little.
const MAX_WIDE_FRACTION: f64 = 0.01;

struct CountedColumn {
    attnum: i16,
    axis: Axis,
    may_be_wide: bool,
    wide_rows: u64,
    counter: ValueCounter,
}

pub struct ColumnSummary {
    pub attnum: i16,
    pub distinct: f64,
    pub histogram: Histogram,
}

pub struct ValueCounts {
    kind: Kind,
    columns: Vec<CountedColumn>,
}

/// # Safety
/// The value is of a variable-length type.
unsafe fn is_wide(value: Datum) -> bool {
    let value = value.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: only the first byte is read.
    unsafe { pgrx::varatt_is_1b_e(value) || !(pgrx::varatt_is_1b(value) || pgrx::varatt_is_4b_u(value)) }
}

impl ValueCounts {
    /// `None` if `cardinal.histogram` asks for none.
    pub fn new(table: &OpenTable) -> Option<ValueCounts> {
        let kind = settings::HISTOGRAM.get().kind()?;
        let memory = server_settings::maintenance_work_mem_bytes() / table.attributes.len().max(1);
        let columns = table.attributes.iter().filter_map(|attribute| {
            Some(CountedColumn {
                attnum: attribute.info.attnum,
                axis: Axis::new(attribute.type_id(), attribute.collation())?,
                may_be_wide: attribute.length < 0,
                wide_rows: 0,
                counter: ValueCounter::new(memory),
            })
        });
        Some(ValueCounts { kind, columns: columns.collect() })
    }

    pub fn last_column(&self) -> i16 {
        self.columns.last().map_or(0, |column| column.attnum)
    }

    /// The row must be of the table, with its columns up to [`ValueCounts::last_column`].
    #[inline]
    pub fn add(&mut self, row: &ScannedRow) {
        for column in &mut self.columns {
            // SAFETY: the value is of the type that the column was described with.
            unsafe {
                match row.get(column.attnum) {
                    None => {}
                    Some(value) if column.may_be_wide && is_wide(value) => column.wide_rows += 1,
                    Some(value) => column.counter.add(column.axis.place(value)),
                }
            }
        }
    }

    /// Each row that was added stands for `scale` rows.
    pub fn finish(self, scale: f64) -> impl Iterator<Item = ColumnSummary> {
        let limit = BUCKETS_PER_COLUMN.min(BUCKETS_PER_TABLE / self.columns.len().max(1));
        self.columns.into_iter().filter_map(move |column| {
            pg_sys::check_for_interrupts!();
            let histogram = self.kind.build(&column.counter.finish(scale), limit);
            let buckets = histogram.singles.iter().chain(&histogram.spans);
            let (rows, distinct) = buckets.fold((0.0, 0.0), |sum, it| (sum.0 + it.rows, sum.1 + it.distinct));
            let wide_rows = column.wide_rows as f64 * scale;
            (wide_rows <= MAX_WIDE_FRACTION * rows).then(|| ColumnSummary {
                attnum: column.attnum,
                distinct: (distinct + wide_rows).round(),
                histogram,
            })
        })
    }
}
