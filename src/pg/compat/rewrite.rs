//! Differences in a query's tree.

use crate::pg::nodes::{Node, Ptr, items, members};
use crate::pg::plans::Planned;
use crate::pg::query::{Entry, Query};
use crate::pg::table_handle::TableHandle;
use pgrx::pg_sys::{self, List, Oid};
use std::collections::BTreeSet;
use std::ffi::c_void;
use std::ptr::null_mut;

pub type Mutator = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> *mut pg_sys::Node;

unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    pub fn expression_tree_mutator(
        node: *mut pg_sys::Node,
        mutator: Mutator,
        context: *mut c_void,
    ) -> *mut pg_sys::Node;
}

/// Says which outer join may make a column NULL on its way to this use, if any. Version 15 does not record that.
pub fn set_nulling_join(_column: Ptr<pg_sys::Var>, _join: Option<usize>) {
    #[cfg(not(feature = "pg15"))]
    // SAFETY: the field gets null or a new set.
    unsafe {
        (*_column.raw()).varnullingrels = _join.map_or(null_mut(), |join| pg_sys::bms_make_singleton(join as i32));
    }
}

/// Adds one outer join to those that may make a column NULL on its way to this use, or takes it away.
pub fn set_nulled_by(_column: Ptr<pg_sys::Var>, _join: usize, _is_nulled: bool) {
    #[cfg(not(feature = "pg15"))]
    // SAFETY: the field is a set, and gets a changed copy.
    unsafe {
        let (joins, join) = (pg_sys::bms_copy(_column.varnullingrels), _join as i32);
        (*_column.raw()).varnullingrels =
            if _is_nulled { pg_sys::bms_add_member(joins, join) } else { pg_sys::bms_del_member(joins, join) };
    }
}

/// Whether a plan decides only as it runs which partitions it reads.
pub fn prunes_while_running(planned: Planned) -> bool {
    #[cfg(feature = "pg18")]
    return !planned.partPruneInfos.is_null();
    #[cfg(not(feature = "pg18"))]
    // SAFETY: each cast follows the node's tag.
    return planned.nodes().into_iter().any(|plan| unsafe {
        match plan.type_ {
            pg_sys::NodeTag::T_Append => !(*plan.raw().cast::<pg_sys::Append>()).part_prune_info.is_null(),
            pg_sys::NodeTag::T_MergeAppend => !(*plan.raw().cast::<pg_sys::MergeAppend>()).part_prune_info.is_null(),
            _ => false,
        }
    });
}

/// From version 16 on, the plan may sort the rows for an aggregate.
pub fn is_presorted(_call: Ptr<pg_sys::Aggref>) -> bool {
    #[cfg(feature = "pg15")]
    return false;
    #[cfg(not(feature = "pg15"))]
    return _call.aggpresorted;
}

/// Gives a query, whose range table is a copy of another's, the privileges that its entries refer to.
pub fn copy_privileges(_from: Query, _to: Query) {
    #[cfg(not(feature = "pg15"))]
    // SAFETY: the field gets a copy of a list of its kind.
    unsafe {
        (*_to.raw()).rteperminfos = pg_sys::copyObjectImpl(_from.rteperminfos.cast()).cast();
    }
}

#[cfg(feature = "pg15")]
fn checks(query: Query) -> impl Iterator<Item = Entry> {
    query.range_table()
}

#[cfg(not(feature = "pg15"))]
fn checks(query: Query) -> impl Iterator<Item = Ptr<pg_sys::RTEPermissionInfo>> {
    // SAFETY: the field is a list of this type.
    unsafe { items(query.rteperminfos) }
}

/// As whom a query reads each of its tables: a view's owner, or no role for the current user.
pub fn reading_roles(query: Query) -> Vec<Oid> {
    checks(query).map(|check| check.checkAsUser).collect()
}

/// Has a query need the right to read the columns that another reads. Both have the same tables in the same order.
pub fn add_selected_columns(from: Query, to: Query) {
    for (from, to) in checks(from).zip(checks(to)) {
        // SAFETY: both fields are sets, and the union is a new one.
        unsafe { (*to.raw()).selectedCols = pg_sys::bms_union(to.selectedCols, from.selectedCols) };
    }
}

/// The keys that a grouping entry's columns stand for. Other entries have none.
pub fn group_keys(_entry: Entry) -> Vec<Node> {
    #[cfg(not(feature = "pg18"))]
    return Vec::new();
    // SAFETY: the field is a list of expressions.
    #[cfg(feature = "pg18")]
    return unsafe { items(_entry.groupexprs) }.collect();
}

/// They must be of the types of those that it has.
pub fn set_group_keys(_entry: Entry, _keys: Vec<Node>) {
    #[cfg(feature = "pg18")]
    // SAFETY: the field gets a list of expressions.
    unsafe {
        (*_entry.raw()).groupexprs = crate::pg::nodes::list_of(_keys);
    }
}

