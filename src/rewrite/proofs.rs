//! What the rules must know of expressions and subqueries. Each answer is "no" unless it can be proved.

use super::block::{Block, Column, is_constant};
use super::joins::Joins;
use crate::pg::expression::Comparison;
use crate::pg::nodes::{Node, Ptr};
use crate::pg::query::Query;
use crate::pg::{compat, lookup, make, memory};
use pgrx::pg_sys::{self, NodeTag::*, Oid, RTEKind, SubLinkType};

/// Views on views can have a proof visit a part many times. It gives up after this many steps.
const MAX_STEPS: usize = 20_000;

pub const INTEGERS: [Oid; 3] = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID];

/// The server's functions that accept any arguments, although it does not mark them leakproof. Arithmetic on `numeric`
/// fails only beyond 131,072 digits.
#[rustfmt::skip]
const TOTAL_FUNCTIONS: [&str; 24] = [
    "lower", "upper", "btrim", "ltrim", "rtrim", "length", "char_length", "octet_length", "textcat", "left", "right",
    "now", "numeric_add", "numeric_sub", "numeric_mul", "numeric_uminus", "jsonb_object_field", "jsonb_object_field_text",
    "jsonb_contains", "jsonb_contained", "jsonb_exists", "jsonb_exists_any", "jsonb_exists_all", "ts_match_vq",
];

const TIMES: [Oid; 3] = [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];

/// Those that every date and timestamp has.
const CALENDAR_UNITS: [&str; 5] = ["year", "quarter", "month", "week", "day"];

/// Casts that lose nothing.
const TOTAL_CASTS: [u32; 6] = [
    pg_sys::F_NUMERIC_INT2,
    pg_sys::F_NUMERIC_INT4,
    pg_sys::F_NUMERIC_INT8,
    pg_sys::F_TEXT_BPCHAR,
    pg_sys::F_DATE_TIMESTAMP,
    pg_sys::F_INT4_BOOL,
];

fn is_total(function: Oid, arguments: &[Node]) -> bool {
    if lookup::get_func_leakproof(function) || TOTAL_CASTS.contains(&function.to_u32()) {
        return true;
    }
    let Some(name) = lookup::builtin_name(function) else { return false };
    match (name.as_str(), arguments) {
        // Only a pattern that ends in an escape is refused.
        ("textlike" | "textnlike" | "texticlike" | "texticnlike", [_, pattern]) => {
            pattern.constant_text().is_some_and(|pattern| !pattern.ends_with(b"\\"))
        }
        // Only the first weeks of 4714 BC cannot be truncated.
        ("date_trunc" | "date_part" | "extract", [unit, time]) => {
            let is_known =
                |unit: Vec<u8>| CALENDAR_UNITS.iter().any(|known| unit.eq_ignore_ascii_case(known.as_bytes()));
            TIMES.contains(&time.result_type()) && unit.constant_text().is_some_and(is_known)
        }
        // With a second argument it converts between encodings.
        ("length", [_, _]) => false,
        (name, _) => TOTAL_FUNCTIONS.contains(&name),
    }
}

/// Whether it is one of the server's own comparisons of plain values. Those of arrays and rows look for further ones.
fn is_plain_comparison(operator: Oid) -> bool {
    let [left, _] = lookup::operand_types(operator);
    if left == Oid::INVALID {
        return false;
    }
    let is_composite =
        [pg_sys::ANYARRAYOID, pg_sys::RECORDOID, pg_sys::ANYRANGEOID, pg_sys::ANYMULTIRANGEOID].contains(&left);
    let is_in_family = |operator| lookup::op_in_opfamily(operator, lookup::order_family(left));
    lookup::is_built_in(operator)
        && !is_composite
        && (is_in_family(operator) || is_in_family(lookup::get_negator(operator)))
}

/// Whether an aggregate raises no error of its own, and gives the same whatever the order of its rows.
fn is_exact(call: Ptr<pg_sys::Aggref>) -> bool {
    let is_of = |types: &[Oid]| types.contains(&call.aggtype);
    match lookup::builtin_name(call.aggfnoid).as_deref() {
        Some("count" | "bool_and" | "bool_or" | "every") => true,
        Some("sum" | "avg" | "stddev" | "stddev_samp" | "stddev_pop" | "variance" | "var_samp" | "var_pop") => {
            is_of(&[pg_sys::INT8OID, pg_sys::NUMERICOID])
        }
        Some("min" | "max") => {
            lookup::get_element_type(call.aggtype) == Oid::INVALID && !lookup::type_is_rowtype(call.aggtype)
        }
        _ => false,
    }
}

