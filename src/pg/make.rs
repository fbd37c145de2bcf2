//! Makes expressions and the items of a `FROM` clause, in the current memory context.
//!
//! The arguments become parts of the result. Copy one that is used elsewhere too: the planner changes trees in place.

use super::compat;
use super::nodes::{Node, Ptr, list_of};
use super::parameters::TypedValue;
use super::query::Query;
use pgrx::pg_sys::{self, BoolExprType, NodeTag, Oid, SubLinkType};
use std::ptr::null_mut;

/// The location of what the user did not write.
pub(super) const NOWHERE: i32 = -1;

/// Moves a structure into the server's memory, under that tag.
///
/// # Safety
/// The tag is the structure's, and its fields are valid for it.
pub(super) unsafe fn node<T>(tag: NodeTag, value: T) -> Ptr<T> {
    // SAFETY: the memory is large enough and aligned, and by the caller's promise the structure starts with a tag.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer.cast::<NodeTag>().write(tag);
        Ptr::of(pointer)
    }
}

/// # Safety
/// As for [`node`].
unsafe fn any_node<T>(tag: NodeTag, value: T) -> Node {
    // SAFETY: the caller's promise.
    unsafe { Node::of(node(tag, value).raw().cast()) }
}

fn raw(node: Option<Node>) -> *mut pg_sys::Node {
    node.map_or(null_mut(), Ptr::raw)
}

/// Column `number` of the range table's entry `index`, of the type of `like`. `nulled_by` is an outer join in between.
pub fn column(index: usize, number: usize, like: Node, nulled_by: Option<usize>) -> Node {
    // SAFETY: these only read the expression, and make a node.
    let column = unsafe {
        let modifier = pg_sys::exprTypmod(like.raw());
        Ptr::of(pg_sys::makeVar(index as i32, number as i16, like.result_type(), modifier, like.collation(), 0))
    };
    compat::set_nulling_join(column, nulled_by);
    column.as_node()
}

pub fn null_like(like: Node) -> Node {
    // SAFETY: these only read the expression, and make a node.
    unsafe {
        Node::of(pg_sys::makeNullConst(like.result_type(), pg_sys::exprTypmod(like.raw()), like.collation()).cast())
    }
}

pub fn bigint(value: i64) -> Node {
    // SAFETY: a bigint has eight bytes, and is passed by value on the machines that pgrx supports.
    unsafe { Node::of(pg_sys::makeConst(pg_sys::INT8OID, -1, Oid::INVALID, 8, value.into(), false, true).cast()) }
}

pub fn float(value: f64) -> Node {
    // SAFETY: a `float8` is passed as its bits.
    unsafe { TypedValue::copy_of(pg_sys::FLOAT8OID, value.to_bits().into()) }.to_constant(Oid::INVALID)
}

/// `None` if the type has no arrays, or is one.
pub fn array(of_type: Oid, collation: Oid, elements: &[Node]) -> Option<Node> {
    // SAFETY: a catalog look-up.
    let array_typeid = Some(unsafe { pg_sys::get_array_type(of_type) }).filter(|&array| array != Oid::INVALID)?;
    let elements = list_of(elements.iter().copied());
    let array = pg_sys::ArrayExpr {
        array_typeid,
        array_collid: collation,
        element_typeid: of_type,
        elements,
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    Some(unsafe { any_node(NodeTag::T_ArrayExpr, array) })
}

/// `value operator ANY (array)`.
pub fn any_element(opno: Oid, inputcollid: Oid, value: Node, array: Node) -> Node {
    let (opfuncid, args) = (super::lookup::get_opcode(opno), list_of([value, array]));
    let test = pg_sys::ScalarArrayOpExpr {
        opno,
        opfuncid,
        useOr: true,
        inputcollid,
        args,
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_ScalarArrayOpExpr, test) }
}

pub fn truth() -> Node {
    // SAFETY: it only makes a node.
    unsafe { Node::of(pg_sys::makeBoolConst(true, false)) }
}

fn boolean(kind: BoolExprType::Type, arguments: &[Node]) -> Node {
    // SAFETY: it takes a list of conditions.
    unsafe { Node::of(pg_sys::makeBoolExpr(kind, list_of(arguments.iter().copied()), NOWHERE).cast()) }
}

/// `None` for no condition.
pub fn and(conditions: &[Node]) -> Option<Node> {
    if conditions.len() > 1 { Some(boolean(BoolExprType::AND_EXPR, conditions)) } else { conditions.first().copied() }
}

/// `None` for no arm.
pub fn or(arms: &[Node]) -> Option<Node> {
    if arms.len() > 1 { Some(boolean(BoolExprType::OR_EXPR, arms)) } else { arms.first().copied() }
}

pub fn not(condition: Node) -> Node {
    boolean(BoolExprType::NOT_EXPR, &[condition])
}

pub fn is_not_true(condition: Node) -> Node {
    let (arg, booltesttype) = (condition.raw().cast(), pg_sys::BoolTestType::IS_NOT_TRUE);
    let test = pg_sys::BooleanTest { arg, booltesttype, location: NOWHERE, ..Default::default() };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_BooleanTest, test) }
}

fn null_test(value: Node, nulltesttype: pg_sys::NullTestType::Type) -> Node {
    let test = pg_sys::NullTest { arg: value.raw().cast(), nulltesttype, location: NOWHERE, ..Default::default() };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_NullTest, test) }
}

/// Of the value itself, even if it is a row.
pub fn is_null(value: Node) -> Node {
    null_test(value, pg_sys::NullTestType::IS_NULL)
}

pub fn is_not_null(value: Node) -> Node {
    null_test(value, pg_sys::NullTestType::IS_NOT_NULL)
}

