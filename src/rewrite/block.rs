//! A query block in its place among the others.

use crate::pg::nodes::{Node, Ptr};
use crate::pg::query::{Entry, Nesting, Query};
use crate::pg::{compat, lookup, memory};
use pgrx::pg_sys::{self, RTEKind};

pub type Column = Ptr<pg_sys::Var>;

#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub query: Query,
    pub parent: Option<&'a Block<'a>>,
    /// Its number in its parent's range table, if it is a subquery in `FROM`.
    pub index: Option<usize>,
}

impl<'a> Block<'a> {
    pub fn top(query: Query) -> Block<'a> {
        Block { query, parent: None, index: None }
    }

    /// A CTE of this block, or a subquery in one of its expressions.
    pub fn child(&'a self, query: Query) -> Block<'a> {
        Block { query, parent: Some(self), index: None }
    }

    /// This block, and then those around it.
    pub fn ancestors(&self) -> impl Iterator<Item = &Block<'_>> {
        std::iter::successors(Some(self), |block| block.parent)
    }

    pub fn ancestor(&self, levels: u32) -> Option<&Block<'_>> {
        self.ancestors().nth(levels as usize)
    }

    /// The query that entry `index` reads, if it is a subquery or a CTE.
    pub fn read_by(&self, index: usize) -> Option<Block<'_>> {
        let entry = self.query.entry_at(index);
        match entry.rtekind {
            RTEKind::RTE_SUBQUERY => Some(Block { query: entry.subquery()?, parent: Some(self), index: Some(index) }),
            RTEKind::RTE_CTE if !entry.self_reference => {
                let owner = self.ancestor(entry.ctelevelsup)?;
                Some(owner.child(owner.query.cte_named_by(entry)?.query()))
            }
            _ => None,
        }
    }

    /// Whether `test` holds for this block or one inside it. The outer ones come first, and it stops at the first.
    pub fn any(&self, test: &mut dyn FnMut(&Block) -> bool) -> bool {
        memory::check_stack_depth();
        if test(self) {
            return true;
        }
        let in_from = (1..).zip(self.query.range_table()).filter(|(_, entry)| entry.rtekind == RTEKind::RTE_SUBQUERY);
        if in_from.filter_map(|(index, _)| self.read_by(index)).any(|inner| inner.any(test)) {
            return true;
        }
        let has_others = self.query.hasSubLinks || !self.query.cteList.is_null();
        let others = if has_others { self.query.subqueries() } else { Vec::new() };
        let mut others = others.into_iter().filter(|it| matches!(it.nesting, Nesting::Cte | Nesting::Expression));
        others.any(|other| self.child(other.query).any(test))
    }

    pub fn entry_of(&self, column: Column) -> Entry {
        self.query.entry_at(column.varno as usize)
    }

    /// From version 18 on, a use of a grouping key is a column that stands for it. This gives the key itself.
    pub fn ungrouped(&self, expression: Node) -> Node {
        let column = expression.downcast::<pg_sys::Var>().filter(|it| it.varlevelsup == 0 && it.varattno > 0);
        let key = column.and_then(|it| compat::group_keys(self.entry_of(it)).get(it.varattno as usize - 1).copied());
        key.unwrap_or(expression)
    }

    /// All that reads the joined rows, but for the select list.
    pub fn grouping_parts(&self) -> Vec<Node> {
        self.query.range_table().flat_map(compat::group_keys).chain(self.query.having()).collect()
    }

    /// All that reads the joined rows.
    pub fn upper_parts(&self) -> Vec<Node> {
        self.grouping_parts().into_iter().chain(self.query.target_list_node()).collect()
    }

    pub fn lateral_parts(&self) -> Vec<Node> {
        self.query.range_table().flat_map(Entry::lateral_parts).collect()
    }

    /// Whether its result stays the same if a joined row comes once instead of several times.
    pub fn ignores_duplicates(&self) -> bool {
        let query = self.query;
        if query.hasWindowFuncs || query.hasTargetSRFs {
            return false;
        }
        if !query.is_grouped() {
            return !query.distinctClause.is_null();
        }
        let mut all_ignore = true;
        for part in self.upper_parts() {
            part.visit_all(&mut |node, depth| {
                if let Some(call) = node.downcast::<pg_sys::Aggref>().filter(|call| call.agglevelsup == depth) {
                    let name = lookup::builtin_name(call.aggfnoid);
                    let is_extreme = |name: String| ["min", "max", "bool_and", "bool_or", "every"].contains(&&*name);
                    all_ignore &= !call.aggdistinct.is_null() || name.is_some_and(is_extreme);
                }
            });
        }
        all_ignore
    }
}

/// The entries that these parts of a block read.
pub fn relations(parts: &[Node]) -> Vec<usize> {
    let mut all: Vec<usize> = parts.iter().flat_map(|part| part.column_uses()).map(|it| it.varno as usize).collect();
    all.sort_unstable();
    all.dedup();
    all
}

/// Whether it is the same for every row of every block: it has no column, subquery or aggregate.
pub fn is_constant(expression: Node) -> bool {
    use pg_sys::NodeTag::*;
    !expression.any(|node| match node.type_ {
        T_Param => node.downcast::<pg_sys::Param>().is_some_and(|parameter| !parameter.is_external()),
        kind => matches!(kind, T_Var | T_SubLink | T_Aggref | T_GroupingFunc | T_WindowFunc | T_CaseTestExpr),
    })
}

/// The subqueries in these parts of a block, but not those inside them.
pub fn sublinks(parts: &[Node]) -> Vec<Ptr<pg_sys::SubLink>> {
    let mut links = Vec::new();
    for part in parts {
        part.any(|node| {
            links.extend(node.downcast::<pg_sys::SubLink>());
            false
        });
    }
    links
}
