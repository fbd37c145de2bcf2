//! `cardinal.crossover`: where a sequential scan starts to beat an index, under the current cost model.

use crate::cost::model;
use crate::pg::nodes::Ptr;
use cardinal_core::cost::{Crossover, IndexUse, Scan};
use pgrx::prelude::*;
use pgrx::{PgRelation, PgSqlErrorCode};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn _bt_getrootheight(index: pg_sys::Relation) -> i32;
}

/// The curves have a point at each of these times a power of ten.
const STEPS: [f64; 3] = [1.0, 2.0, 5.0];

fn refuse(code: PgSqlErrorCode, message: String, hint: &str) -> ! {
    pg_sys::panic::ErrorReport::new(code, message, "crossover").set_hint(hint).report(PgLogLevel::ERROR);
    unreachable!("an error does not return")
}

/// The table, locked before its index as every query does.
fn open(index: pg_sys::Oid) -> (PgRelation, PgRelation) {
    // SAFETY: catalog look-ups; each relation is locked as it is opened, or an error is raised.
    unsafe {
        let table = pg_sys::IndexGetRelation(index, true);
        let table = (table != pg_sys::Oid::INVALID).then(|| PgRelation::with_lock(table, pg_sys::AccessShareLock as _));
        let index = PgRelation::with_lock(index, pg_sys::AccessShareLock as _);
        let (name, class) = (index.name().to_owned(), Ptr::of(index.rd_rel));
        let Some(table) = table else {
            refuse(
                PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
                format!("\"{name}\" is not an index"),
                "Pass the name of a B-tree index.",
            )
        };
        if class.relam != pg_sys::BTREE_AM_OID {
            refuse(
                PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
                format!("index \"{name}\" is not a B-tree"),
                "Only a B-tree reads a range of its first column.",
            );
        }
        if class.relkind as u8 != pg_sys::RELKIND_INDEX {
            refuse(
                PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
                format!("index \"{name}\" is partitioned"),
                "Pass the index of one partition.",
            );
        }
        if pg_sys::pg_class_aclcheck(table.oid(), pg_sys::GetUserId(), pg_sys::ACL_SELECT as _)
            != pg_sys::AclResult::ACLCHECK_OK
        {
            refuse(
                PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("permission denied for table {}", table.name()),
                "The caller needs SELECT on the index's table.",
            );
        }
        (table, index)
    }
}

/// The correlation of the index's first column. An expression's statistics are the index's own.
fn correlation(table: &PgRelation, index: &PgRelation) -> f64 {
    // SAFETY: an open index has its pg_index row with at least one key.
    match unsafe { *(*index.rd_index).indkey.values.as_ptr() } {
        0 => crate::stats::catalog::correlation(index.oid(), 1),
        column => crate::stats::catalog::correlation(table.oid(), column),
    }
}

/// Pages, rows and the all-visible fraction, as the planner sees them.
fn size(relation: &PgRelation) -> (f64, f64, f64) {
    let (mut pages, mut rows, mut all_visible) = (0, 0.0, 0.0);
    // SAFETY: the relation is open.
    unsafe { pg_sys::estimate_rel_size(relation.as_ptr(), null_mut(), &mut pages, &mut rows, &mut all_visible) };
    (f64::from(pages), rows, all_visible)
}

#[pg_extern]
#[allow(clippy::type_complexity)] // pgrx reads the columns from the signature.
fn crossover(
    index: pg_sys::Oid,
) -> TableIterator<
    'static,
    (name!(selectivity, f64), name!(index_cost, f64), name!(seq_cost, f64), name!(crossover, bool)),
> {
    let (table, index) = open(index);
    let ((pages, table_rows, all_visible), (index_pages, ..)) = (size(&table), size(&index));
    // SAFETY: the index is an open B-tree.
    let height = f64::from(unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| _bt_getrootheight(index.as_ptr())) });
    // SAFETY: an open index has its pg_index row.
    let compound = unsafe { (*index.rd_index).indnkeyatts } > 1;
    let curves = Crossover {
        model: &*model::current(pages),
        scan: Scan { table_rows, pages, all_visible, columns: table.tuple_desc().len() as f64, ..Scan::default() },
        index: IndexUse {
            index_rows: table_rows,
            pages: index_pages,
            height,
            correlation: correlation(&table, &index),
            compound,
            ..IndexUse::default()
        },
    };
    let grid = (-5..0).flat_map(|power| STEPS.map(|step| step / 10_f64.powi(-power))).chain([1.0]);
    let mut points: Vec<_> =
        grid.map(|selectivity| (curves.at(selectivity), false)).chain([(curves.point(), true)]).collect();
    points.sort_by(|a, b| a.0.selectivity.total_cmp(&b.0.selectivity));
    let cents = |cost: f64| (cost * 100.0).round() / 100.0;
    let digits = |fraction: f64| format!("{fraction:.4e}").parse().unwrap_or(fraction);
    TableIterator::new(points.into_iter().map(move |(point, is_crossover)| {
        (digits(point.selectivity), cents(point.index_cost), cents(point.seq_cost), is_crossover)
    }))
}