/// The operator must take the sides' types, and return a Boolean.
pub fn comparison(opno: Oid, collation: Oid, left: Node, right: Node) -> Node {
    let call = pg_sys::OpExpr {
        opno,
        opfuncid: super::lookup::get_opcode(opno),
        opresulttype: pg_sys::BOOLOID,
        inputcollid: collation,
        args: list_of([left, right]),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_OpExpr, call) }
}

/// Both are of one type.
pub fn coalesce(value: Node, otherwise: Node) -> Node {
    let call = pg_sys::CoalesceExpr {
        coalescetype: value.result_type(),
        coalescecollid: value.collation(),
        args: list_of([value, otherwise]),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_CoalesceExpr, call) }
}

/// `CASE WHEN condition THEN value ELSE otherwise END`. Both values are of one type.
pub fn case(condition: Node, value: Node, otherwise: Node) -> Node {
    let (expr, result) = (condition.raw().cast(), value.raw().cast());
    let arm = pg_sys::CaseWhen { expr, result, location: NOWHERE, ..Default::default() };
    // SAFETY: each tag is its structure's.
    unsafe {
        let case = pg_sys::CaseExpr {
            casetype: value.result_type(),
            casecollid: value.collation(),
            args: list_of([any_node(NodeTag::T_CaseWhen, arm)]),
            defresult: otherwise.raw().cast(),
            location: NOWHERE,
            ..Default::default()
        };
        any_node(NodeTag::T_CaseExpr, case)
    }
}

/// A call of one of the server's functions, which takes the arguments' types and no collation.
pub fn call(function: u32, arguments: &[Node]) -> Node {
    let call = pg_sys::FuncExpr {
        funcid: function.into(),
        funcresulttype: super::lookup::get_func_rettype(function.into()),
        args: list_of(arguments.iter().copied()),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_FuncExpr, call) }
}

/// It panics if there is no such cast.
pub fn cast(value: Node, to: Oid) -> Node {
    let (context, form) = (pg_sys::CoercionContext::COERCION_EXPLICIT, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
    if value.result_type() == to {
        return value;
    }
    // SAFETY: it needs no parser state for an expression of a known type.
    unsafe {
        let from = value.result_type();
        Node::of(pg_sys::coerce_to_target_type(null_mut(), value.raw(), from, to, -1, context, form, NOWHERE))
    }
}

/// A value with the modifier and the collation of another of its type.
pub fn labelled_like(value: Node, like: Node) -> Node {
    // SAFETY: these only read the expressions, and make a node.
    unsafe {
        let (modifier, collation) = (pg_sys::exprTypmod(like.raw()), like.collation());
        if (pg_sys::exprTypmod(value.raw()), value.collation()) == (modifier, collation) {
            return value;
        }
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        Node::of(pg_sys::makeRelabelType(value.raw().cast(), like.result_type(), modifier, collation, form).cast())
    }
}

/// `LEAST` or `GREATEST` of values of one type, under that collation.
pub fn extreme(op: pg_sys::MinMaxOp::Type, collation: Oid, values: &[Node]) -> Node {
    let call = pg_sys::MinMaxExpr {
        op,
        minmaxtype: values[0].result_type(),
        minmaxcollid: values[0].collation(),
        inputcollid: collation,
        args: list_of(values.iter().copied()),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_MinMaxExpr, call) }
}

/// The elements of an array, which must not be of a domain type.
pub fn unnest(array: Node) -> Node {
    let (element, collation) = (super::lookup::get_element_type(array.result_type()), array.collation());
    let call = pg_sys::FuncExpr {
        funcid: pg_sys::F_UNNEST_ANYARRAY.into(),
        funcresulttype: element,
        funcretset: true,
        funccollid: collation,
        inputcollid: collation,
        args: list_of([array]),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_FuncExpr, call) }
}

fn sublink(kind: SubLinkType::Type, test: Option<Node>, query: Query) -> Node {
    let link = pg_sys::SubLink {
        subLinkType: kind,
        testexpr: raw(test),
        subselect: query.raw().cast(),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_SubLink, link) }
}

pub fn exists(query: Query) -> Node {
    sublink(SubLinkType::EXISTS_SUBLINK, None, query)
}

/// The query has one column.
pub fn scalar_subquery(query: Query) -> Node {
    sublink(SubLinkType::EXPR_SUBLINK, None, query)
}

/// `value operator ANY (query)`, for a query of one column.
pub fn any_row(operator: Oid, collation: Oid, value: Node, query: Query) -> Node {
    let output = query.outputs()[0];
    let parameter = pg_sys::Param {
        paramkind: pg_sys::ParamKind::PARAM_SUBLINK,
        paramid: 1,
        paramtype: output.result_type(),
        paramtypmod: -1,
        paramcollid: output.collation(),
        location: NOWHERE,
        ..Default::default()
    };
    // SAFETY: the tag is the structure's.
    let parameter = unsafe { any_node(NodeTag::T_Param, parameter) };
    sublink(SubLinkType::ANY_SUBLINK, Some(comparison(operator, collation, value, parameter)), query)
}

/// The item of a `FROM` clause that stands for an entry.
pub fn reference(index: usize) -> Node {
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_RangeTblRef, pg_sys::RangeTblRef { rtindex: index as i32, ..Default::default() }) }
}

/// A join whose entry is the range table's `index`.
pub(super) fn join(kind: pg_sys::JoinType::Type, sides: [Node; 2], on: Option<Node>, index: usize) -> Node {
    let [larg, rarg] = sides.map(Ptr::raw);
    let join =
        pg_sys::JoinExpr { jointype: kind, larg, rarg, quals: raw(on), rtindex: index as i32, ..Default::default() };
    // SAFETY: the tag is the structure's.
    unsafe { any_node(NodeTag::T_JoinExpr, join) }
}
