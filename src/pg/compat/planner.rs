//! Differences in the planner's and the executor's structures.

use crate::pg::nodes::items;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Clause, Path, Root};
use pgrx::pg_sys;

/// The elements that the server expects in an array expression.
pub fn array_length(_root: Root, array: Node) -> f64 {
    // SAFETY: it only reads the expression.
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    return f64::from(unsafe { pg_sys::estimate_array_length(array.raw()) });
    // SAFETY: it only reads the expression and its statistics.
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    return unsafe { pg_sys::estimate_array_length(_root.raw(), array.raw()) };
}

pub fn is_descending(key: Ptr<pg_sys::PathKey>) -> bool {
    #[cfg(not(feature = "pg18"))]
    return key.pk_strategy == pg_sys::BTGreaterStrategyNumber as i32;
    #[cfg(feature = "pg18")]
    return key.pk_cmptype == pg_sys::CompareType::COMPARE_GT;
}

/// Whether a clause only repeats another, for a different order of outer joins.
pub fn is_clone(_clause: Clause) -> bool {
    #[cfg(feature = "pg15")]
    return false;
    #[cfg(not(feature = "pg15"))]
    return _clause.is_clone;
}

/// The range table index that stands for an outer join in sets of relations; 0 if none does.
pub fn outer_join_index(_join: Ptr<pg_sys::SpecialJoinInfo>) -> usize {
    #[cfg(feature = "pg15")]
    return 0;
    #[cfg(not(feature = "pg15"))]
    return _join.ojrelid as usize;
}

/// Whether a join type is one of a semi or anti join with its inputs swapped.
pub fn is_flipped(kind: pg_sys::JoinType::Type) -> bool {
    match kind {
        pg_sys::JoinType::JOIN_RIGHT | pg_sys::JoinType::JOIN_UNIQUE_OUTER => true,
        #[cfg(not(feature = "pg15"))]
        pg_sys::JoinType::JOIN_RIGHT_ANTI => true,
        #[cfg(feature = "pg18")]
        pg_sys::JoinType::JOIN_RIGHT_SEMI => true,
        _ => false,
    }
}

/// postgres_fdw's default for `fdw_tuple_cost`.
pub const FDW_TUPLE_COST: f64 = if pg_sys::PG_MAJORVERSION_NUM >= 17 { 0.2 } else { 0.01 };

/// Whether a range table entry stands for a query's grouping step, as from version 18 on.
pub fn is_grouping_entry(_kind: pg_sys::RTEKind::Type) -> bool {
    #[cfg(not(feature = "pg18"))]
    return false;
    #[cfg(feature = "pg18")]
    return _kind == pg_sys::RTEKind::RTE_GROUP;
}

pub const HAS_RIGHT_ANTI_JOIN: bool = pg_sys::PG_MAJORVERSION_NUM >= 16;
pub const HAS_RIGHT_SEMI_JOIN: bool = pg_sys::PG_MAJORVERSION_NUM >= 18;

/// Whether the server's estimators find the statistics behind a CTE's column, as they do for a subquery's.
pub const LOOKS_INTO_CTES: bool = pg_sys::PG_MAJORVERSION_NUM >= 17;

/// The disabled operators in a path, where the server counts them apart from its cost.
pub fn disabled_nodes(_path: Path) -> i32 {
    #[cfg(not(feature = "pg18"))]
    return 0;
    #[cfg(feature = "pg18")]
    return _path.disabled_nodes;
}

pub fn set_disabled_nodes(_path: Path, _count: i32) {
    #[cfg(feature = "pg18")]
    // SAFETY: a plain number.
    unsafe {
        (*_path.raw()).disabled_nodes = _count
    };
}

/// The keys of a block's `GROUP BY` that the server will use. From version 16 on it leaves out redundant ones.
pub fn group_clauses(root: Root) -> Vec<Ptr<pg_sys::SortGroupClause>> {
    #[cfg(feature = "pg15")]
    let list = root.query().groupClause;
    #[cfg(not(feature = "pg15"))]
    let list = root.processed_groupClause;
    // SAFETY: the field is a list of this type.
    unsafe { items(list).collect() }
}

/// The same for its `DISTINCT`.
pub fn distinct_clauses(root: Root) -> Vec<Ptr<pg_sys::SortGroupClause>> {
    #[cfg(feature = "pg15")]
    let list = root.query().distinctClause;
    #[cfg(not(feature = "pg15"))]
    let list = root.processed_distinctClause;
    // SAFETY: the field is a list of this type.
    unsafe { items(list).collect() }
}

/// A filter that has been moved into a window function.
pub struct RunCondition {
    pub operator: pg_sys::Oid,
    pub function_is_left: bool,
    /// What the function is compared with.
    pub other: Option<Node>,
}

/// Before version 17 such a filter is an ordinary expression.
pub fn run_condition(_node: Node) -> Option<RunCondition> {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    if _node.type_ == pg_sys::NodeTag::T_WindowFuncRunCondition {
        // SAFETY: the node is of its tag's type.
        let condition = unsafe { &*_node.raw().cast::<pg_sys::WindowFuncRunCondition>() };
        // SAFETY: the field is an expression.
        let other = unsafe { Node::new(condition.arg.cast()) };
        return Some(RunCondition { operator: condition.opno, function_is_left: condition.wfunc_left, other });
    }
    None
}

