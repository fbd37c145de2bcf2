//! Questions about expressions.

use super::nodes::{Node, Ptr, items, list_of};
use super::optimizer::{Rel, Root};
use super::subquery_values::Certainty;
use super::{lookup, memory, subquery_values};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::{CStr, c_void};
use std::hash::{BuildHasher, RandomState};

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

/// Whether a column is the relation's own. The filters of an arm of a lateral `UNION ALL` may read other relations.
pub fn belongs_to(rel: Rel, var: Ptr<pg_sys::Var>) -> bool {
    var.varno as u32 == rel.relid
}

/// A condition as a comparison with one of the relation's columns on its left, commuted if need be, and that column.
pub fn column_comparison(rel: Rel, condition: Node) -> Option<(Ptr<pg_sys::Var>, Comparison)> {
    let own = |side: Node| side.column().filter(|&var| belongs_to(rel, var));
    let written = condition.comparison()?;
    let comparison = if own(written.left).is_some() { written } else { written.commuted()? };
    Some((own(comparison.left)?, comparison))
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
    let is_own = |call: &Ptr<pg_sys::Aggref>| lookup::is_built_in(call.aggfnoid) && call.agglevelsup == 0;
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

    /// The expression with known parameters, subqueries and stable functions replaced by their present values. That of a
    /// subquery may be an estimate.
    pub fn folded(self, root: Root) -> Node {
        subquery_values::substitute(root, self, Certainty::Estimated).simplified(root)
    }

    /// The same without any estimate.
    pub fn folded_exactly(self, root: Root) -> Node {
        subquery_values::substitute(root, self, Certainty::Exact).simplified(root)
    }

    fn simplified(self, root: Root) -> Node {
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

    /// The server's own functions can reach a user's: through a domain's check, a type's input, or a table turned to XML.
    pub fn may_reach_users_code(self) -> bool {
        memory::check_stack_depth();
        let tests_input = |call: Ptr<pg_sys::FuncExpr>| {
            lookup::builtin_name(call.funcid).is_some_and(|name| name.ends_with("_valid"))
        };
        let mut may_reach = match self.type_ {
            NodeTag::T_CoerceToDomain => true,
            NodeTag::T_FuncExpr | NodeTag::T_CoerceViaIO => {
                let result = self.result_type();
                result == pg_sys::XMLOID
                    || result.to_u32() >= pg_sys::FirstNormalObjectId
                    || lookup::is_pseudo_type(result)
                    || self.downcast().is_some_and(tests_input)
            }
            _ => false,
        };
        self.visit_children(|child| may_reach = may_reach || child.may_reach_users_code());
        may_reach
    }

    /// Whether a value can leave it only in an error: each of its functions is leakproof, or came with the server.
    pub fn leaks_only_by_errors(self) -> bool {
        let may_leak = |function: Oid| !lookup::is_built_in(function) && !lookup::get_func_leakproof(function);
        !self.functions().into_iter().any(may_leak) && !self.may_reach_users_code()
    }

    /// Whether it runs only code that came with the server.
    pub fn is_built_in(self) -> bool {
        self.functions().into_iter().all(lookup::is_built_in) && !self.may_reach_users_code()
    }

    /// Those that it calls, by name or through an operator or a cast.
    fn functions(self) -> Vec<Oid> {
        #[pgrx::pg_guard]
        unsafe extern "C-unwind" fn add(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: the context is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut found: Vec<Oid> = Vec::new();
        // SAFETY: it passes each function that the node itself calls to `add`, with the context.
        self.any(|node| unsafe { pg_sys::check_functions_in_node(node.raw(), Some(add), (&raw mut found).cast()) });
        found
    }

    /// A hash of all that it is, apart from the number of its one relation. No one can aim at a collision.
    pub fn digest(self) -> u64 {
        thread_local!(static KEY: RandomState = RandomState::new());
        let copy = self.copy();
        // SAFETY: only the copy is changed, and its text is a C string.
        let text = unsafe {
            for column in copy.columns() {
                ((*column.raw()).varno, (*column.raw()).varnosyn, (*column.raw()).location) = (1, 1, -1);
            }
            CStr::from_ptr(pg_sys::nodeToString(copy.raw().cast()))
        };
        KEY.with(|key| key.hash_one(text))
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
