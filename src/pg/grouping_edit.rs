//! Reads and changes how a query groups, before it is planned. What is changed must be a copy of our own.

use super::nodes::{Node, Ptr, items, list_of};
use super::query::Query;
use super::{compat, lookup};
use pgrx::pg_sys::{self, SortGroupClause};
use std::ptr::null_mut;

impl Query {
    fn group_clauses(self) -> Vec<Ptr<SortGroupClause>> {
        // SAFETY: the field is a list of this type.
        unsafe { items(self.groupClause) }.collect()
    }

    /// What it groups by, each with whether it does so by its type's usual equality.
    pub fn group_keys(self) -> Vec<(Node, bool)> {
        let targets = self.targets();
        let key = |clause: Ptr<SortGroupClause>| {
            let target = targets.iter().find(|target| target.ressortgroupref == clause.tleSortGroupRef);
            let key = target.expect("a key has a target").expression();
            (key, clause.eqop == lookup::grouping_operators(key.result_type()).equal)
        };
        self.group_clauses().into_iter().map(key).collect()
    }

    /// It stays an output. The query must have no grouping sets.
    pub fn remove_group_key(self, at: usize) {
        let mut clauses = self.group_clauses();
        clauses.remove(at);
        // SAFETY: the field gets a list of its kind.
        unsafe { (*self.raw()).groupClause = list_of(clauses) };
    }

    /// Replaces each part that reads the joined rows by another of the same type.
    pub fn replace_upper_parts(self, replace: impl Fn(Node) -> Node) {
        for target in self.targets() {
            target.set_expression(replace(target.expression()));
        }
        for entry in self.range_table() {
            compat::set_group_keys(entry, compat::group_keys(entry).into_iter().map(&replace).collect());
        }
        // SAFETY: the field gets null or a condition.
        unsafe { (*self.raw()).havingQual = self.having().map_or(null_mut(), |having| replace(having).raw()) };
    }

    /// Makes each row a result, and `HAVING` a part of `WHERE`. It must have no aggregate left, and no grouping sets.
    pub fn remove_grouping(self) {
        compat::remove_grouping_entry(self);
        if let Some(having) = self.having() {
            self.add_condition(having);
        }
        // SAFETY: a query is valid without these.
        let query = unsafe { &mut *self.raw() };
        (query.groupClause, query.havingQual, query.hasAggs) = (null_mut(), null_mut(), false);
    }

    /// Call it after its select list has gained an aggregate.
    pub fn note_aggregate(self) {
        // SAFETY: a plain flag.
        unsafe { (*self.raw()).hasAggs = true };
    }
}

impl Ptr<pg_sys::Aggref> {
    /// Whether it sorts each group's rows for itself.
    pub fn sorts_its_rows(self) -> bool {
        (!self.aggdistinct.is_null() || !self.aggorder.is_null()) && !compat::is_presorted(self)
    }
}
