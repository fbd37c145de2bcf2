//! Methods that only follow a pointer field: to a list, or to another structure.

use crate::pg::nodes::{Ptr, items};
use pgrx::pg_sys;

/// Declares methods that read a list field whose members have a known type.
macro_rules! lists {
    ($($owner:ty { $($method:ident: $field:ident of $member:ident),* $(,)? })*) => {$(
        impl Ptr<$owner> {$(
            pub fn $method(self) -> Vec<Ptr<pg_sys::$member>> {
                // SAFETY: the field is a list of this type, as the server's headers declare.
                unsafe { items(self.$field).collect() }
            }
        )*}
    )*};
}

lists! {
    pg_sys::PlannerInfo {
        classes: eq_classes of EquivalenceClass,
        special_joins: join_info_list of SpecialJoinInfo,
        placeholders: placeholder_list of PlaceHolderInfo,
    }
    pg_sys::RelOptInfo {
        paths: pathlist of Path,
        partial_paths: partial_pathlist of Path,
        indexes: indexlist of IndexOptInfo,
        filters: baserestrictinfo of RestrictInfo,
        join_clauses: joininfo of RestrictInfo,
    }
    pg_sys::EquivalenceClass { members: ec_members of EquivalenceMember }
    pg_sys::IndexOptInfo { filters: indrestrictinfo of RestrictInfo }
    pg_sys::IndexPath { clauses: indexclauses of IndexClause }
    pg_sys::IndexClause { conditions: indexquals of RestrictInfo }
    pg_sys::Query { entries: rtable of RangeTblEntry }
    pg_sys::SubPlan { arguments: args of Node }
    pg_sys::OpExpr { arguments: args of Node }
    pg_sys::ScalarArrayOpExpr { arguments: args of Node }
}

/// Declares methods that follow a pointer field, which may be null.
macro_rules! links {
    ($($owner:ty { $($method:ident: $field:ident to $target:ident),* $(,)? })*) => {$(
        impl Ptr<$owner> {$(
            pub fn $method(self) -> Option<Ptr<pg_sys::$target>> {
                // SAFETY: the field is null or points to this type, and lives as long as its owner.
                unsafe { Ptr::new(self.$field.cast()) }
            }
        )*}
    )*};
}

links! {
    pg_sys::PlannerInfo { parent: parent_root to PlannerInfo }
    pg_sys::RelOptInfo {
        cheapest: cheapest_total_path to Path,
        subroot: subroot to PlannerInfo,
        wrapper: fdwroutine to FdwRoutine,
    }
    pg_sys::RangeTblEntry { subquery: subquery to Query }
    pg_sys::RestrictInfo {
        class: parent_ec to EquivalenceClass,
        left_class: left_ec to EquivalenceClass,
        right_class: right_ec to EquivalenceClass,
    }
    pg_sys::PathKey { class: pk_eclass to EquivalenceClass }
    pg_sys::NullTest { argument: arg to Node }
}

/// Declares methods that follow a pointer field which is never null.
macro_rules! parts {
    ($($owner:ty { $($method:ident: $field:ident to $target:ident),* $(,)? })*) => {$(
        impl Ptr<$owner> {$(
            pub fn $method(self) -> Ptr<pg_sys::$target> {
                // SAFETY: the field points to this type, and lives as long as its owner.
                unsafe { Ptr::of(self.$field.cast()) }
            }
        )*}
    )*};
}

parts! {
    pg_sys::PlannerInfo { query: parse to Query, global: glob to PlannerGlobal }
    pg_sys::RelOptInfo { target: reltarget to PathTarget }
    pg_sys::Path { rel: parent to RelOptInfo, target: pathtarget to PathTarget }
    pg_sys::BitmapHeapPath { bitmap: bitmapqual to Path }
    pg_sys::IndexPath { index: indexinfo to IndexOptInfo }
    pg_sys::IndexClause { clause: rinfo to RestrictInfo }
    pg_sys::RestrictInfo { expression: clause to Node }
    pg_sys::EquivalenceMember { expression: em_expr to Node }
    pg_sys::TargetEntry { expression: expr to Node }
}
