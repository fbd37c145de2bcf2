//! The planner's state for one query block.

use super::{Rel, Root};
use crate::pg::memory::check_stack_depth;
use crate::pg::nodes::{Ptr, cells, items};
use pgrx::pg_sys;
use std::ffi::CStr;
use std::ptr::null_mut;

fn alias_of(entry: Ptr<pg_sys::RangeTblEntry>) -> Vec<u8> {
    // SAFETY: every entry has an `eref` with a name.
    unsafe { CStr::from_ptr((*entry.eref).aliasname).to_bytes().to_vec() }
}

impl Root {
    /// The relation with this range table index, if the query block has one.
    pub fn rel(self, index: usize) -> Option<Rel> {
        if index >= self.simple_rel_array_size as usize {
            return None;
        }
        // SAFETY: the array has that many entries, each null or a relation.
        unsafe { Ptr::new(*self.simple_rel_array.add(index)) }
    }

    /// The relations that the query block joins, without their partitions.
    pub fn base_rels(self) -> Vec<Rel> {
        let all = (1..self.simple_rel_array_size as usize).filter_map(|index| self.rel(index));
        all.filter(|rel| rel.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL).collect()
    }

    /// The range table entry of a relation that is no join.
    pub fn entry(self, rel: Rel) -> Ptr<pg_sys::RangeTblEntry> {
        assert!(self.rel(rel.relid as usize) == Some(rel), "the relation belongs to this query block");
        // SAFETY: the array is as long as that of the relations, and has an entry for each of them.
        unsafe { Ptr::of(*self.simple_rte_array.add(rel.relid as usize)) }
    }

    /// The name that the query uses for a relation, in the server's encoding.
    pub fn alias(self, rel: Rel) -> Vec<u8> {
        alias_of(self.entry(rel))
    }

    /// The same while the server builds the relation, which is then not yet among the query block's.
    pub fn alias_of_new(self, rel: Rel) -> Vec<u8> {
        assert!(rel.relid < self.simple_rel_array_size as u32, "the relation has a range table entry");
        // SAFETY: the array has that many members, each null or an entry.
        alias_of(unsafe { Ptr::of(*self.simple_rte_array.add(rel.relid as usize)) })
    }

    /// The partitions or inheritance children of a relation, one level down, that were not pruned.
    pub fn children(self, rel: Rel) -> Vec<Rel> {
        // SAFETY: the field is a list of AppendRelInfo.
        let links = unsafe { items::<pg_sys::AppendRelInfo>(self.append_rel_list) };
        links
            .filter(|link| link.parent_relid == rel.relid)
            .filter_map(|link| self.rel(link.child_relid as usize))
            .filter(|child| !child.is_empty())
            .collect()
    }

    /// The relations that hold a relation's rows: itself, or its descendants without children.
    pub fn leaves(self, rel: Rel) -> Vec<Rel> {
        check_stack_depth();
        if self.entry(rel).inh {
            self.children(rel).into_iter().flat_map(|child| self.leaves(child)).collect()
        } else {
            vec![rel]
        }
    }

    /// The table that the query names to get at this one: a partition's or a child's topmost parent, or itself.
    pub fn named_table(self, mut rel: Rel) -> Rel {
        // SAFETY: the array is null or has an entry for each relation, which is null unless that is a child.
        let link = |rel: Rel| unsafe { Ptr::new(*Ptr::new(self.append_rel_array)?.raw().add(rel.relid as usize)) };
        let parent = |rel: Rel| self.rel(link(rel)?.parent_relid as usize);
        while let Some(parent) = parent(rel).filter(|parent| parent.rtekind == pg_sys::RTEKind::RTE_RELATION) {
            rel = parent;
        }
        rel
    }

    /// Whether the server has made the query block's final paths, so that none of its estimates will change.
    pub fn is_planned(self) -> bool {
        !self.upper_rels[pg_sys::UpperRelationKind::UPPERREL_FINAL as usize].is_null()
    }

    /// Whether it reads columns of a block around it, and so runs again for each of that one's rows.
    pub fn is_correlated(self) -> bool {
        std::iter::successors(self.parent(), |block| block.parent()).any(|block| !block.plan_params.is_null())
    }

    /// Whether it runs once, and a block around it goes on to join or compare its rows.
    pub fn feeds_other_relations(self) -> bool {
        let has_others = |block: Root| {
            let query = block.query();
            query.hasSubLinks || query.range_table().nth(1).is_some()
        };
        !self.is_correlated() && std::iter::successors(self.parent(), |block| block.parent()).any(has_others)
    }

    /// Whether its groups, in the order in which they come, need no sort.
    pub fn sorts_as_it_groups(self) -> bool {
        // SAFETY: both fields are lists of path keys, which it only compares.
        unsafe { pg_sys::pathkeys_contained_in(self.sort_pathkeys, self.group_pathkeys) }
    }

    /// The rows that its `LIMIT` reads. From 1 on, the block's fraction is a number of rows.
    pub fn limit(self) -> Option<f64> {
        Some(self.tuple_fraction).filter(|&rows| rows >= 1.0 && !self.query().limitCount.is_null())
    }

    /// The fraction of its joins' `rows` rows that it is expected to read.
    pub fn fraction_read(self, rows: f64) -> f64 {
        match self.tuple_fraction {
            // From 1 on it is a number of rows, and 0 stands for all.
            wanted @ 1.0.. => (wanted / rows).min(1.0),
            fraction if fraction > 0.0 => fraction,
            _ => 1.0,
        }
    }

    /// How many joins the server has made in this query block.
    pub fn join_count(self) -> usize {
        // SAFETY: the field is a list.
        unsafe { cells(self.join_rel_list).len() }
    }

    /// The joins that the server has made in this query block.
    pub fn joins(self) -> impl Iterator<Item = Rel> {
        // SAFETY: the field is a list of relations. It is read anew for each, so it may change meanwhile.
        (0..).map_while(move |at| unsafe { Ptr::new(cells(self.join_rel_list).get(at)?.ptr_value.cast()) })
    }

    /// Forgets all joins but the first `count`, as the genetic search does.
    pub fn forget_joins(self, count: usize) {
        // SAFETY: the server rebuilds the hash table from the list when it needs it.
        unsafe {
            (*self.raw()).join_rel_list = pg_sys::list_truncate(self.join_rel_list, count as i32);
            (*self.raw()).join_rel_hash = null_mut();
        }
    }

    /// Runs `work` in memory that lasts as long as the query block. The genetic search frees its own after each trial.
    pub fn in_lasting_memory<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context is the one that the query block itself lives in.
        unsafe { pgrx::PgMemoryContexts::For(self.planner_cxt).switch_to(|_| work()) }
    }

    /// Makes a cached plan be made again when the role changes.
    pub fn depends_on_role(self) {
        // SAFETY: every query block has its global state.
        unsafe { (*self.glob).dependsOnRole = true }
    }
}
