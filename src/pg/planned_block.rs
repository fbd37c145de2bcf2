//! The parts of a query block that the server has begun to plan, and the blocks of its subplans.

use super::lookup;
use super::memory::check_stack_depth;
use super::nodes::{Node, Ptr, cells, items, list_of};
use super::optimizer::{Rel, Root};
use pgrx::pg_sys::{self, JoinType, NodeTag, SortGroupClause};
use std::ffi::CStr;
use std::ptr::null_mut;

impl Root {
    /// The query block of the statement's subplan with this number.
    pub fn block_of_subplan(self, number: i32) -> Option<Root> {
        let at = usize::try_from(number).ok()?.checked_sub(1)?;
        // SAFETY: the list holds the query blocks of the subplans, from number 1.
        unsafe { Ptr::new(cells(self.global().subroots).get(at)?.ptr_value.cast()) }
    }

    /// Whether a condition may give another result when it is tested again. For a subplan, any of the statement's counts.
    pub fn may_vary(self, condition: Node) -> bool {
        // SAFETY: the list holds the query blocks of the subplans.
        let mut subplans = unsafe { items::<pg_sys::PlannerInfo>(self.global().subroots) };
        condition.is_volatile()
            || (condition.has_subplan() && subplans.any(|block| block.query().to_node().is_volatile()))
    }

    /// The query block of the CTE that an entry names.
    pub fn block_of_cte(self, entry: Ptr<pg_sys::RangeTblEntry>) -> Option<Root> {
        let owner = std::iter::successors(Some(self), |block| block.parent()).nth(entry.ctelevelsup as usize)?;
        // SAFETY: an entry's name is null or a C string. The lists hold CTEs, and their plans' numbers in the same order.
        unsafe {
            let name = CStr::from_ptr(Ptr::new(entry.ctename)?.raw());
            let mut ctes = items::<pg_sys::CommonTableExpr>(owner.query().cteList);
            let at = ctes.position(|cte| CStr::from_ptr(cte.ctename) == name)?;
            self.block_of_subplan(cells(owner.cte_plan_ids).get(at)?.int_value)
        }
    }

    /// What it returns, in the order of its columns.
    pub fn outputs(self) -> Vec<Option<Node>> {
        // SAFETY: the field is a list of target entries in the order of their numbers.
        let entries = unsafe { items::<pg_sys::TargetEntry>(self.query().targetList) };
        entries.map(|entry| (!entry.resjunk).then(|| entry.expression())).collect()
    }

    /// An arm's expressions for the columns of its `UNION ALL`, in their order.
    pub fn outputs_of_child(self, child: Rel) -> Vec<Option<Node>> {
        assert!(self.rel(child.relid as usize) == Some(child) && !self.append_rel_array.is_null());
        // SAFETY: the array has an entry for each relation. A child's lists an expression or null for each column.
        unsafe {
            let link = Ptr::of(*self.append_rel_array.add(child.relid as usize));
            cells(link.translated_vars).iter().map(|cell| Node::new(cell.ptr_value.cast())).collect()
        }
    }

    /// The expressions that sort or grouping clauses name. It is an error if they are not this block's.
    pub fn keys_of(self, clauses: impl IntoIterator<Item = Ptr<SortGroupClause>>) -> Vec<Node> {
        // SAFETY: it searches the target list, each entry of which has an expression.
        let key = |clause: Ptr<SortGroupClause>| unsafe {
            Node::of(pg_sys::get_sortgroupclause_expr(clause.raw(), self.query().targetList))
        };
        clauses.into_iter().map(key).collect()
    }

    /// Its `GROUP BY` expressions, or else those of its `DISTINCT`. No two of its rows agree on them all.
    pub fn unique_keys(self) -> Vec<Node> {
        let query = self.query();
        let clauses = if query.groupClause.is_null() { query.distinctClause } else { query.groupClause };
        // SAFETY: both fields are lists of such clauses.
        self.keys_of(unsafe { items(clauses) })
    }

    pub fn first_sort_clause(self) -> Option<Ptr<SortGroupClause>> {
        // SAFETY: the field is a list of such clauses.
        unsafe { items(self.query().sortClause) }.next()
    }

    /// The `PARTITION BY` expressions of a call's window.
    pub fn partition_keys(self, call: Ptr<pg_sys::WindowFunc>) -> Option<Vec<Node>> {
        // SAFETY: the field is a list of windows, each with a list of such clauses.
        unsafe {
            let mut windows = items::<pg_sys::WindowClause>(self.query().windowClause);
            Some(self.keys_of(items(windows.find(|window| window.winref == call.winref)?.partitionClause)))
        }
    }

