//! A filter as a tree of tests, each of one column against constants.
//!
//! A test exists only if its operator may see the column's statistics, so whoever holds one may run it on them.

use super::column::Column;
use super::operator::Operator;
use super::values::Point;
use crate::pg::arrays;
use crate::pg::nodes::{Node, Ptr, items};
use cardinal_core::catalog::text::like_prefix;
use pgrx::pg_sys::{self, BoolExprType, Const, Datum, Oid, PlannerInfo};

#[expect(clippy::large_enum_variant, reason = "nearly every predicate is a test")]
pub enum Predicate {
    Test(Test),
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    Not(Box<Predicate>),
    /// A clause that our formulas do not cover.
    Other(Node),
}

pub struct Test {
    pub column: Column,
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
        equals: Operator,
        constants: Vec<Datum>,
        negated: bool,
    },
    Range(Vec<Limit>),
    Prefix {
        like: Operator,
        pattern: Ptr<Const>,
        prefix: Vec<u8>,
    },
}

/// One end of a range.
pub struct Limit {
    pub operator: Operator,
    pub constant: Ptr<Const>,
    pub is_upper: bool,
}

impl Check {
    /// SQL's answer for a value or NULL: true, false or unknown.
    ///
    /// # Safety
    /// `value` is a live value of the tested column.
    pub unsafe fn answer(&self, value: Option<Datum>) -> Option<bool> {
        pgrx::check_for_interrupts!();
        // SAFETY: each constant stood opposite this column in a clause with this operator.
        let holds = |operator: &Operator, value, constant| unsafe { operator.holds(value, constant) };
        match self {
            Check::Null { negated } => Some(value.is_none() != *negated),
            Check::OneOf { equals, constants, negated } => {
                value.map(|value| constants.iter().any(|&constant| holds(equals, value, constant)) != *negated)
            }
            Check::Range(limits) => {
                value.map(|value| limits.iter().all(|limit| holds(&limit.operator, value, limit.constant.constvalue)))
            }
            Check::Prefix { like, pattern, .. } => value.map(|value| holds(like, value, pattern.constvalue)),
        }
    }
}

/// Reads the parts of an AND. All the limits on one column become one range.
pub fn read_all(root: Ptr<PlannerInfo>, clauses: impl IntoIterator<Item = Node>) -> Vec<Predicate> {
    let mut parts = Vec::new();
    for clause in clauses {
        let mut part = read(root, clause);
        if !parts.iter_mut().any(|earlier| absorb_range(earlier, &mut part)) {
            parts.push(part);
        }
    }
    parts
}

fn absorb_range(into: &mut Predicate, from: &mut Predicate) -> bool {
    let (Predicate::Test(into), Predicate::Test(from)) = (into, from) else { return false };
    let (Check::Range(limits), Check::Range(more)) = (&mut into.check, &mut from.check) else { return false };
    let same_column = into.column.is(from.column.expression);
    if same_column {
        limits.append(more);
        into.clauses.append(&mut from.clauses);
    }
    same_column
}

fn read(root: Ptr<PlannerInfo>, clause: Node) -> Predicate {
    // SAFETY: it only measures the stack.
    unsafe { pg_sys::check_stack_depth() };
    let expression = match clause.downcast::<pg_sys::RestrictInfo>() {
        Some(info) if info.pseudoconstant => None,
        // SAFETY: a RestrictInfo's clause lives as long as it does.
        Some(info) => unsafe { Node::new(info.clause.cast()) },
        None => Some(clause),
    };
    let Some(expression) = expression else { return Predicate::Other(clause) };
    if let Some(logic) = expression.downcast::<pg_sys::BoolExpr>() {
        // SAFETY: the arguments are a list of expressions.
        let arguments = unsafe { items(logic.args) };
        return match logic.boolop {
            BoolExprType::AND_EXPR => Predicate::And(read_all(root, arguments)),
            BoolExprType::OR_EXPR => Predicate::Or(arguments.map(|argument| read(root, argument)).collect()),
            _ => match read_all(root, arguments).pop() {
                Some(Predicate::Other(_)) | None => Predicate::Other(clause),
                Some(inner) => Predicate::Not(Box::new(inner)),
            },
        };
    }
    match read_test(root, expression).filter(|(column, check)| is_ours(column, check)) {
        Some((column, check)) => Predicate::Test(Test { column, check, clauses: vec![clause] }),
        None => Predicate::Other(clause),
    }
}

