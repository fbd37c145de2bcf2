//! What differs between the server's major versions.

use super::nodes::{Node, Ptr};
use super::optimizer::{Clause, Root};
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