    /// The conditions of a table's row security, on its own columns. `None` if it has none.
    ///
    /// A table's filters will not do: from `tenant = 5` and a policy on `tenant` the server derives one filter, by the
    /// user's constant, and tests elsewhere that the two agree.
    pub fn policy_of(self, table: Rel) -> Option<Vec<Node>> {
        let named = self.named_table(table);
        if self.entry(named).securityQuals.is_null() {
            return None;
        }
        let conditions = self.entry(named).policies().into_iter().flat_map(|policy| match policy.type_ {
            NodeTag::T_List => listed_conditions(Some(policy)),
            _ => vec![policy],
        });
        Some(conditions.map(|condition| self.translated(condition, named, table)).collect())
    }

    /// An expression on a parent, with the columns of one of its descendants.
    fn translated(self, expression: Node, ancestor: Rel, table: Rel) -> Node {
        if table == ancestor {
            return expression;
        }
        check_stack_depth();
        // SAFETY: a descendant has a link to its parent in the array. The function returns a translated copy.
        unsafe {
            let link = self.append_rel_array.add(table.relid as usize);
            let parent = self.rel(Ptr::of(*link).parent_relid as usize).expect("a child has a parent");
            let expression = self.translated(expression, ancestor, parent);
            Node::of(pg_sys::adjust_appendrel_attrs(self.raw(), expression.raw(), 1, link))
        }
    }

    /// The reverse. `None` if it reads a column that only the descendant has.
    pub fn in_terms_of(self, ancestor: Rel, table: Rel, expression: Node) -> Option<Node> {
        if table == ancestor {
            return Some(expression);
        }
        let (ours, theirs) = (self.entry(table).relid, self.entry(ancestor).relid);
        let copy = expression.copy();
        for column in copy.columns() {
            let number = lookup::column_of_child(ours, Some(column.varattno).filter(|&it| it > 0)?, theirs);
            column.redirect(ancestor.relid as usize, usize::try_from(number).ok().filter(|&it| it > 0)?);
        }
        Some(copy)
    }

    pub fn having_conditions(self) -> Vec<Node> {
        // SAFETY: the field is null or a node.
        listed_conditions(unsafe { Node::new(self.query().havingQual) })
    }

    /// The conditions in `WHERE`, and in the `ON` of each join whose type `is_wanted`, as they were written.
    pub fn written_conditions(self, is_wanted: impl Fn(JoinType::Type) -> bool) -> Vec<Node> {
        let mut conditions = Vec::new();
        // SAFETY: a planned query has a join tree. Each node is of its tag's type, with null or a node as its condition.
        unsafe {
            Node::of(self.query().jointree.cast()).any(|node| {
                let written = match node.type_ {
                    NodeTag::T_FromExpr => (*node.raw().cast::<pg_sys::FromExpr>()).quals,
                    NodeTag::T_JoinExpr => {
                        let join = Ptr::of(node.raw().cast::<pg_sys::JoinExpr>());
                        if is_wanted(join.jointype) { join.quals } else { null_mut() }
                    }
                    _ => null_mut(),
                };
                conditions.extend(listed_conditions(Node::new(written)));
                false
            });
        }
        conditions
    }

    /// The groups of this block's `keys` that the server expects among so many rows.
    pub fn stock_groups(self, keys: &[Node], rows: f64) -> f64 {
        // SAFETY: it reads a list of expressions, and raises an error for a relation that the block lacks.
        unsafe { pg_sys::estimate_num_groups(self.raw(), list_of(keys.iter().copied()), rows, null_mut(), null_mut()) }
    }

    /// The fraction of groups that the server expects to pass some of this block's `HAVING` conditions.
    pub fn stock_having_selectivity(self, conditions: &[Node]) -> f64 {
        let list = list_of(conditions.iter().copied());
        // SAFETY: the server asks the same of the whole list.
        unsafe { pg_sys::clauselist_selectivity(self.raw(), list, 0, JoinType::JOIN_INNER, null_mut()) }
    }
}

/// The server makes a list of a condition's parts before it plans a query block.
fn listed_conditions(condition: Option<Node>) -> Vec<Node> {
    match condition {
        // SAFETY: a list in a condition's place holds expressions.
        Some(list) if list.type_ == NodeTag::T_List => unsafe { items(list.raw().cast()) }.collect(),
        _ => Vec::new(),
    }
}
