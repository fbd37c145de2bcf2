//! What indexes and foreign keys promise about columns.

use super::column::ColumnStatistics;
use crate::pg::declared_keys::{foreign_keys, key_columns, whole_indexes};
use crate::pg::nodes::Ptr;
use crate::pg::optimizer::{Rel, Root};
use pgrx::pg_sys::ForeignKeyOptInfo;

pub fn leads_an_index(column: &ColumnStatistics) -> bool {
    let leads = |index| key_columns(index).next() == Some(column.attribute().unwrap_or(0));
    column.relation().is_some_and(|rel| whole_indexes(rel).any(leads))
}

/// Each unique key of `rel` that lies wholly among `columns`, as positions in that list.
pub fn unique_keys(rel: Rel, columns: &[&ColumnStatistics]) -> Vec<Vec<usize>> {
    let position =
        |number| columns.iter().position(|column| column.relation() == Some(rel) && column.attribute() == Some(number));
    whole_indexes(rel)
        .filter(|index| index.unique)
        .filter_map(|index| key_columns(index).map(position).collect())
        .collect()
}

/// The longest declared foreign key from columns of `from` to their counterparts in `to`, as positions in those lists.
/// Each list holds columns of one relation.
pub fn foreign_key(root: Root, from: &[&ColumnStatistics], to: &[&ColumnStatistics]) -> Option<Vec<usize>> {
    let tables = (from.first()?.relation()?.relid, to.first()?.relation()?.relid);
    let positions = |key: Ptr<ForeignKeyOptInfo>| -> Option<Vec<usize>> {
        let position = |part: usize| {
            let wanted = (Some(key.conkey[part]), Some(key.confkey[part]));
            from.iter().zip(to).position(|(from, to)| (from.attribute(), to.attribute()) == wanted)
        };
        (0..key.nkeys as usize).map(position).collect()
    };
    foreign_keys(root).filter(|key| (key.con_relid, key.ref_relid) == tables).filter_map(positions).max_by_key(Vec::len)
}
