//! Questions about expressions.

use super::lookup;
use super::nodes::{Node, Ptr, items, list_of};
use super::optimizer::Root;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::{CStr, c_void};

/// A comparison of something with something else, as written.
pub struct Comparison {
    pub operator: Oid,
    pub collation: Oid,
    pub left: Node,
    pub right: Node,
}

impl Comparison {
    /// The same with its sides swapped, if the operator has a commutator.
    pub fn commuted(&self) -> Option<Comparison> {
        let operator = lookup::get_commutator(self.operator);
        (operator != Oid::INVALID).then_some(Comparison {
            operator,
            collation: self.collation,
            left: self.right,
            right: self.left,
        })
    }
}

/// A call of one of the server's own aggregates.
pub struct AggregateCall {
    /// It lives in the planner's memory.
    pub name: &'static CStr,
    pub is_distinct: bool,
    /// None for `count(*)`.
    pub argument: Option<Node>,
    pub filter: Option<Node>,
}

pub fn aggregate_call(node: Node) -> Option<AggregateCall> {
    let is_own =
        |call: &Ptr<pg_sys::Aggref>| call.aggfnoid.to_u32() < pg_sys::FirstGenbkiObjectId && call.agglevelsup == 0;
    let call = node.downcast::<pg_sys::Aggref>().filter(is_own)?;
    // SAFETY: the look-up gives null or a C string, the arguments are target entries, and the filter is an expression.
    unsafe {
        Some(AggregateCall {
            name: CStr::from_ptr(Ptr::new(pg_sys::get_func_name(call.aggfnoid))?.raw()),
            is_distinct: !call.aggdistinct.is_null(),
            argument: items::<pg_sys::TargetEntry>(call.args).next().and_then(|entry| Node::new(entry.expr.cast())),
            filter: Node::new(call.aggfilter.cast()),
        })
    }
}

type Visitor<'a> = &'a mut dyn FnMut(Node) -> bool;

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn visit(node: *mut pg_sys::Node, context: *mut c_void) -> bool {
    // SAFETY: the walker passes null or a node, and the context that `any` gave it.
    unsafe {
        Node::new(node).is_some_and(|node| {
            (*context.cast::<Visitor>())(node) || pg_sys::expression_tree_walker(node.raw(), Some(visit), context)
        })
    }
}

impl Ptr<pg_sys::Query> {
    /// Whether `test` holds for any part of the query's own expressions. It sees a subquery there, but not its parts.
    pub fn any_expression(self, mut test: impl FnMut(Node) -> bool) -> bool {
        let mut visitor: Visitor = &mut test;
        let flags = (pg_sys::QTW_IGNORE_RC_SUBQUERIES | pg_sys::QTW_IGNORE_JOINALIASES) as i32;
        // SAFETY: the context outlives the walk.
        unsafe { pg_sys::query_tree_walker(self.raw(), Some(visit), (&raw mut visitor).cast(), flags) }
    }
}

impl Node {
    /// Whether `test` holds for this expression or any part of it. Subqueries are not entered.
    pub fn any(self, mut test: impl FnMut(Node) -> bool) -> bool {
        let mut visitor: Visitor = &mut test;
        // SAFETY: the context outlives the walk, and the boundary turns an error back into a panic.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| visit(self.raw(), (&raw mut visitor).cast())) }
    }