/// Those on one call. Before version 17 its window has them.
pub fn run_conditions(_window: Ptr<pg_sys::WindowClause>, call: Ptr<pg_sys::WindowFunc>) -> Vec<RunCondition> {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    // SAFETY: the field is a list of nodes.
    return unsafe { items(call.runCondition) }.filter_map(run_condition).collect();
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    {
        let on_call = |condition: Node| {
            let sides = condition.comparison()?;
            let function_is_left = sides.left.equals(call.as_node());
            let other = Some(if function_is_left { sides.right } else { sides.left });
            (function_is_left || sides.right.equals(call.as_node())).then_some(RunCondition {
                operator: sides.operator,
                function_is_left,
                other,
            })
        };
        // SAFETY: the field is a list of expressions.
        unsafe { items(_window.runCondition) }.filter_map(on_call).collect()
    }
}

/// Begins a scan of an index with that many keys, and no ordering operator.
///
/// # Safety
/// The table and its index are open, and they and the snapshot outlive the scan.
pub unsafe fn begin_index_scan(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan(table, index, snapshot, keys, 0);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan(table, index, snapshot, std::ptr::null_mut(), keys, 0);
    }
}

/// # Safety
/// The index is open and can make bitmaps, and the snapshot outlives the scan.
pub unsafe fn begin_bitmap_scan(
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan_bitmap(index, snapshot, keys);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan_bitmap(index, snapshot, std::ptr::null_mut(), keys);
    }
}

/// Up to `limit` of the rows that a scan finds. `None` if the bitmap names a whole page.
///
/// # Safety
/// The scan is from [`begin_bitmap_scan`], and has just been given its keys.
pub unsafe fn read_bitmap(scan: pg_sys::IndexScanDesc, limit: usize) -> Option<Vec<pg_sys::ItemPointerData>> {
    /// Room for some 15,000 pages.
    const BYTES: u32 = 1 << 20;
    let mut rows = Vec::new();
    let mut add = |page: u32, offsets: &[pg_sys::OffsetNumber]| {
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (page >> 16) as u16, bi_lo: page as u16 };
        rows.extend(
            offsets.iter().map(|&ip_posid| pg_sys::ItemPointerData { ip_blkid, ip_posid }).take(limit - rows.len()),
        );
    };
    let mut is_exact = true;
    // SAFETY: the steps of a bitmap heap scan. A page's offsets are read before the next page is asked for.
    unsafe {
        let bitmap = pg_sys::tbm_create(BYTES as _, std::ptr::null_mut());
        pg_sys::index_getbitmap(scan, bitmap);
        #[cfg(not(feature = "pg18"))]
        {
            let pages = pg_sys::tbm_begin_iterate(bitmap);
            while let Some(page) = Ptr::new(pg_sys::tbm_iterate(pages)) {
                is_exact &= page.ntuples >= 0;
                let offsets = (&raw const (*page.raw()).offsets).cast();
                add(page.blockno, std::slice::from_raw_parts(offsets, page.ntuples.max(0) as usize));
            }
            pg_sys::tbm_end_iterate(pages);
        }
        #[cfg(feature = "pg18")]
        {
            let (pages, mut page) = (pg_sys::tbm_begin_private_iterate(bitmap), pg_sys::TBMIterateResult::default());
            let mut offsets = [0; pg_sys::BLCKSZ as usize / size_of::<pg_sys::ItemIdData>()];
            while is_exact && pg_sys::tbm_private_iterate(pages, &mut page) {
                is_exact = !page.lossy;
                if is_exact {
                    let count = pg_sys::tbm_extract_page_tuple(&mut page, offsets.as_mut_ptr(), offsets.len() as u32);
                    add(page.blockno, &offsets[..count as usize]);
                }
            }
            pg_sys::tbm_end_private_iterate(pages);
        }
        pg_sys::tbm_free(bitmap);
    }
    is_exact.then_some(rows)
}

/// Whether a collation compares bytes, as "C" does.
pub fn sorts_by_bytes(collation: pg_sys::Oid) -> bool {
    #[cfg(not(feature = "pg18"))]
    unsafe extern "C-unwind" {
        fn lc_collate_is_c(collation: pg_sys::Oid) -> bool;
    }
    #[cfg(feature = "pg18")]
    unsafe extern "C-unwind" {
        /// The structure starts with `provider`, `deterministic` and `collate_is_c`, of a byte each.
        fn pg_newlocale_from_collation(collation: pg_sys::Oid) -> *const [u8; 3];
    }
    // SAFETY: a catalog look-up, which raises an error for an OID that is no collation.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            #[cfg(not(feature = "pg18"))]
            return lc_collate_is_c(collation);
            #[cfg(feature = "pg18")]
            return (*pg_newlocale_from_collation(collation))[2] != 0;
        })
    }
}