/// Puts each grouping key itself in the places of the column that stands for it.
pub fn remove_grouping_entry(_query: Query) {
    #[cfg(feature = "pg18")]
    if let Some(at) = _query.range_table().position(|entry| entry.rtekind == pg_sys::RTEKind::RTE_GROUP) {
        // SAFETY: without a planner's state it only returns a copy with the keys. Nothing then refers to the entry.
        unsafe {
            let flattened = |part: Node| Node::of(pg_sys::flatten_group_exprs(null_mut(), _query.raw(), part.raw()));
            _query.replace_upper_parts(flattened);
            (*_query.raw()).hasGroupRTE = false;
        }
        _query.retire_entry(at + 1);
    }
}

/// Has a partition's entry, a changed copy of its parent's, ask for no privilege. It is still read as the same role.
pub fn waive_privileges(_query: Query, entry: Entry) {
    // SAFETY: plain fields of an entry of our own. From version 16 on it names a check, whose copy joins the same list.
    unsafe {
        #[cfg(feature = "pg15")]
        {
            ((*entry.raw()).requiredPerms, (*entry.raw()).selectedCols) = (0, null_mut());
        }
        #[cfg(not(feature = "pg15"))]
        {
            let parent = checks(_query).nth(entry.perminfoindex as usize - 1).expect("a table has a check");
            let check =
                pg_sys::RTEPermissionInfo { relid: entry.relid, checkAsUser: parent.checkAsUser, ..Default::default() };
            let check = crate::pg::make::node(pg_sys::NodeTag::T_RTEPermissionInfo, check);
            (*_query.raw()).rteperminfos = pg_sys::lappend(_query.rteperminfos, check.raw().cast());
            (*entry.raw()).perminfoindex = checks(_query).count() as u32;
        }
    }
}

/// The planner needs a check for each table that a query names, but the executor expects none that asks for nothing.
pub fn remove_waived_checks(_planned: Planned) {
    #[cfg(not(feature = "pg15"))]
    // SAFETY: both fields are lists of these types, and each entry keeps naming its own check or none.
    unsafe {
        let all: Vec<Ptr<pg_sys::RTEPermissionInfo>> = items(_planned.permInfos).collect();
        let kept: Vec<_> = all.iter().copied().filter(|check| check.requiredPerms != 0).collect();
        for entry in items::<pg_sys::RangeTblEntry>(_planned.rtable).filter(|entry| entry.perminfoindex > 0) {
            let check = all[entry.perminfoindex as usize - 1];
            (*entry.raw()).perminfoindex = kept.iter().position(|&it| it == check).map_or(0, |at| at as u32 + 1);
        }
        (*_planned.raw()).permInfos = crate::pg::nodes::list_of(kept);
    }
}

/// The names of an entry's columns and an expression for each. A dropped column has an empty name.
pub fn expand_entry(entry: Entry, index: usize) -> (*mut List, *mut List) {
    let (mut names, mut columns) = (null_mut(), null_mut());
    // SAFETY: the parser has locked the entry's table, if it has one.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::expandRTE(entry.raw(), index as i32, 0, -1, true, &mut names, &mut columns);
        #[cfg(feature = "pg18")]
        pg_sys::expandRTE(entry.raw(), index as i32, 0, 0, -1, true, &mut names, &mut columns);
    }
    (names, columns)
}

/// Whether a column has a `NOT NULL` that holds for every row. From version 18 on one may be `NOT VALID`.
pub fn is_not_null(table: &TableHandle, column: i16) -> bool {
    // SAFETY: the table is open, and the column is checked to be one of its descriptor's.
    unsafe {
        let descriptor = &*(*table.raw()).rd_att;
        let count = descriptor.natts as usize;
        let at = (column as usize).wrapping_sub(1);
        #[cfg(not(feature = "pg18"))]
        return descriptor.attrs.as_slice(count).get(at).is_some_and(|column| column.attnotnull);
        #[cfg(feature = "pg18")]
        return descriptor.compact_attrs.as_slice(count).get(at).is_some_and(|it| it.attnullability as u8 == b'v');
    }
}

/// One privilege that the executor checks: on a table, or on a column of it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Privilege {
    table: u32,
    role: u32,
    mode: u64,
    column: Option<usize>,
}

#[cfg(feature = "pg15")]
type Check = Entry;
#[cfg(not(feature = "pg15"))]
type Check = Ptr<pg_sys::RTEPermissionInfo>;

#[allow(clippy::useless_conversion)] // The mode has 32 bits in version 15.
fn privileges_in(checks: impl Iterator<Item = Check>) -> BTreeSet<Privilege> {
    let mut all = BTreeSet::new();
    for check in checks.filter(|check| check.requiredPerms != 0 && check.relid != Oid::INVALID) {
        let (table, role, mode) = (check.relid.to_u32(), check.checkAsUser.to_u32(), check.requiredPerms.into());
        // SAFETY: the field is a set.
        let columns = unsafe { members(check.selectedCols) }.map(Some).chain([None]);
        all.extend(columns.map(|column| Privilege { table, role, mode, column }));
    }
    all
}

pub fn privileges(planned: Planned) -> BTreeSet<Privilege> {
    #[cfg(feature = "pg15")]
    let checks = planned.rtable;
    #[cfg(not(feature = "pg15"))]
    let checks = planned.permInfos;
    // SAFETY: the field is a list of this type.
    privileges_in(unsafe { items(checks) })
}

/// Those that one block names, whether or not its plan will ask for them.
pub fn written_privileges(query: Query) -> BTreeSet<Privilege> {
    privileges_in(checks(query))
}
