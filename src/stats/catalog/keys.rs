//! What indexes and foreign keys promise about columns.

use super::column::Column;
use crate::pg::nodes::{Ptr, items};
use pgrx::pg_sys::{ForeignKeyOptInfo, IndexOptInfo, PlannerInfo, RelOptInfo};

/// The indexes that cover every row.
fn whole_indexes(rel: Ptr<RelOptInfo>) -> impl Iterator<Item = Ptr<IndexOptInfo>> {
    // SAFETY: the list holds the relation's indexes, and does not change during planning.
    unsafe { items::<IndexOptInfo>(rel.indexlist) }.filter(|index| index.indpred.is_null())
}

/// An index's key columns by number; 0 stands for an expression.
fn key_columns(index: Ptr<IndexOptInfo>) -> impl Iterator<Item = i16> {
    // SAFETY: `indexkeys` has an entry for each column.
    (0..index.nkeycolumns as usize).map(move |at| unsafe { *index.indexkeys.add(at) } as i16)
}

pub fn leads_an_index(column: &Column) -> bool {
    let leads = |index| key_columns(index).next() == Some(column.attribute().unwrap_or(0));
    column.relation().is_some_and(|rel| whole_indexes(rel).any(leads))
}

/// Each unique key of `rel` that lies wholly among `columns`, as positions in that list.
pub fn unique_keys(rel: Ptr<RelOptInfo>, columns: &[&Column]) -> Vec<Vec<usize>> {
    let position =
        |number| columns.iter().position(|column| column.relation() == Some(rel) && column.attribute() == Some(number));
    whole_indexes(rel)
        .filter(|index| index.unique)
        .filter_map(|index| key_columns(index).map(position).collect())
        .collect()
}

/// The longest declared foreign key from columns of `from` to their counterparts in `to`, as positions in those lists.
/// Each list holds columns of one relation.
pub fn foreign_key(root: Ptr<PlannerInfo>, from: &[&Column], to: &[&Column]) -> Option<Vec<usize>> {
    let tables = (from.first()?.relation()?.relid, to.first()?.relation()?.relid);
    let positions = |key: Ptr<ForeignKeyOptInfo>| -> Option<Vec<usize>> {
        let position = |part: usize| {
            let wanted = (Some(key.conkey[part]), Some(key.confkey[part]));
            from.iter().zip(to).position(|(from, to)| (from.attribute(), to.attribute()) == wanted)
        };
        (0..key.nkeys as usize).map(position).collect()
    };
    // SAFETY: the list holds the foreign keys between the query's tables.
    let keys = unsafe { items::<ForeignKeyOptInfo>(root.fkey_list) };
    keys.filter(|key| (key.con_relid, key.ref_relid) == tables).filter_map(positions).max_by_key(Vec::len)
}
