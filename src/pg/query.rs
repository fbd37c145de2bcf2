//! Questions about a query that has not been planned yet.

use super::nodes::{Node, Ptr, items};
use pgrx::pg_sys::{self, NodeTag, RTEKind};

pub type Query = Ptr<pg_sys::Query>;

/// How a query reads another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    View,
    /// Any other subquery in `FROM`.
    From,
    Cte,
    Expression,
}

pub struct Subquery {
    pub query: Query,
    pub nesting: Nesting,
}

impl Query {
    /// A deep copy, in the current memory context.
    pub fn copy(self) -> Query {
        // SAFETY: a query is a node, and its copy a query.
        unsafe { Ptr::of(pg_sys::copyObjectImpl(self.raw().cast()).cast()) }
    }

    /// The queries directly inside this one.
    pub fn subqueries(self) -> Vec<Subquery> {
        super::memory::check_stack_depth();
        let mut all = Vec::new();
        for entry in self.entries().into_iter().filter(|entry| entry.rtekind == RTEKind::RTE_SUBQUERY) {
            let Some(query) = entry.subquery() else { continue };
            // From version 16 on the entry names its view. Before, the view's query starts with an entry that does.
            let names_view = |entry: &Ptr<pg_sys::RangeTblEntry>| {
                entry.rtekind == RTEKind::RTE_RELATION && entry.relkind as u8 == pg_sys::RELKIND_VIEW
            };
            let is_view = entry.relid != pg_sys::Oid::INVALID || query.entries().first().is_some_and(names_view);
            all.push(Subquery { query, nesting: if is_view { Nesting::View } else { Nesting::From } });
        }
        // SAFETY: the field is a list of CTEs, each of which has been analyzed into a query.
        for cte in unsafe { items::<pg_sys::CommonTableExpr>(self.cteList) } {
            // SAFETY: as above.
            all.extend(unsafe { Ptr::new(cte.ctequery.cast()) }.map(|query| Subquery { query, nesting: Nesting::Cte }));
        }
        if self.hasSubLinks {
            self.any_expression(|node| {
                if node.type_ == NodeTag::T_Query {
                    // SAFETY: the node is of its tag's type.
                    all.push(Subquery { query: unsafe { Ptr::of(node.raw().cast()) }, nesting: Nesting::Expression });
                }
                false
            });
        }
        all
    }

    /// How many query blocks can lie below one another, at most. Each CTE may read the one before it.
    pub fn depth(self) -> usize {
        let subqueries = self.subqueries();
        let ctes = subqueries.iter().filter(|it| it.nesting == Nesting::Cte).count();
        ctes.max(1) + subqueries.iter().map(|it| it.query.depth()).max().unwrap_or(0)
    }

    /// Whether it calls a function in `FROM` that the planner may replace by that function's query.
    pub fn may_inline_functions(self) -> bool {
        // SAFETY: the field is NIL or a list of functions, each with an expression.
        let calls = self.entries().into_iter().flat_map(|entry| unsafe {
            items::<pg_sys::RangeTblFunction>(entry.functions).filter_map(|function| Node::new(function.funcexpr))
        });
        let mut calls = calls.filter_map(Node::downcast::<pg_sys::FuncExpr>);
        calls.any(|call| call.funcretset && call.funcid.to_u32() >= pg_sys::FirstNormalObjectId)
    }

    /// Its `LIMIT` and its `OFFSET`, as far as it has them.
    pub fn limits(self) -> impl Iterator<Item = Node> {
        // SAFETY: both fields are null or an expression.
        [self.limitCount, self.limitOffset].into_iter().filter_map(|limit| unsafe { Node::new(limit) })
    }
}
