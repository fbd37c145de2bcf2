//! Computes an aggregate in steps, from rows that each stand for as many as their weights multiply to.
//!
//!     count(x)   =>   sum(CASE WHEN x IS NOT NULL THEN weight ELSE 0 END)
//!     sum(x)     =>   sum(x * weight)
//!     avg(x)     =>   sum(x * weight) / the count
//!     min(x)     =>   min(x)
//!
//! Products are `numeric`, so that none overflows where the sum would not. Only the last step of a count is in `bigint`.

use crate::pg::expression::aggregate_call;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::{lookup, make, make_aggregate};
use crate::rewrite::proofs::INTEGERS;
use cardinal_core::grouping::DistinctCount;
use pgrx::pg_sys::{self, INT8OID, NUMERICOID, Oid};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Count,
    Sum,
    /// Such as `min`: a value that comes again changes nothing, and the same aggregate combines its partial results.
    Idempotent,
    Xor,
    DistinctCount,
    /// Any other that ignores repeated rows. It is not split.
    Whole,
}

/// An aggregate, or the sum or the count of an average.
#[derive(Clone, Copy)]
pub struct Part {
    pub kind: Kind,
    pub call: Ptr<pg_sys::Aggref>,
    pub argument: Option<Node>,
    filter: Option<Node>,
}

/// What one grouping does for a part.
pub struct Step {
    function: Function,
    /// `None` in `count(*)`.
    value: Option<Node>,
    filter: Option<Node>,
}

enum Function {
    Count,
    Sum,
    /// It is 0 for no rows.
    SumOfCounts,
    MaxOfCounts,
    Like(Ptr<pg_sys::Aggref>),
    /// This call as it is. It has `DISTINCT`.
    Whole(Node),
}

fn product(factors: &[Node], of_type: Oid) -> Node {
    let multiply = if of_type == INT8OID { pg_sys::F_INT8MUL } else { pg_sys::F_NUMERIC_MUL };
    let times = |a: Node, b: Node| make::call(multiply, &[a, b].map(|factor| make::cast(factor, of_type)));
    factors.iter().copied().reduce(times).expect("a product has a factor")
}

fn zero_like(count: Node) -> Node {
    make::cast(make::bigint(0), count.result_type())
}

/// A value that comes an even number of times cancels itself.
fn xor_of_copies(value: Node, weights: &[Node]) -> Node {
    let xor = match value.result_type() {
        pg_sys::INT2OID => pg_sys::F_INT2XOR,
        pg_sys::INT4OID => pg_sys::F_INT4XOR,
        _ => pg_sys::F_INT8XOR,
    };
    let [copies, two, zero] =
        [product(weights, NUMERICOID), make::bigint(2), make::bigint(0)].map(|it| make::cast(it, NUMERICOID));
    let is_even = make::call(pg_sys::F_NUMERIC_EQ, &[make::call(pg_sys::F_NUMERIC_MOD, &[copies, two]), zero]);
    make::case(is_even, make::call(xor, &[value.copy(), value.copy()]), value)
}

/// How many rows a group stands for.
pub fn weight(weights: &[Node]) -> Node {
    match weights {
        [] => make_aggregate::count(None, None),
        _ => make_aggregate::sum(product(weights, NUMERICOID), None),
    }
}

impl Part {
    /// `None` if the aggregate needs each row on its own.
    pub fn of(call: Ptr<pg_sys::Aggref>) -> Option<Vec<Part>> {
        let known = aggregate_call(call.as_node()).filter(|_| call.aggorder.is_null());
        let (argument, filter) = known.as_ref().map_or((None, None), |known| (known.argument, known.filter));
        let name = known.map_or("", |known| known.name.to_str().unwrap_or_default());
        let of_type = argument.map_or(Oid::INVALID, Node::result_type);
        let is_integer = INTEGERS.contains(&of_type);
        let is_scalar = || lookup::get_element_type(of_type) == Oid::INVALID && !lookup::type_is_rowtype(of_type);
        let kinds: &[Kind] = match name {
            "count" if !call.aggdistinct.is_null() => &[Kind::DistinctCount],
            _ if !call.aggdistinct.is_null() => &[Kind::Whole],
            "count" => &[Kind::Count],
            "sum" if is_integer || of_type == NUMERICOID => &[Kind::Sum],
            "avg" if is_integer || of_type == NUMERICOID => &[Kind::Sum, Kind::Count],
            "bool_and" | "bool_or" | "every" => &[Kind::Idempotent],
            "min" | "max" if of_type == call.aggtype && is_scalar() => &[Kind::Idempotent],
            "bit_and" | "bit_or" if is_integer => &[Kind::Idempotent],
            "bit_xor" if is_integer => &[Kind::Xor],
            // These can fail on the values of rows that a join would have dropped.
            "min" | "max" | "bit_and" | "bit_or" => &[Kind::Whole],
            _ => return None,
        };
        Some(kinds.iter().map(|&kind| Part { kind, call, argument, filter }).collect())
    }

