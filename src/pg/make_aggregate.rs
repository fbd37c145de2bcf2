//! Makes calls of aggregates, under the rules of [`super::make`].

use super::lookup;
use super::make::{NOWHERE, node};
use super::nodes::{Node, Ptr, list_of};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ptr::null_mut;

/// Neither an ordered-set aggregate nor a hypothetical one.
const NORMAL_KIND: u8 = b'n';

fn with_inputs(call: pg_sys::Aggref, argument: Option<Node>, filter: Option<Node>) -> Node {
    // SAFETY: the tag is the structure's. Its argument is a target, and has its type in the list of types.
    unsafe {
        let target = |value: Node| Ptr::of(pg_sys::makeTargetEntry(value.raw().cast(), 1, null_mut(), false));
        let call = pg_sys::Aggref {
            args: list_of(argument.map(target)),
            aggargtypes: argument.map_or(null_mut(), |value| pg_sys::lappend_oid(null_mut(), value.result_type())),
            aggstar: argument.is_none(),
            aggfilter: filter.map_or(null_mut(), |filter| filter.raw().cast()),
            ..call
        };
        node(NodeTag::T_Aggref, call).as_node()
    }
}

fn builtin(function: u32, argument: Option<Node>, filter: Option<Node>) -> Node {
    let call = pg_sys::Aggref {
        aggfnoid: function.into(),
        aggtype: lookup::get_func_rettype(function.into()),
        inputcollid: argument.map_or(Oid::INVALID, Node::collation),
        aggkind: NORMAL_KIND as _,
        aggno: -1,
        aggtransno: -1,
        location: NOWHERE,
        ..Default::default()
    };
    with_inputs(call, argument, filter)
}

/// `count(*)` if there is no argument.
pub fn count(argument: Option<Node>, filter: Option<Node>) -> Node {
    builtin(if argument.is_some() { pg_sys::F_COUNT_ANY } else { pg_sys::F_COUNT_ }, argument, filter)
}

/// Of integers or of `numeric`.
pub fn sum(value: Node, filter: Option<Node>) -> Node {
    let function = match value.result_type() {
        pg_sys::INT2OID => pg_sys::F_SUM_INT2,
        pg_sys::INT4OID => pg_sys::F_SUM_INT4,
        pg_sys::INT8OID => pg_sys::F_SUM_INT8,
        pg_sys::NUMERICOID => pg_sys::F_SUM_NUMERIC,
        other => panic!("no exact sum for type {other:?}"),
    };
    builtin(function, Some(value), filter)
}

pub fn max_of_bigints(value: Node) -> Node {
    assert_eq!(value.result_type(), pg_sys::INT8OID);
    builtin(pg_sys::F_MAX_INT8, Some(value), None)
}

/// The same aggregate of another value of the same type. It must have one argument, and neither `DISTINCT` nor an order.
pub fn like(call: Ptr<pg_sys::Aggref>, value: Node, filter: Option<Node>) -> Node {
    with_inputs(*call, Some(value), filter)
}
