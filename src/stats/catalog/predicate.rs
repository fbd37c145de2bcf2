//! A filter as a tree of tests, each of one column against constants.
//!
//! A test exists only if its operator may see the column's statistics, so whoever holds one may run it on them.

use super::column::ColumnStatistics;
use super::operator::ColumnOperator;
use super::values::Point;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::Root;
use crate::pg::{arrays, lookup, memory, operands, sandbox};
use cardinal_core::catalog::text::like_prefix;
use pgrx::pg_sys::{self, BoolExprType, Const, Datum, Oid};

#[expect(clippy::large_enum_variant, reason = "nearly every predicate is a test")]
pub enum FilterTree {
    Test(ColumnTest),
    And(Vec<FilterTree>),
    Or(Vec<FilterTree>),
    Not(Box<FilterTree>),
    /// A clause that our formulas do not cover.
    Other(Node),
}

pub struct ColumnTest {
    pub column: ColumnStatistics,
    pub check: Check,
    /// The clauses that it was read from: several for a range.
    pub clauses: Vec<Node>,
}

pub enum Check {
    Null {
        negated: bool,
    },
    /// `=` and `IN`, or `<>` and `NOT IN`. The operator is the equality in both cases.
    OneOf {
        equals: ColumnOperator,
        constants: Vec<Datum>,
        negated: bool,
    },
    Range(Vec<RangeLimit>),
    Prefix {
        like: ColumnOperator,
        pattern: Ptr<Const>,
        prefix: Vec<u8>,
    },
}

/// One end of a range.
pub struct RangeLimit {
    pub operator: ColumnOperator,
    pub constant: Ptr<Const>,
    pub is_upper: bool,
}

/// SQL's three truth values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Truth {
    True,
    False,
    Unknown,
}

impl From<bool> for Truth {
    fn from(holds: bool) -> Truth {
        if holds { Truth::True } else { Truth::False }
    }
}

impl std::ops::Not for Truth {
    type Output = Truth;

    fn not(self) -> Truth {
        match self {
            Truth::True => Truth::False,
            Truth::False => Truth::True,
            Truth::Unknown => Truth::Unknown,
        }
    }
}

impl Check {
    /// SQL's answer for a value or NULL.
    ///
    /// # Safety
    /// `value` is a live value of the tested column.
    pub unsafe fn answer(&self, value: Option<Datum>) -> Truth {
        pgrx::check_for_interrupts!();
        // SAFETY: each constant stood opposite this column in a clause with this operator.
        let holds = |operator: &ColumnOperator, value, constant| unsafe { operator.holds(value, constant) };
        match (self, value) {
            (Check::Null { negated }, _) => (value.is_none() != *negated).into(),
            (_, None) => Truth::Unknown,
            (Check::OneOf { equals, constants, negated }, Some(value)) => {
                (constants.iter().any(|&constant| holds(equals, value, constant)) != *negated).into()
            }
            (Check::Range(limits), Some(value)) => {
                limits.iter().all(|limit| holds(&limit.operator, value, limit.constant.constvalue)).into()
            }
            (Check::Prefix { like, pattern, .. }, Some(value)) => holds(like, value, pattern.constvalue).into(),
        }
    }
}

/// Reads the parts of an AND. All the limits on one column become one range.
pub fn read_all(root: Root, clauses: impl IntoIterator<Item = Node>) -> Vec<FilterTree> {
    let mut parts = Vec::new();
    for clause in clauses {
        let mut part = read(root, clause);
        if !parts.iter_mut().any(|earlier| absorb_range(earlier, &mut part)) {
            parts.push(part);
        }
    }
    parts
}

fn absorb_range(into: &mut FilterTree, from: &mut FilterTree) -> bool {
    let (FilterTree::Test(into), FilterTree::Test(from)) = (into, from) else { return false };
    let (Check::Range(limits), Check::Range(more)) = (&mut into.check, &mut from.check) else { return false };
    let same_column = into.column.is(from.column.expression);
    if same_column {
        limits.append(more);
        into.clauses.append(&mut from.clauses);
    }
    same_column
}

fn read(root: Root, clause: Node) -> FilterTree {
    memory::check_stack_depth();
    let expression = match clause.downcast::<pg_sys::RestrictInfo>() {
        Some(info) if info.pseudoconstant => return FilterTree::Other(clause),
        Some(info) => info.expression(),
        None => clause,
    };
    if let Some(logic) = expression.downcast::<pg_sys::BoolExpr>() {
        let arguments = operands::of_boolean(logic);
        return match logic.boolop {
            BoolExprType::AND_EXPR => FilterTree::And(read_all(root, arguments)),
            BoolExprType::OR_EXPR => FilterTree::Or(arguments.map(|argument| read(root, argument)).collect()),
            _ => match read_all(root, arguments).pop() {
                Some(FilterTree::Other(_)) | None => FilterTree::Other(clause),
                Some(inner) => FilterTree::Not(Box::new(inner)),
            },
        };
    }
    match read_test(root, expression).filter(|(column, check)| is_ours(column, check)) {
        Some((column, check)) => FilterTree::Test(ColumnTest { column, check, clauses: vec![clause] }),
        None => FilterTree::Other(clause),
    }
}