/// Whether our formulas cover the test, and may look at the values that they need.
fn is_ours(column: &Column, check: &Check) -> bool {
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

fn read_test(root: Ptr<PlannerInfo>, expression: Node) -> Option<(Column, Check)> {
    // SAFETY: each node's arguments are expressions that live as long as it does.
    let (operand, check) = unsafe {
        if let Some(comparison) = expression.downcast::<pg_sys::OpExpr>() {
            read_comparison(root, comparison, pair(comparison.args)?)?
        } else if let Some(list) = expression.downcast::<pg_sys::ScalarArrayOpExpr>() {
            let (operand, array) = pair(list.args)?;
            let (equals, negated) = equality(list.opno, list.inputcollid, true)?;
            // `= ALL` and `<> ANY` are no lists of alternatives.
            (list.useOr != negated).then_some(())?;
            (operand, Check::OneOf { equals, constants: elements(constant(root, array)?, negated)?, negated })
        } else {
            let test = expression.downcast::<pg_sys::NullTest>().filter(|test| !test.argisrow)?;
            let negated = test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL;
            (Node::new(test.arg.cast())?, Check::Null { negated })
        }
    };
    Some((Column::examine(root, operand), check))
}

fn read_comparison(
    root: Ptr<PlannerInfo>,
    comparison: Ptr<pg_sys::OpExpr>,
    (left, right): (Node, Node),
) -> Option<(Node, Check)> {
    let (operand, constant, column_is_left) = match constant(root, right) {
        Some(constant) => (left, constant, true),
        None => (right, constant(root, left)?, false),
    };
    let (oid, collation) = (comparison.opno, comparison.inputcollid);
    let operator = || Operator::new(oid, collation, column_is_left);
    let range = |is_upper| Check::Range(vec![Limit { operator: operator(), constant, is_upper }]);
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
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::get_oprrest(operator) }.to_u32()
}

/// The `=` behind an `=` or a `<>`, and whether it was the latter.
fn equality(operator: Oid, collation: Oid, column_is_left: bool) -> Option<(Operator, bool)> {
    let (equals, negated) = match estimator_of(operator) {
        pg_sys::F_EQSEL => (operator, false),
        // SAFETY: a catalog look-up.
        pg_sys::F_NEQSEL => (unsafe { pg_sys::get_negator(operator) }, true),
        _ => return None,
    };
    (!negated || estimator_of(equals) == pg_sys::F_EQSEL)
        .then(|| (Operator::new(equals, collation, column_is_left), negated))
}

/// # Safety
/// `arguments` is a list of expressions.
unsafe fn pair(arguments: *const pg_sys::List) -> Option<(Node, Node)> {
    // SAFETY: the caller's promise.
    let mut arguments = unsafe { items(arguments) };
    arguments.next().zip(arguments.next())
}

/// The value that an expression has now, if that is known and not NULL. Stable functions and bound parameters count.
fn constant(root: Ptr<PlannerInfo>, expression: Node) -> Option<Ptr<Const>> {
    // Folding may run a stable function that the server would not have run until there was a row.
    let has_column = || expression.any(|node| node.type_ == pg_sys::NodeTag::T_Var);
    let folded = || (!has_column()).then(|| crate::pg::sandbox::run(|| expression.folded(root)))?;
    let constant = expression.downcast::<Const>().or_else(|| folded()?.downcast());
    constant.filter(|constant| !constant.constisnull)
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