struct Proof {
    steps: usize,
    /// Whether the part in hand is one that the planner does not look into for its estimates.
    is_hidden: bool,
}

impl Proof {
    fn new() -> Proof {
        Proof { steps: 0, is_hidden: false }
    }

    fn gives_up(&mut self) -> bool {
        memory::check_stack_depth();
        self.steps += 1;
        self.steps > MAX_STEPS
    }

    fn all_safe(&mut self, block: &Block, nodes: &[Node]) -> bool {
        nodes.iter().all(|&node| self.is_safe(block, node))
    }

    fn is_safe(&mut self, block: &Block, node: Node) -> bool {
        if self.gives_up() {
            return false;
        }
        if let Some((operator, arguments)) = node.operator_arguments() {
            // While it plans, the server folds an immutable operand, and computes a stable one to estimate the comparison.
            let is_hidden = self.is_hidden;
            let is_computed = |operand: Node| {
                let is_left_to_run = operand.any(|it| matches!(it.type_, T_Param | T_CoerceToDomain));
                is_constant(operand) && !is_left_to_run && !(is_hidden && operand.is_mutable())
            };
            // A semi join takes each of its inner side's values once, and must then find each row once.
            let is_ambiguous =
                !arguments.iter().any(|&it| is_constant(it)) && is_equality(operator) && !is_one_to_one(operator);
            return (is_plain_comparison(operator) || is_total(lookup::get_opcode(operator), &arguments))
                && !is_ambiguous
                && arguments
                    .iter()
                    .all(|&argument| is_computed(argument) || self.is_safe_when_hidden(block, argument));
        }
        if let Some(column) = node.downcast::<pg_sys::Var>() {
            return block.ancestor(column.varlevelsup).is_some_and(|owner| self.is_safe_column(owner, column));
        }
        if let Some(query) = node.downcast::<pg_sys::Query>() {
            return self.is_safe_block(&block.child(query));
        }
        let is_safe_itself = match node.type_ {
            T_FuncExpr => {
                node.downcast::<pg_sys::FuncExpr>().is_some_and(|call| is_total(call.funcid, &call.arguments()))
            }
            T_Aggref => node.downcast().is_some_and(is_exact),
            T_SubLink => node.downcast::<pg_sys::SubLink>().is_some_and(|link| match link.subLinkType {
                SubLinkType::EXISTS_SUBLINK | SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK => true,
                // A second row would be an error.
                SubLinkType::EXPR_SUBLINK => is_one_group(link.query()),
                _ => false,
            }),
            T_Const | T_Param | T_CaseTestExpr | T_SQLValueFunction | T_RelabelType | T_CollateExpr | T_BoolExpr
            | T_NullTest | T_BooleanTest | T_CoalesceExpr | T_CaseExpr | T_CaseWhen | T_List | T_TargetEntry
            | T_FromExpr | T_JoinExpr | T_RangeTblRef | T_SortGroupClause => true,
            _ => false,
        };
        let is_estimated = matches!(node.type_, T_BoolExpr | T_List | T_FromExpr | T_JoinExpr | T_SubLink);
        let is_safe = if is_estimated { Proof::is_safe } else { Proof::is_safe_when_hidden };
        is_safe_itself && node.children().into_iter().all(|child| is_safe(self, block, child))
    }

    fn is_safe_when_hidden(&mut self, block: &Block, node: Node) -> bool {
        let was_hidden = std::mem::replace(&mut self.is_hidden, true);
        let is_safe = self.is_safe(block, node);
        self.is_hidden = was_hidden;
        is_safe
    }

    /// The planner puts a subquery's expression in the place of its column.
    fn is_safe_column(&mut self, owner: &Block, column: Column) -> bool {
        let (entry, number) = (owner.entry_of(column), column.varattno);
        // The server overlooks such a collation in places, so that moving a test can change its rows.
        if number == 0 || !is_deterministic(column.varcollid) {
            return false;
        }
        if entry.rtekind == RTEKind::RTE_RELATION {
            return !entry.is_virtual(number);
        }
        let at = (number as usize).wrapping_sub(1);
        if let Some(&key) = compat::group_keys(entry).get(at) {
            return self.is_safe(owner, key);
        }
        owner.read_by(column.varno as usize).is_some_and(|inner| self.is_safe_output(&inner, at))
    }

