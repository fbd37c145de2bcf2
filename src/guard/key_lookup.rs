//! Spots the statements that any planner gets right, from the query alone, so that they pay almost nothing.

use crate::pg::nodes::{Node, Ptr, cells, items, members};
use crate::settings;
use pgrx::pg_sys::{self, NodeTag, Query, RTEKind};

unsafe extern "C-unwind" {
    fn table_open(table: pg_sys::Oid, lock: pg_sys::LOCKMODE) -> pg_sys::Relation;
    fn table_close(table: pg_sys::Relation, lock: pg_sys::LOCKMODE);
    fn RelationGetIndexAttrBitmap(
        table: pg_sys::Relation,
        kind: pg_sys::IndexAttrBitmapKind::Type,
    ) -> *mut pg_sys::Bitmapset;
}

/// Whether there is anything to scan: `SELECT 1` and `INSERT ... VALUES` have nothing.
pub fn reads_tables(query: Ptr<Query>) -> bool {
    let is_insert = query.commandType == pg_sys::CmdType::CMD_INSERT;
    // SAFETY: the field is a list of range table entries.
    let mut entries = unsafe { items::<pg_sys::RangeTblEntry>(query.rtable) }.skip(usize::from(is_insert));
    let is_table = |entry: Ptr<pg_sys::RangeTblEntry>| {
        entry.rtekind == RTEKind::RTE_SUBQUERY || (entry.rtekind == RTEKind::RTE_RELATION && !is_insert)
    };
    // SAFETY: a query that is planned has a join tree.
    let joins = unsafe { query.jointree.as_ref().is_some_and(|tree| cells(tree.fromlist).len() > 1) };
    query.hasSubLinks || !query.cteList.is_null() || joins || entries.any(is_table)
}

/// Whether a function supplies rows. Only feedback can tell more of their number than the server does.
pub fn calls_functions(query: Ptr<Query>) -> bool {
    query.hasTargetSRFs
        || query.entries().iter().any(|entry| matches!(entry.rtekind, RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC))
}

/// Whether a condition equates the column with a constant or a parameter. It allocates nothing.
fn fixes(condition: Node, column: i16) -> bool {
    let Some(call) = condition.downcast::<pg_sys::OpExpr>() else { return false };
    // SAFETY: the field is a list of expressions.
    let sides = unsafe { items::<pg_sys::Node>(call.args) };
    let is_value = |side: Node| matches!(side.without_relabel().type_, NodeTag::T_Const | NodeTag::T_Param);
    // SAFETY: a catalog look-up.
    let is_equality = || unsafe { pg_sys::get_oprrest(call.opno) }.to_u32() == pg_sys::F_EQSEL;
    sides.clone().any(is_value) && sides.filter_map(Node::column).any(|var| var.varattno == column) && is_equality()
}

/// Whether the statement reads one table, by a value for each column of its primary key.
pub fn is_key_lookup(query: Ptr<Query>) -> bool {
    // SAFETY: the fields are a list of range table entries and a join tree with an optional condition.
    let (entries, condition) =
        unsafe { (cells(query.rtable).len(), query.jointree.as_ref().and_then(|tree| Node::new(tree.quals))) };
    let Some(condition) = condition.filter(|_| entries == 1 && !query.hasSubLinks && query.cteList.is_null()) else {
        return false;
    };
    // SAFETY: as above.
    let Some(entry) = unsafe { items::<pg_sys::RangeTblEntry>(query.rtable) }.next() else { return false };
    // A user who has changed the prices wants to see them applied.
    let as_shipped = settings::COST_MODEL.get() == settings::CostModel::Calibrated
        && settings::IO_WEIGHT.get() == settings::CPU_WEIGHT.get();
    if entry.rtekind != RTEKind::RTE_RELATION || !as_shipped {
        return false;
    }
    let conjunction =
        condition.downcast::<pg_sys::BoolExpr>().filter(|all| all.boolop == pg_sys::BoolExprType::AND_EXPR);
    let is_fixed = |column: i16| match conjunction {
        // SAFETY: the field is a list of expressions.
        Some(all) => unsafe { items(all.args) }.any(|condition| fixes(condition, column)),
        None => fixes(condition, column),
    };
    let relid = entry.relid;
    // SAFETY: the parser has locked the table, and the set of columns is our own copy. The three calls share one guard,
    // and hold nothing with a destructor.
    unsafe {
        let key = pg_sys::ffi::pg_guard_ffi_boundary(|| {
            let table = table_open(relid, pg_sys::NoLock as _);
            let key = RelationGetIndexAttrBitmap(table, pg_sys::IndexAttrBitmapKind::INDEX_ATTR_BITMAP_PRIMARY_KEY);
            table_close(table, pg_sys::NoLock as _);
            key
        });
        !key.is_null()
            && members(key).all(|member| is_fixed((member as i32 + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16))
    }
}
