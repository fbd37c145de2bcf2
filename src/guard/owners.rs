//! Spots what belongs to another extension. The server then plans the whole statement, as that extension expects.

use crate::pg::class::PgClass;
use crate::pg::optimizer::{Index, Rel, Root};
use crate::pg::plans::Planned;
use crate::trace::Declined;
use pgrx::pg_sys::{self, NodeTag, Oid};

/// Our costs are those of reading heap pages.
pub fn of_table(table: Oid) -> Option<Declined> {
    let class = PgClass::of(table)?;
    let is_other = class.has_rows() && !class.is_foreign() && class.relam != pg_sys::HEAP_TABLE_AM_OID;
    is_other.then_some(Declined::OtherStorage)
}

/// The server's own indexes return the nearest rows exactly. One such as HNSW may miss some, so whether it is used is
/// part of the result.
pub fn of_ordering(root: Root, rel: Rel) -> Option<Declined> {
    let is_approximate = |index: &Index| index.amcanorderbyop && index.relam.to_u32() >= pg_sys::FirstNormalObjectId;
    let indexes: Vec<Index> = rel.indexes().into_iter().filter(is_approximate).collect();
    if indexes.is_empty() {
        return None;
    }
    // Another order may come to be wanted of the block as a whole, so every class counts, not only the first key's.
    let members = root.classes().into_iter().flat_map(|class| class.members());
    let mut distances = members.filter_map(|member| member.expression().without_relabel().comparison());
    let is_key = |side| indexes.iter().any(|index| index.holds(side));
    distances.any(|distance| is_key(distance.left) || is_key(distance.right)).then_some(Declined::ApproximateIndex)
}

pub fn of_paths(rel: Rel) -> Option<Declined> {
    rel.all_paths()
        .iter()
        .any(|path| path.type_ == NodeTag::T_CustomPath && !path.is_ours())
        .then_some(Declined::CustomNode)
}

/// An extension may also add its nodes after our hooks have run, or replace the whole plan.
pub fn of_plan(planned: Planned) -> Option<Declined> {
    planned
        .nodes()
        .iter()
        .any(|plan| plan.type_ == NodeTag::T_CustomScan && !plan.is_ours())
        .then_some(Declined::CustomNode)
}
