//! Questions about a query that has not been planned yet.

use super::nodes::{Node, Ptr, cells, items};
use pgrx::pg_sys::{self, NodeTag, RTEKind};

pub type Query = Ptr<pg_sys::Query>;
pub type Entry = Ptr<pg_sys::RangeTblEntry>;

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

    pub fn to_node(self) -> Node {
        // SAFETY: a query is a node.
        unsafe { Node::of(self.raw().cast()) }
    }

    /// Its range table, without a copy, for what every statement asks.
    pub fn range_table(self) -> impl Iterator<Item = Ptr<pg_sys::RangeTblEntry>> {
        // SAFETY: the field is a list of range table entries. It is looked at anew for each, so it may grow meanwhile.
        (0..).map_while(move |at| unsafe { Ptr::new(cells(self.rtable).get(at)?.ptr_value.cast()) })
    }

    /// The number of items in its `FROM` clause.
    pub fn count_from_items(self) -> usize {
        // SAFETY: the field is null or a join tree, which has a list.
        unsafe { self.jointree.as_ref().map_or(0, |tree| cells(tree.fromlist).len()) }
    }

    pub fn where_clause(self) -> Option<Node> {
        // SAFETY: the field is null or a join tree, with an optional condition.
        unsafe { Node::new(self.jointree.as_ref()?.quals) }
    }

    /// Its target list, unless that is empty.
    pub fn target_list_node(self) -> Option<Node> {
        // SAFETY: a list is null or a node.
        unsafe { Node::new(self.targetList.cast()) }
    }

    /// Its `LIMIT` and its `OFFSET`, as far as it has them.
    pub fn limits(self) -> impl Iterator<Item = Node> {
        // SAFETY: both fields are null or an expression.
        [self.limitCount, self.limitOffset].into_iter().filter_map(|limit| unsafe { Node::new(limit) })
    }
}

impl Ptr<pg_sys::RangeTblEntry> {
    /// What it has of a `TABLESAMPLE` clause, function calls, a table function and `VALUES` lists.
    pub fn row_sources(self) -> Vec<Node> {
        let parts = [self.tablesample.cast(), self.functions.cast(), self.tablefunc.cast(), self.values_lists.cast()];
        // SAFETY: each field is null, a node or a list.
        parts.into_iter().filter_map(|part| unsafe { Node::new(part) }).collect()
    }
}

impl Node {
    /// Whether `test` holds for a part of this `AND`, or for the condition itself if it is none. It allocates nothing.
    pub fn any_conjunct(self, mut test: impl FnMut(Node) -> bool) -> bool {
        match self.downcast::<pg_sys::BoolExpr>().filter(|all| all.boolop == pg_sys::BoolExprType::AND_EXPR) {
            // SAFETY: the field is a list of expressions, which nothing changes in place.
            Some(all) => unsafe { items(all.args) }.any(test),
            None => test(self),
        }
    }
}

impl Ptr<pg_sys::OpExpr> {
    /// Its two arguments, if it has two. It allocates nothing.
    pub fn sides(self) -> Option<[Node; 2]> {
        // SAFETY: the field is a list of expressions.
        let mut arguments = unsafe { items(self.args) };
        Some([arguments.next()?, arguments.next()?])
    }
}
