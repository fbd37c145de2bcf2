//! Hides from the planner the indexes that hints rule out.

use super::Hinted;
use crate::pg::encoding::{from_server, to_server};
use crate::pg::errors;
use crate::pg::nodes::list_of;
use crate::pg::optimizer::{Index, Rel, Root};
use cardinal_core::hints::{Indexes, Kind};
use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

unsafe extern "C-unwind" {
    fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
}

/// An index's name and those of the partitioned indexes that it is part of.
fn names(index: Index) -> Vec<String> {
    // SAFETY: catalog look-ups; a name is null or a C string.
    unsafe {
        let parent = |&index: &Oid| {
            pg_sys::get_rel_relispartition(index)
                .then(|| pg_sys::ffi::pg_guard_ffi_boundary(|| get_partition_parent(index, true)))
        };
        let name =
            |index: Oid| pg_sys::get_rel_name(index).as_ref().map(|name| from_server(CStr::from_ptr(name).to_bytes()));
        std::iter::successors(Some(index.indexoid), parent).filter_map(name).collect()
    }
}

fn matches(name: &str, pattern: &str) -> bool {
    let arguments = [name, pattern].map(|text| to_server(text).into_datum());
    let [Some(name), Some(pattern)] = arguments else { return false };
    // SAFETY: the function takes two texts.
    let matches = errors::rolled_back(|| unsafe {
        pg_sys::OidFunctionCall2Coll(pg_sys::F_TEXTREGEXEQ.into(), pg_sys::C_COLLATION_OID, name, pattern).value() != 0
    });
    matches.unwrap_or_else(|error| if error.is_interruption() { error.raise() } else { false })
}

fn is_among(index: Index, wanted: &Indexes) -> bool {
    match wanted {
        Indexes::Any => true,
        Indexes::Named(wanted) => names(index).iter().any(|name| wanted.contains(name)),
        Indexes::Matching(patterns) => {
            names(index).iter().any(|name| patterns.iter().any(|pattern| matches(name, pattern)))
        }
    }
}

impl Hinted {
    /// Runs while the server builds the relation, which is then not yet among the level's.
    pub fn hide_indexes(&self, root: Root, rel: Rel) {
        if self.is_empty() {
            return;
        }
        // SAFETY: the relation's range table entry is there already, and has an `eref` with a name.
        let name = from_server(
            unsafe { CStr::from_ptr((*(**root.simple_rte_array.add(rel.relid as usize)).eref).aliasname) }.to_bytes(),
        );
        let (all, mut kept) = (rel.indexes(), rel.indexes());
        for (hint, kind) in self.each() {
            let (listed, keep) = match kind {
                Kind::Scan { relation, indexes, .. } if *relation == name && *indexes != Indexes::Any => {
                    (indexes.clone(), true)
                }
                Kind::DisableIndex { relation, indexes } if *relation == name => {
                    (Indexes::Named(indexes.clone()), false)
                }
                _ => continue,
            };
            let found: Vec<Index> = all.iter().copied().filter(|&index| is_among(index, &listed)).collect();
            kept.retain(|index| found.contains(index) == keep);
            // A parent's list is empty, or from version 16 on has partitioned indexes. Its children are judged in turn.
            if !keep || (found.is_empty() && !all.is_empty()) {
                self.judge(hint, !found.is_empty(), "the table has no such index");
            }
        }
        if kept.len() < all.len() {
            // SAFETY: a list of the relation's own indexes.
            unsafe { (*rel.raw()).indexlist = list_of(kept) };
        }
    }
}
