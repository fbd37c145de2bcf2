//! The keys by which a query block that is being planned groups and sorts its rows.

use super::nodes::{Node, Ptr, items, list_of};
use super::optimizer::Root;
use super::{compat, lookup};
use pgrx::pg_sys::{self, List, Oid, SortGroupClause};

#[derive(Clone, Copy)]
pub struct SortKey {
    pub expression: Node,
    /// Its `<` or `>`. Invalid if the key can only be hashed.
    pub operator: Oid,
    pub nulls_first: bool,
}

/// A window, with the most rows of each partition that are wanted.
pub struct TopRows {
    pub partition: Vec<SortKey>,
    pub order: Vec<SortKey>,
    pub rows: u32,
    pub with_ties: bool,
}

/// # Safety
/// Both are lists of their kind, and the entries are those that the clauses name.
unsafe fn sort_keys(clauses: *mut List, entries: *mut List) -> Vec<SortKey> {
    // SAFETY: the caller's promise.
    unsafe {
        let key = |clause: Ptr<SortGroupClause>| SortKey {
            expression: Node::of(pg_sys::get_sortgroupclause_expr(clause.raw(), entries)),
            operator: clause.sortop,
            nulls_first: clause.nulls_first,
        };
        items(clauses).map(key).collect()
    }
}

impl Ptr<pg_sys::Aggref> {
    /// Its arguments, if it has `DISTINCT`.
    pub fn distinct_keys(self) -> Vec<SortKey> {
        // SAFETY: the clauses name its arguments.
        unsafe { sort_keys(self.aggdistinct, self.args) }
    }
}

/// The greatest number that passes a comparison with a constant.
fn bound(condition: &compat::RunCondition) -> Option<u32> {
    let constant = condition.other?.downcast::<pg_sys::Const>().filter(|it| !it.constisnull)?;
    let value = match constant.consttype {
        pg_sys::INT2OID => i64::from(constant.constvalue.value() as i16),
        pg_sys::INT4OID => i64::from(constant.constvalue.value() as i32),
        pg_sys::INT8OID => constant.constvalue.value() as i64,
        _ => return None,
    };
    let operator =
        if condition.function_is_left { condition.operator } else { lookup::get_commutator(condition.operator) };
    match lookup::get_op_opfamily_strategy(operator, pg_sys::INTEGER_BTREE_FAM_OID) as u32 {
        pg_sys::BTLessStrategyNumber => value.checked_sub(1)?.try_into().ok(),
        pg_sys::BTLessEqualStrategyNumber => value.try_into().ok(),
        _ => None,
    }
}

impl Root {
    pub fn group_by(self) -> Vec<SortKey> {
        // SAFETY: the clauses are the query's own.
        unsafe { sort_keys(self.query().groupClause, self.query().targetList) }
    }

    pub fn distinct_on(self) -> Vec<SortKey> {
        // SAFETY: as above.
        unsafe { sort_keys(self.query().distinctClause, self.query().targetList) }
    }

    pub fn order_by(self) -> Vec<SortKey> {
        // SAFETY: as above.
        unsafe { sort_keys(self.query().sortClause, self.query().targetList) }
    }

    /// The first keys of its `ORDER BY`, as a list of path keys.
    pub(super) fn path_keys_of_order(self, count: usize) -> *mut List {
        // SAFETY: the server has made the classes of these clauses already.
        unsafe {
            let clauses = list_of(items::<SortGroupClause>(self.query().sortClause).take(count));
            pg_sys::make_pathkeys_for_sortclauses(self.raw(), clauses, self.processed_tlist)
        }
    }

    /// Its only window, if that just numbers the rows, and the server drops those past some number.
    pub fn top_rows(self) -> Option<TopRows> {
        let mut calls = Vec::new();
        self.query().target_list_node()?.any(|node| {
            calls.extend(node.downcast::<pg_sys::WindowFunc>());
            false
        });
        let is = |call: &Ptr<pg_sys::WindowFunc>, function: u32| call.winfnoid.to_u32() == function;
        let first = *calls.first()?;
        let ranks = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_];
        if !calls.iter().all(|call| call.winref == first.winref && ranks.iter().any(|&rank| is(call, rank))) {
            return None;
        }
        // SAFETY: the field is a list of windows, whose clauses are the query's own.
        unsafe {
            let window =
                items::<pg_sys::WindowClause>(self.query().windowClause).find(|it| it.winref == first.winref)?;
            let limits = calls.iter().filter(|call| !is(call, pg_sys::F_DENSE_RANK_)).flat_map(|&call| {
                let conditions = compat::run_conditions(window, call).into_iter();
                conditions.filter_map(move |condition| Some((bound(&condition)?, is(&call, pg_sys::F_RANK_))))
            });
            let (rows, with_ties) = limits.min().filter(|&(rows, _)| rows > 0)?;
            let [partition, order] =
                [window.partitionClause, window.orderClause].map(|clauses| sort_keys(clauses, self.query().targetList));
            Some(TopRows { partition, order, rows, with_ties })
        }
    }
}
