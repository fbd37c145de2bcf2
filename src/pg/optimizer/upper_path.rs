//! The paths above the joins: sorts, groupings and windows.

use super::{Path, Root};
use crate::pg::nodes::{Ptr, cells};
use pgrx::pg_sys::{self, NodeTag, QualCost};

unsafe extern "C-unwind" {
    fn get_agg_clause_costs(
        root: *mut pg_sys::PlannerInfo,
        split: pg_sys::AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
}

impl Path {
    /// The only input of a step above the joins.
    pub fn upper_input(self) -> Option<Path> {
        use NodeTag::*;
        let is_step =
            matches!(self.type_, T_AggPath | T_GroupPath | T_UpperUniquePath | T_WindowAggPath | T_ProjectSetPath);
        // SAFETY: each of these starts like a MaterialPath: a Path, then its input.
        is_step.then(|| unsafe { Path::of((*self.raw().cast::<pg_sys::MaterialPath>()).subpath) }).or(self.input())
    }
}

/// What the functions of an aggregation declare.
pub struct AggregateCosts {
    pub per_row: f64,
    /// With the conditions of `HAVING`.
    pub per_group: f64,
    pub setup: f64,
}

impl Ptr<pg_sys::AggPath> {
    pub fn keys(self) -> usize {
        // SAFETY: the field is a list.
        unsafe { cells(self.groupClause).len() }
    }

    pub fn declared_costs(self, root: Root) -> AggregateCosts {
        let (mut costs, mut having) = (pg_sys::AggClauseCosts::default(), QualCost::default());
        // SAFETY: both only read the query block and the list of conditions, and fill in the structures.
        unsafe {
            // A DISTINCT is an Agg too, and has no functions, whatever the block has.
            if root.upper_rels[pg_sys::UpperRelationKind::UPPERREL_DISTINCT as usize].is_null() {
                pg_sys::ffi::pg_guard_ffi_boundary(|| get_agg_clause_costs(root.raw(), self.aggsplit, &mut costs));
            }
            pg_sys::cost_qual_eval(&mut having, self.qual, root.raw());
        }
        AggregateCosts {
            per_row: costs.transCost.per_tuple,
            per_group: costs.finalCost.per_tuple + having.per_tuple,
            setup: costs.transCost.startup + costs.finalCost.startup + having.startup,
        }
    }
}