    fn is_safe_output(&mut self, block: &Block, at: usize) -> bool {
        let Some(&output) = block.query.outputs().get(at) else { return false };
        // It has been computed for each group by the time that anything reads it.
        if matches!(output.type_, T_Aggref | T_WindowFunc) {
            return true;
        }
        // A test that tells two equal values apart would split their group if it came before the grouping.
        let query = block.query;
        let merges = query.is_grouped()
            || !query.distinctClause.is_null()
            || query.hasWindowFuncs
            || !query.setOperations.is_null();
        let is_blurred =
            |value: Node| !lookup::has_identical_equals(value.result_type()) || !is_deterministic(value.collation());
        if merges && (is_blurred(output) || output.column_uses().into_iter().any(|it| is_blurred(it.as_node()))) {
            return false;
        }
        if query.setOperations.is_null() {
            return self.is_safe(block, output);
        }
        // An arm of another type is cast.
        let arms: Vec<Block> =
            (1..=block.query.range_table().count()).filter_map(|index| block.read_by(index)).collect();
        let is_same_type =
            |arm: &Block| arm.query.outputs().get(at).is_some_and(|it| it.result_type() == output.result_type());
        arms.iter().all(|arm| !self.gives_up() && is_same_type(arm) && self.is_safe_output(arm, at))
    }

    fn has_safe_conditions_below(&mut self, block: &Block) -> bool {
        let below = (1..=block.query.range_table().count()).filter_map(|index| block.read_by(index));
        let mut merged = below.filter(|it| !it.query.is_grouped() && it.query.limits().next().is_none());
        merged.all(|inner| self.is_safe(&inner, inner.query.join_tree()) && self.has_safe_conditions_below(&inner))
    }

    fn is_safe_block(&mut self, block: &Block) -> bool {
        let parts = [block.upper_parts(), vec![block.query.join_tree()]].concat();
        !block.query.hasTargetSRFs
            && block.query.limits().all(|limit| limit.constant_bigint().is_some_and(|rows| rows >= 0))
            && self.all_safe(block, &parts)
            && self.has_safe_entries(block)
    }

    fn has_safe_entries(&mut self, block: &Block) -> bool {
        (1..).zip(block.query.range_table()).all(|(index, entry)| match entry.rtekind {
            RTEKind::RTE_RELATION => is_local(entry.relkind as u8) && entry.tablesample.is_null(),
            RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE => block.read_by(index).is_some_and(|it| self.is_safe_block(&it)),
            kind => kind == RTEKind::RTE_JOIN || kind == RTEKind::RTE_RESULT || compat::is_grouping_entry(kind),
        })
    }

    fn is_repeatable(&mut self, block: &Block) -> bool {
        !block.any(&mut |inner| {
            let query = inner.query;
            let picks_rows = query.limits().next().is_some() || query.hasDistinctOn || query.hasWindowFuncs;
            let depends_on_order = |node: Node| {
                let is_array =
                    node.downcast::<pg_sys::SubLink>().is_some_and(|it| it.subLinkType == SubLinkType::ARRAY_SUBLINK);
                is_array || node.downcast().is_some_and(|call| !is_exact(call))
            };
            self.gives_up()
                || picks_rows
                || query.any_expression(depends_on_order)
                || !self.has_repeatable_entries(inner)
        })
    }

    fn has_repeatable_entries(&mut self, block: &Block) -> bool {
        (1..).zip(block.query.range_table()).all(|(index, entry)| match entry.rtekind {
            RTEKind::RTE_RELATION => is_local(entry.relkind as u8) && entry.tablesample.is_null(),
            RTEKind::RTE_CTE => block.read_by(index).is_some_and(|cte| self.is_repeatable(&cte)),
            RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC => false,
            _ => true,
        })
    }
}

pub fn is_deterministic(collation: Oid) -> bool {
    collation == Oid::INVALID || lookup::get_collation_isdeterministic(collation)
}

fn is_equality(operator: Oid) -> bool {
    lookup::op_mergejoinable(operator, lookup::operand_types(operator)[0])
}