    pub fn result_type(self) -> Oid {
        // SAFETY: it only reads the expression.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    /// Such as the length of a `char(n)`. It is -1 if there is none.
    pub fn type_modifier(self) -> i32 {
        // SAFETY: it only reads the expression.
        unsafe { pg_sys::exprTypmod(self.raw()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: it only reads the expression.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    pub fn equals(self, other: Node) -> bool {
        // SAFETY: it only reads both.
        unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }

    /// The plain column of this query block that the expression is, casts that change nothing aside.
    pub fn column(self) -> Option<Ptr<pg_sys::Var>> {
        self.without_relabel().downcast::<pg_sys::Var>().filter(|var| var.varlevelsup == 0 && var.varattno > 0)
    }

    pub fn comparison(self) -> Option<Comparison> {
        let call = self.downcast::<pg_sys::OpExpr>()?;
        let [left, right] = call.arguments()[..] else { return None };
        Some(Comparison { operator: call.opno, collation: call.inputcollid, left, right })
    }

    /// The expression with known parameters and stable functions replaced by their present values.
    pub fn folded(self, root: Root) -> Node {
        if matches!(self.type_, NodeTag::T_Const | NodeTag::T_Var) {
            return self;
        }
        // SAFETY: it returns a simplified copy.
        unsafe { Node::of(pg_sys::estimate_expression_value(root.raw(), self.raw())) }
    }

    /// The columns that the expression reads, if it can be evaluated from them alone without any effect.
    pub fn pure_inputs(self) -> Option<Vec<Ptr<pg_sys::Var>>> {
        use NodeTag::*;
        let mut columns: Vec<Ptr<pg_sys::Var>> = Vec::new();
        let impure = self.any(|node| match node.type_ {
            T_Var => node.column().is_none_or(|var| {
                if !columns.iter().any(|seen| (seen.varno, seen.varattno) == (var.varno, var.varattno)) {
                    columns.push(var);
                }
                false
            }),
            T_Param | T_SubLink | T_SubPlan | T_AlternativeSubPlan | T_PlaceHolderVar | T_Aggref | T_GroupingFunc
            | T_WindowFunc | T_CurrentOfExpr => true,
            T_FuncExpr => node.downcast::<pg_sys::FuncExpr>().is_some_and(|call| call.funcretset),
            _ => false,
        });
        (!impure && !self.is_volatile()).then_some(columns)
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: it only reads the expression and the catalog.
        unsafe { pg_sys::contain_volatile_functions(self.raw()) }
    }

    pub fn has_subplan(self) -> bool {
        self.any(|node| node.type_ == NodeTag::T_SubPlan)
    }

    /// Whether it has a stable or a volatile function.
    pub fn is_mutable(self) -> bool {
        // SAFETY: it only reads the expression and the catalog.
        unsafe { pg_sys::contain_mutable_functions(self.raw()) }
    }

    pub fn returns_set(self) -> bool {
        // SAFETY: it only reads the expression.
        unsafe { pg_sys::expression_returns_set(self.raw()) }
    }

    /// The columns of this query block that the expression reads, as often as it does.
    pub fn columns(self) -> Vec<Ptr<pg_sys::Var>> {
        let mut columns = Vec::new();
        self.any(|node| {
            columns.extend(node.downcast::<pg_sys::Var>().filter(|var| var.varlevelsup == 0));
            false
        });
        columns
    }

    /// The plan that this node runs, if it is an `= ANY` on a subquery that does not depend on the row.
    pub fn uncorrelated_any(self) -> Option<Ptr<pg_sys::SubPlan>> {
        let is_such = |plan: &Ptr<pg_sys::SubPlan>| {
            plan.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK && plan.parParam.is_null()
        };
        // SAFETY: each node is of its tag's type. An `EXISTS` with a simple key has such a plan as its alternative.
        unsafe {
            match self.type_ {
                NodeTag::T_SubPlan => Some(Ptr::of(self.raw().cast())).filter(is_such),
                NodeTag::T_AlternativeSubPlan => {
                    items((*self.raw().cast::<pg_sys::AlternativeSubPlan>()).subplans).find(is_such)
                }
                _ => None,
            }
        }
    }
}

impl Ptr<pg_sys::FuncExpr> {
    pub fn arguments(self) -> Vec<Node> {
        // SAFETY: a call's arguments are expressions.
        unsafe { items(self.args) }.collect()
    }
}

impl Ptr<pg_sys::SubPlan> {
    /// What compares a value with the subquery's rows.
    pub fn test(self) -> Option<Node> {
        // SAFETY: the field is null or an expression.
        unsafe { Node::new(self.testexpr) }
    }
}

/// The `AND` of some conditions.
pub fn conjunction(conditions: &[Node]) -> Node {
    // SAFETY: it takes a list of expressions, and returns an expression.
    unsafe { Node::of(pg_sys::make_ands_explicit(list_of(conditions.iter().copied())).cast()) }
}