/// Whether our formulas cover the test, and may look at the values that they need.
fn is_ours(column: &ColumnStatistics, check: &Check) -> bool {
    if !column.has_statistics() {
        return column.is_table_column() && matches!(check, Check::OneOf { .. } | Check::Range(_));
    }
    match check {
        Check::Null { .. } => true,
        Check::OneOf { equals, .. } => column.may_show(equals),
        Check::Range(limits) => limits.iter().all(|limit| column.may_show(&limit.operator)),
        Check::Prefix { .. } => column.is_readable(),
    }
}

fn read_test(root: Root, expression: Node) -> Option<(ColumnStatistics, Check)> {
    let (operand, check) = if let Some(comparison) = expression.downcast::<pg_sys::OpExpr>() {
        read_comparison(root, comparison)?
    } else if let Some(list) = expression.downcast::<pg_sys::ScalarArrayOpExpr>() {
        read_list(root, list)?
    } else {
        let test = expression.downcast::<pg_sys::NullTest>().filter(|test| !test.argisrow)?;
        (test.argument()?, Check::Null { negated: test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL })
    };
    Some((ColumnStatistics::examine(root, operand), check))
}

fn read_list(root: Root, list: Ptr<pg_sys::ScalarArrayOpExpr>) -> Option<(Node, Check)> {
    let (operand, array) = operands::of_array_operator(list)?;
    let (equals, negated) = equality(list.opno, list.inputcollid, true)?;
    // `= ALL` and `<> ANY` are no lists of alternatives.
    if list.useOr == negated {
        return None;
    }
    Some((operand, Check::OneOf { equals, constants: elements(constant(root, array)?, negated)?, negated }))
}

fn read_comparison(root: Root, comparison: Ptr<pg_sys::OpExpr>) -> Option<(Node, Check)> {
    let (left, right) = operands::of_operator(comparison)?;
    let (operand, constant, column_is_left) = match constant(root, right) {
        Some(constant) => (left, constant, true),
        None => (right, constant(root, left)?, false),
    };
    let (oid, collation) = (comparison.opno, comparison.inputcollid);
    let operator = || ColumnOperator::new(oid, collation, column_is_left);
    let range = |is_upper| Check::Range(vec![RangeLimit { operator: operator(), constant, is_upper }]);
    let check = match estimator_of(oid) {
        pg_sys::F_SCALARLTSEL | pg_sys::F_SCALARLESEL => range(column_is_left),
        pg_sys::F_SCALARGTSEL | pg_sys::F_SCALARGESEL => range(!column_is_left),
        pg_sys::F_LIKESEL if column_is_left && oid.to_u32() == pg_sys::OID_TEXT_LIKE_OP => {
            // SAFETY: a constant holds a value of its type.
            let Point::Text(pattern) = (unsafe { Point::of(constant.constvalue, constant.consttype) }) else {
                return None;
            };
            Check::Prefix { prefix: like_prefix(pattern)?, like: operator(), pattern: constant }
        }
        _ => {
            let (equals, negated) = equality(oid, collation, column_is_left)?;
            Check::OneOf { equals, constants: vec![constant.constvalue], negated }
        }
    };
    Some((operand, check))
}

/// The estimator that an operator declares tells what kind of comparison it is, for an extension's types too.
fn estimator_of(operator: Oid) -> u32 {
    lookup::get_oprrest(operator).to_u32()
}

/// The `=` behind an `=` or a `<>`, and whether it was the latter.
fn equality(operator: Oid, collation: Oid, column_is_left: bool) -> Option<(ColumnOperator, bool)> {
    let (equals, negated) = match estimator_of(operator) {
        pg_sys::F_EQSEL => (operator, false),
        pg_sys::F_NEQSEL => (lookup::get_negator(operator), true),
        _ => return None,
    };
    if negated && estimator_of(equals) != pg_sys::F_EQSEL {
        return None;
    }
    Some((ColumnOperator::new(equals, collation, column_is_left), negated))
}

/// The value that an expression has now, if that is known and not NULL. Stable functions and bound parameters count.
fn constant(root: Root, expression: Node) -> Option<Ptr<Const>> {
    let constant = match expression.downcast::<Const>() {
        Some(constant) => constant,
        None if expression.any(|node| node.type_ == pg_sys::NodeTag::T_Var) => return None,
        // Folding may run a stable function that the server would not have run until there was a row.
        None => sandbox::run(|| expression.folded(root))?.downcast()?,
    };
    (!constant.constisnull).then_some(constant)
}

/// An array's elements other than NULL; none for a `NOT IN` with a NULL, which is no list of alternatives.
fn elements(array: Ptr<Const>, negated: bool) -> Option<Vec<Datum>> {
    // SAFETY: the constant is an array, and not NULL.
    let (_, elements) = unsafe { arrays::elements(array.constvalue) };
    if negated && elements.contains(&None) {
        return None;
    }
    let mut elements: Vec<Datum> = elements.into_iter().flatten().collect();
    elements.sort_unstable_by_key(|element| element.value());
    elements.dedup();
    Some(elements)
}