/// Whether a value equals at most one of the other type. Two times without a zone can equal one with a zone.
pub fn is_one_to_one(operator: Oid) -> bool {
    let [left, right] = lookup::operand_types(operator);
    left == right || [left, right].iter().all(|side| INTEGERS.contains(side))
}

fn is_local(kind: u8) -> bool {
    kind != pg_sys::RELKIND_FOREIGN_TABLE
}

/// Whether it aggregates all its rows into at most one.
pub fn is_one_group(query: Query) -> bool {
    query.hasAggs && query.groupClause.is_null() && query.groupingSets.is_null() && !query.hasTargetSRFs
}

/// Whether these parts of a block raise no error on any row, so that they may meet rows that they did not before.
pub fn are_safe(block: &Block, parts: &[Node]) -> bool {
    Proof::new().all_safe(block, parts)
}

/// The same for a part that the server may never plan.
pub fn is_safe_unplanned(block: &Block, part: Node) -> bool {
    Proof::new().is_safe_when_hidden(block, part)
}

/// The same for all its conditions, so that these may be tested in any order. The planner merges them with those of the
/// blocks in its `FROM`, and of those in whose `FROM` it is.
pub fn has_safe_conditions(block: &Block) -> bool {
    are_safe_in_any_order(block, &[block.query.join_tree()])
}

/// The same, if of its own conditions only these may meet other rows than before.
pub fn are_safe_in_any_order(block: &Block, conditions: &[Node]) -> bool {
    let mut proof = Proof::new();
    let mut above = std::iter::successors(Some(block), |inner| inner.index.and(inner.parent)).skip(1);
    proof.all_safe(block, conditions)
        && proof.has_safe_conditions_below(block)
        && above.all(|outer| proof.is_safe(outer, outer.query.join_tree()))
}

/// Whether a block may get other joins although the planner merges it into those around it. Where its outputs are then
/// computed, and their conditions tested, depends on the order of all the joins.
pub fn is_safe_to_merge(block: &Block) -> bool {
    let query = block.query;
    let stays_apart = query.is_grouped() || !query.distinctClause.is_null() || query.limits().next().is_some();
    let mut above = block.ancestors().skip(1);
    block.parent.is_none()
        || stays_apart
        || (are_safe(block, &query.outputs()) && above.all(|outer| are_safe(outer, &[outer.query.join_tree()])))
}

/// Whether all of a block raises no error on any row, nor those inside it.
pub fn is_safe_block(block: &Block) -> bool {
    Proof::new().is_safe_block(block)
}

/// Whether it gives the same rows under any plan, so that it may be written twice.
pub fn is_repeatable(block: &Block) -> bool {
    Proof::new().is_repeatable(block)
}

/// Whether an expression of a block is never NULL for a row that passes its conditions.
pub fn is_not_null(block: &Block, expression: Node) -> bool {
    memory::check_stack_depth();
    let joins = Joins::read(block.query);
    let Some(column) = joins.item_column(expression) else { return false };
    let test = make::is_not_null(column.as_node());
    if joins.conditions.iter().any(|condition| condition.equals(test)) {
        return true;
    }
    let Some(inner) = block.read_by(column.varno as usize) else {
        return block.entry_of(column).is_not_null(column.varattno);
    };
    is_output_not_null(&inner, column.varattno as usize - 1)
}

pub fn is_output_not_null(block: &Block, at: usize) -> bool {
    let query = block.query;
    query.setOperations.is_null()
        && query.groupingSets.is_null()
        && query.outputs().get(at).is_some_and(|&output| is_not_null(block, block.ungrouped(output)))
}

/// The condition, if it is the equality that `GROUP BY` would use for either side. So a value equals at most one group.
pub fn equality(condition: Node) -> Option<Comparison> {
    let comparison = condition.comparison()?;
    let is_usual = |side: Node| {
        let usual = lookup::grouping_operators(side.result_type()).equal;
        usual != Oid::INVALID && lookup::equality_ops_are_compatible(comparison.operator, usual)
    };
    let is_equality = is_equality(comparison.operator) && is_one_to_one(comparison.operator);
    let sides = [comparison.left, comparison.right];
    (is_equality && sides.iter().all(|&side| is_usual(side) && side.collation() == comparison.collation))
        .then_some(comparison)
}