    /// What it computes for each row.
    pub fn inputs(&self) -> Vec<Node> {
        match self.kind {
            Kind::Whole => self.call.as_node().children(),
            _ => self.argument.into_iter().chain(self.filter).collect(),
        }
    }

    fn is_count(&self) -> bool {
        matches!(self.kind, Kind::Count | Kind::DistinctCount)
    }

    /// The step that reads its argument. `counts_in` is the type of a count's product.
    pub fn first_step(
        &self,
        translate: &dyn Fn(Node) -> Node,
        weights: &[Node],
        counts_in: Oid,
        count: DistinctCount,
    ) -> Step {
        let (argument, filter) = (self.argument.map(translate), self.filter.map(translate));
        let step = |function, value| Step { function, value, filter };
        match (self.kind, argument) {
            (Kind::DistinctCount, _) if count.is_plain => step(Function::Count, argument),
            (Kind::DistinctCount | Kind::Whole, _) => step(Function::Whole(translate(self.call.as_node())), argument),
            (Kind::Count, _) if weights.is_empty() => step(Function::Count, argument),
            (Kind::Count, _) => {
                let weight = product(weights, counts_in);
                let if_present = |value: Node| make::case(make::is_not_null(value), weight, zero_like(weight));
                step(Function::SumOfCounts, Some(argument.map_or(weight, if_present)))
            }
            (_, value) => {
                Step { filter, ..self.next_step(value.expect("it has an argument"), weights, counts_in, count) }
            }
        }
    }

    /// The step that reads a partial result. The weights are those of the other inputs.
    pub fn next_step(&self, value: Node, weights: &[Node], counts_in: Oid, count: DistinctCount) -> Step {
        let weighted = |of_type: Oid| product(&[&[value], weights].concat(), of_type);
        let (function, value) = match self.kind {
            Kind::Count => (Function::SumOfCounts, weighted(counts_in)),
            Kind::Sum => (Function::Sum, weighted(NUMERICOID)),
            Kind::DistinctCount if count.is_summed => (Function::SumOfCounts, value),
            Kind::DistinctCount => (Function::MaxOfCounts, value),
            Kind::Xor if !weights.is_empty() => (Function::Like(self.call), xor_of_copies(value, weights)),
            Kind::Xor | Kind::Idempotent | Kind::Whole => (Function::Like(self.call), value),
        };
        Step { function, value: Some(value), filter: None }
    }

    /// A partial result that a left join may not find, and `weight` with it. The aggregate has then seen one row of NULLs.
    pub fn or_if_missing(&self, partial: Node, weight: Node, with_nulls: &dyn Fn(Node) -> Node) -> Node {
        if self.argument.is_some_and(|argument| argument.column().is_some()) {
            return if self.is_count() { make::coalesce(partial, zero_like(partial)) } else { partial };
        }
        let missing = self.first_step(with_nulls, &[], INT8OID, DistinctCount::default()).of_one_row();
        make::case(
            make::is_not_null(weight),
            partial,
            make::labelled_like(make::cast(missing, partial.result_type()), partial),
        )
    }
}

impl Step {
    pub fn of_group(self) -> Node {
        let value = || self.value.expect("only a count has no value");
        let or_zero = |count: Node| make::coalesce(count, zero_like(count));
        match self.function {
            Function::Count => make_aggregate::count(self.value, self.filter),
            Function::Sum => make_aggregate::sum(value(), self.filter),
            Function::SumOfCounts => or_zero(make_aggregate::sum(value(), self.filter)),
            Function::MaxOfCounts => or_zero(make_aggregate::max_of_bigints(make::cast(value(), INT8OID))),
            Function::Like(call) => make_aggregate::like(call, value(), self.filter),
            Function::Whole(call) => call,
        }
    }

    /// The same for a group of one row. Of the aggregates with `DISTINCT` it knows only `count`.
    pub fn of_one_row(self) -> Node {
        let counted = |value: Node| make::case(make::is_not_null(value), make::bigint(1), make::bigint(0));
        let value = match self.function {
            Function::Count | Function::Whole(_) => self.value.map_or(make::bigint(1), counted),
            _ => self.value.expect("only a count has no value"),
        };
        let of_none = match self.function {
            Function::Sum | Function::Like(_) => make::null_like(value),
            _ => zero_like(value),
        };
        self.filter.map_or(value, |filter| make::case(filter, value, of_none))
    }
}

/// What stands for a call, given the results of its parts.
pub fn result(call: Ptr<pg_sys::Aggref>, parts: &[Node]) -> Node {
    let value = match *parts {
        [sum, count] => make::call(pg_sys::F_NUMERIC_DIV, &[sum, count].map(|part| make::cast(part, NUMERICOID))),
        _ => make::cast(parts[0], call.aggtype),
    };
    make::labelled_like(value, call.as_node())
}
