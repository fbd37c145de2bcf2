//! Between the server's datums and the entries of a column's dictionary.

use super::{Axis, hasher};
use crate::pg::attribute::Attribute;
use crate::pg::lookup;
use crate::pg::scratch::Scratch;
use cardinal_core::synopsis::{Column, ColumnBuilder, Dictionary, Value};
use pgrx::pg_sys::{self, Datum, Oid};

/// Wider values are not kept: each would crowd out hundreds of others. Most documents and messages are narrower.
const MAX_VALUE_BYTES: usize = 8192;

/// Bytes of dictionary per sampled row, shared by all of a table's columns that are passed by pointer. With the
/// default sample that is 2.4 MB before compression.
const BLOB_BYTES_PER_ROW: usize = 80;

/// However small the sample or wide the table, a column has room for a few of the widest values.
const MIN_BLOB_BUDGET: usize = 4 * MAX_VALUE_BYTES;

/// A weighted sample may favour wide rows, so its values get this many times the average width.
const WIDTH_MARGIN: usize = 2;

/// An entry's offset and padding.
const ENTRY_OVERHEAD_BYTES: usize = 16;

/// A dictionary entry as a datum. It is valid while the column lives, and must not be written to.
pub fn datum(column: &Column, code: usize) -> Datum {
    entry(&column.dictionary, code)
}

fn entry(dictionary: &Dictionary, code: usize) -> Datum {
    match dictionary {
        Dictionary::Words(words) => words[code].into(),
        Dictionary::Blobs { starts, words } => words[starts[code] as usize..].as_ptr().into(),
    }
}

/// Whether every entry has the shape of the column's type, so that reading one stays within it.
pub fn fit(dictionary: &Dictionary, attribute: &Attribute) -> bool {
    let fits = |code| match dictionary.get(code) {
        Value::Blob(bytes) if attribute.length > 0 => bytes.len() >= attribute.length as usize,
        // SAFETY: an entry is aligned and has at least 8 bytes, and only its first 4 are read.
        Value::Blob(bytes) => unsafe {
            let value = bytes.as_ptr().cast();
            pgrx::varatt_is_4b_u(value) && (pg_sys::VARHDRSZ..=bytes.len()).contains(&pgrx::varsize_4b(value))
        },
        _ => false,
    };
    match dictionary {
        Dictionary::Words(_) => attribute.by_value,
        Dictionary::Blobs { .. } => !attribute.by_value && (0..dictionary.len()).all(fits),
    }
}

/// The bytes that each column may spend on blobs. A column whose values take less than an even part, going by
/// the server's statistics, leaves the rest to the others.
pub fn blob_budgets(relid: Oid, attributes: &[Attribute], sample_limit: usize) -> Vec<usize> {
    let need = |attribute: &Attribute| {
        let width = lookup::get_attavgwidth(relid, attribute.info.attnum);
        if width > 0 { WIDTH_MARGIN * width as usize + ENTRY_OVERHEAD_BYTES } else { MAX_VALUE_BYTES }
    };
    let blobs = attributes.iter().enumerate().filter(|(_, attribute)| !attribute.by_value);
    let mut needs: Vec<_> = blobs.map(|(at, attribute)| (need(attribute) * sample_limit, at)).collect();
    needs.sort_unstable();
    let mut budgets = vec![0; attributes.len()];
    let mut left = BLOB_BYTES_PER_ROW * sample_limit;
    for (done, &(need, at)) in needs.iter().enumerate() {
        let granted = if done + 1 == needs.len() { left } else { need.min(left / (needs.len() - done)) };
        budgets[at] = granted.max(MIN_BLOB_BUDGET);
        left -= granted;
    }
    budgets
}

/// Adds a row's value to a column. May allocate in the current memory context.
///
/// # Safety
/// `value` is of the attribute's type.
pub unsafe fn push(builder: &mut ColumnBuilder, attribute: &Attribute, value: Option<Datum>) {
    // SAFETY: a datum that is not passed by value points to as many bytes as its type or its header says.
    builder.push(unsafe {
        match value {
            None => Value::Null,
            Some(word) if attribute.by_value => Value::Word(word.value() as u64),
            Some(_) if builder.is_full() || attribute.length > MAX_VALUE_BYTES as i16 => Value::Unknown,
            Some(fixed) if attribute.length > 0 => {
                Value::Blob(std::slice::from_raw_parts(fixed.cast_mut_ptr(), attribute.length as usize))
            }
            Some(wide) if pg_sys::toast_raw_datum_size(wide) > MAX_VALUE_BYTES + pg_sys::VARHDRSZ => Value::Unknown,
            Some(stored) => {
                let whole = pg_sys::pg_detoast_datum(stored.cast_mut_ptr());
                Value::Blob(std::slice::from_raw_parts(whole.cast(), pgrx::varsize_4b(whole)))
            }
        }
    });
}

pub fn base_type(attribute: &Attribute) -> Oid {
    lookup::base_type(attribute.type_id())
}

/// The place of each value of this attribute's column, for the model. `None` where that would tell it nothing: hashes of
/// values that seldom repeat go with no other column.
pub fn places(column: &Column, attribute: &Attribute) -> Option<Vec<i64>> {
    const MIN_REPEATS: usize = 4;
    let repeats = column.dictionary.len() * MIN_REPEATS <= column.codes.len();
    let axis =
        Axis::for_model(attribute.type_id(), attribute.collation()).filter(|axis| axis.is_ordered() || repeats)?;
    // SAFETY: the entries are values of the attribute's type.
    Some(Scratch::once(|| (0..column.null_code()).map(|code| unsafe { axis.place(datum(column, code)) }).collect()))
}

/// Finishes a column of this attribute's values, sorted if its type has an order.
pub fn finish(builder: ColumnBuilder, attribute: &Attribute) -> Column {
    // SAFETY: the sort support is prepared for the attribute's type and lives in the scratch context, and the
    // entries that it compares are of that type. The comparator may raise an error, so its calls are guarded.
    Scratch::once(|| unsafe {
        let base = base_type(attribute);
        if let Some(bits) = hasher::spare_bits(base) {
            let number = |dictionary: &Dictionary, code| hasher::integer(entry(dictionary, code).value() as u64, bits);
            return builder.finish(Some(&|dictionary, a, b| number(dictionary, a).cmp(&number(dictionary, b))));
        }
        let less = (*pg_sys::lookup_type_cache(base, pg_sys::TYPECACHE_LT_OPR as i32)).lt_opr;
        if less == Oid::INVALID {
            return builder.finish(None);
        }
        let (ssup_cxt, ssup_collation) = (pg_sys::CurrentMemoryContext, attribute.collation());
        let mut support = pg_sys::SortSupportData { ssup_cxt, ssup_collation, ..Default::default() };
        let support = &raw mut support;
        pg_sys::PrepareSortSupportFromOrderingOp(less, support);
        let compare = (*support).comparator.expect("a prepared sort has a comparator");
        builder.finish(Some(&|dictionary, a, b| {
            pg_sys::check_for_interrupts!();
            let (a, b) = (entry(dictionary, a), entry(dictionary, b));
            pg_sys::ffi::pg_guard_ffi_boundary(|| compare(a, b, support)).cmp(&0)
        }))
    })
}
