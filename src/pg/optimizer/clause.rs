//! Conditions, and the classes of expressions that they make equal.

use super::{Class, Clause, Rel, Root};
use crate::pg::nodes::{Node, Ptr, cells, items, list_of};
use crate::pg::server_settings;
use pgrx::pg_sys::{self, JoinType};
use std::ptr::null_mut;

/// Stands in for a `cpu_operator_cost` of zero, as a divisor.
const MIN_OPERATOR_COST: f64 = 1e-9;

impl Clause {
    /// A clause that calls no operator, such as a test for NULL, still takes the time of this many.
    pub const MIN_OPERATORS: f64 = 0.5;

    /// What one evaluation costs.
    pub fn cost(self, root: Root) -> pg_sys::QualCost {
        let mut cost = self.eval_cost;
        if cost.startup < 0.0 {
            // SAFETY: it reads the clause, and remembers the answer in it.
            unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.raw().cast(), root.raw()) };
        }
        cost
    }

    /// An `EXISTS` with a simple key can run once for each row, or once into a hash table. The server costs the first, but
    /// then takes the second if that is cheaper.
    fn saved_by_hashing(self, root: Root) -> f64 {
        if !root.hasAlternativeSubPlans {
            return 0.0;
        }
        let read = root.base_rels().into_iter().filter(|&rel| self.clause_relids().contains(rel));
        let (calls, mut saved) = (read.map(|rel| rel.rows).fold(1.0, f64::max), 0.0);
        self.expression().any(|node| {
            if let Some(choice) = node.downcast::<pg_sys::AlternativeSubPlan>() {
                // SAFETY: the field is a list of this type.
                let plans = unsafe { items::<pg_sys::SubPlan>(choice.subplans) };
                let costs: Vec<f64> = plans.map(|plan| plan.per_call_cost + plan.startup_cost / calls).collect();
                saved += costs.iter().map(|cost| costs[0] - cost).fold(0.0, f64::max);
            }
            false
        });
        saved
    }

    /// The same in simple operators.
    pub fn operators(self, root: Root) -> f64 {
        (self.cost(root).per_tuple - self.saved_by_hashing(root)).max(0.0)
            / server_settings::cpu_operator_cost().max(MIN_OPERATOR_COST)
    }

    /// The fraction of an inner join's row pairs that the server expects to pass it.
    pub fn stock_join_selectivity(self, root: Root) -> f64 {
        let (left, right) =
            if self.can_join { (self.left_relids, self.right_relids) } else { (self.clause_relids, null_mut()) };
        let mut join = pg_sys::SpecialJoinInfo {
            type_: pg_sys::NodeTag::T_SpecialJoinInfo,
            jointype: JoinType::JOIN_INNER,
            min_lefthand: left,
            syn_lefthand: left,
            min_righthand: right,
            syn_righthand: right,
            ..Default::default()
        };
        // SAFETY: the server describes an inner join to its estimators in just this way.
        unsafe { pg_sys::clause_selectivity(root.raw(), self.raw().cast(), 0, JoinType::JOIN_INNER, &mut join) }
    }
}

impl Node {
    /// What computing an expression costs, in simple operators.
    pub fn operators(self, root: Root) -> f64 {
        if self.column().is_some() {
            return 0.0;
        }
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: it reads the expression, and fills in the structure.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, self.raw(), root.raw()) };
        cost.per_tuple / server_settings::cpu_operator_cost().max(MIN_OPERATOR_COST)
    }
}

impl Class {
    /// The class that this one has become part of, or itself.
    pub fn current(self) -> Class {
        // SAFETY: the field is null or another class.
        unsafe { Ptr::new(self.ec_merged) }.map_or(self, Class::current)
    }

    /// The B-tree equality between two member types.
    pub fn equality(self, left: pg_sys::Oid, right: pg_sys::Oid) -> Option<pg_sys::Oid> {
        // SAFETY: the field is a list of OIDs, and the function is a catalog look-up.
        unsafe {
            let operator = |family: &pg_sys::ListCell| {
                pg_sys::get_opfamily_member(family.oid_value, left, right, pg_sys::BTEqualStrategyNumber as i16)
            };
            cells(self.ec_opfamilies).iter().map(operator).find(|&operator| operator != pg_sys::Oid::INVALID)
        }
    }
}

/// The fraction of a relation's rows that the server expects to pass clauses, with other relations' columns as constants.
pub fn stock_selectivity(root: Root, rel: Rel, clauses: &[Clause]) -> f64 {
    let list = list_of(clauses.iter().copied());
    // SAFETY: a list of this query block's clauses.
    unsafe { pg_sys::clauselist_selectivity(root.raw(), list, rel.relid as i32, JoinType::JOIN_INNER, null_mut()) }
}
