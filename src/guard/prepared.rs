//! Decides whether a prepared statement may switch to its generic plan.
//!
//! After five custom plans the server makes one without the parameters' values, and keeps to it if it looks cheaper.
//! But a plan for an average value looks cheap even when it is bad for every real one. So we compare the plans
//! themselves, and tell the server our verdict through the generic plan's top cost, which is all that it reads.
//!
//! Custom plans are the safe choice. We talk the server out of them only where no value can change the plan.

use crate::executor;
use crate::pg::nodes::Node;
use crate::pg::optimizer::{Clause, Rel, Root};
use crate::pg::parameters::{Parameter, Parameters};
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::{Plan, Planned};
use crate::pg::query::Query;
use crate::pg::{lookup, server_settings};
use crate::stats::catalog;
use pgrx::pg_sys::{self, NodeTag::*};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::cell::RefCell;
use std::hash::BuildHasher;

/// As many as the server makes before it tries a generic plan.
const CUSTOM_PLANS: usize = 5;

/// The statements remembered. One is needed only for its first few executions, so all go at once beyond this.
const MAX_STATEMENTS: usize = 4096;

/// About what planning costs per table and once more for the statement: 50 µs.
const PLANNING_COST: f64 = 20.0;

/// Beyond this many tables, planning is taken to cost no more.
const MAX_CHARGED_TABLES: usize = 10;

/// Each trial parameter plans the statement once more, once per connection.
const MAX_TRIALS: usize = 6;

/// More than any custom plan will cost, and less than the mark of a disabled operator.
const REFUSED: f64 = 1e9;

/// What tells two plans apart, and what may be lost by running the wrong one.
#[derive(Clone, Copy)]
struct Outline {
    /// The indexes and their numbers of conditions, the join order and the join methods.
    shape: u64,
    /// The same with every node, and the way in which each index is read.
    exact_shape: u64,
    cost: f64,
    /// The cost of its most expensive node, which a LIMIT above may have hidden.
    stake: f64,
}

impl Outline {
    fn of(planned: Planned) -> Outline {
        let conditions = |plan: Plan| (plan.index_condition_count() as u64) << 32;
        let kind = |plan: Plan| match plan.type_ {
            T_IndexScan | T_IndexOnlyScan | T_BitmapIndexScan => Some(conditions(plan)),
            T_SeqScan | T_NestLoop | T_HashJoin | T_MergeJoin => Some(plan.type_ as u64),
            _ => None,
        };
        let stake = planned.nodes().iter().map(|plan| plan.total_cost).fold(0.0, f64::max);
        let nodes = executor::expected_nodes(planned);
        let exact_shape = planned.shape_of(&nodes, |plan| Some(conditions(plan) | plan.type_ as u64));
        Outline { shape: planned.shape_of(&nodes, kind), exact_shape, cost: planned.top().total_cost, stake }
    }
}

thread_local! {
    /// Each statement's latest custom plans.
    static CUSTOM: RefCell<FxHashMap<u64, Vec<Outline>>> = RefCell::default();
}

/// What a planning is for, as far as it concerns a statement with parameters.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Other,
    Custom(u64),
    Generic(u64),
}

impl Purpose {
    pub fn is_generic(self) -> bool {
        matches!(self, Purpose::Generic(_))
    }
}

fn key(PlannerCall { query, text, .. }: PlannerCall) -> u64 {
    FxBuildHasher.hash_one((text, query.stmt_location, query.commandType))
}

/// Whether this is the generic plan of a statement whose custom plans we have made.
pub(super) fn awaits_review(call: PlannerCall) -> bool {
    call.parameters.is_none() && CUSTOM.with_borrow(|custom| !custom.is_empty() && custom.contains_key(&key(call)))
}

/// Whether it has parameters, and is planned without their values.
pub fn lacks_values(call: PlannerCall) -> bool {
    fn has_parameters(query: Query) -> bool {
        query.any_expression(is_parameter) || query.subqueries().iter().any(|it| has_parameters(it.query))
    }
    call.parameters.is_none() && has_parameters(call.query)
}

fn is_parameter(node: Node) -> bool {
    node.downcast::<pg_sys::Param>().is_some_and(Parameter::is_external)
}

/// A statement that `is_brought_back` has had its custom plans from the server.
pub fn purpose(call: PlannerCall, is_brought_back: bool) -> Purpose {
    if call.text.is_none() || !server_settings::plan_cache_mode_is_auto() {
        Purpose::Other
    } else if call.parameters.is_some() {
        Purpose::Custom(key(call))
    } else if awaits_review(call) || (is_brought_back && lacks_values(call)) {
        Purpose::Generic(key(call))
    } else {
        Purpose::Other
    }
}

/// For each skewed column that a relation's filters equate with a parameter, a list that gives the parameter the
/// commonest value and one that gives it a rare value. They show what such values would do to the plan.
pub fn trial_parameters(root: Root, rel: Rel) -> Vec<Parameters> {
    let mut lists = Vec::new();
    for (column, parameter) in rel.filters().into_iter().filter_map(equated_with_parameter) {
        let values = catalog::commonest_and_rare_value(root, column).into_iter().flatten();
        lists.extend(values.filter_map(|value| Parameters::with_only(parameter, value)));
    }
    lists
}

fn equated_with_parameter(filter: Clause) -> Option<(Node, Parameter)> {
    let equality = filter.expression().comparison().filter(|_| !filter.mergeopfamilies.is_null())?;
    let ways = [(equality.left, equality.right), (equality.right, equality.left)];
    ways.into_iter().find_map(|(column, other)| Some((column, other.without_relabel().downcast()?)))
}

/// Whether each parameter is only equated with a column, passed on as it is, or a `LIMIT`. Anywhere else the server
/// can make more of a value than of a parameter: a range from a pattern, a hash table from a list, a folded call.
fn has_only_plain_parameters(query: Query) -> bool {
    let is_plain_use = |node: Node| {
        if let Some(output) = node.downcast::<pg_sys::TargetEntry>() {
            return is_parameter(output.expression().without_relabel());
        }
        node.comparison().is_some_and(|comparison| {
            let sides = [comparison.left, comparison.right];
            sides.iter().any(|side| side.column().is_some())
                && sides.iter().any(|side| is_parameter(side.without_relabel()))
                && lookup::op_mergejoinable(comparison.operator, comparison.left.result_type())
        })
    };
    let (mut uses, mut plain_uses) = (0, query.limits().filter(|limit| limit.any(is_parameter)).count());
    query.any_expression(|node| {
        uses += usize::from(is_parameter(node));
        plain_uses += usize::from(is_plain_use(node));
        false
    });
    uses == plain_uses && query.subqueries().iter().all(|it| has_only_plain_parameters(it.query))
}

/// Whether a condition is switched by a parameter, as in `$1 IS NULL OR a = $1`. A custom plan drops the switch and can
/// use an index for the rest. The custom plans so far may all have had the filter off, and so cannot show that.
fn has_optional_filter(query: Query) -> bool {
    let is_switch = |node: &Node| node.any(is_parameter) && !node.any(|part| matches!(part.type_, T_Var | T_SubLink));
    let is_optional = |node: Node| {
        let is_fallback =
            matches!(node.type_, T_CoalesceExpr | T_CaseExpr) && node.any(is_parameter) && !is_switch(&node);
        is_fallback || (node.or_arms().iter().any(is_switch) && !is_switch(&node))
    };
    query.join_tree().any(is_optional) || query.subqueries().iter().any(|it| has_optional_filter(it.query))
}

/// Remembers a custom plan, or judges a generic one. `plan_for` plans the query again, for other values.
pub fn review(
    purpose: Purpose,
    query: Query,
    planned: Planned,
    trials: &[Parameters],
    plan_for: impl Fn(Parameters) -> Option<Planned>,
) {
    match purpose {
        Purpose::Other => {}
        Purpose::Custom(key) => remember(key, Outline::of(planned)),
        Purpose::Generic(key) => {
            // They are used once: by the time that the plan is made again, the indexes or the data have changed.
            let custom = CUSTOM.with_borrow_mut(|custom| custom.remove(&key)).unwrap_or_default();
            let tried = trials.iter().take(MAX_TRIALS).map(|&values| plan_for(values).map(Outline::of));
            planned.set_total_cost(generic_cost(query, planned, &custom, tried));
        }
    }
}

fn remember(key: u64, outline: Outline) {
    CUSTOM.with_borrow_mut(|custom| {
        if custom.len() >= MAX_STATEMENTS {
            custom.clear();
        }
        let latest = custom.entry(key).or_default();
        latest.truncate(CUSTOM_PLANS - 1);
        latest.insert(0, outline);
    });
}

/// The cost to show the server. `tried` gives the plans for the trial parameters, with `None` where planning failed.
fn generic_cost(
    query: Query,
    planned: Planned,
    custom: &[Outline],
    tried: impl Iterator<Item = Option<Outline>>,
) -> f64 {
    let generic = Outline::of(planned);
    let tables = planned.nodes().iter().filter(|plan| plan.scanned().is_some()).count();
    let planning = PLANNING_COST * (tables.min(MAX_CHARGED_TABLES) + 1) as f64;
    let is_worth_planning = |other: Outline| other.shape != generic.shape && other.stake.max(generic.stake) > planning;

    if generic.stake > planning && has_optional_filter(query) {
        return generic.cost + REFUSED;
    }
    let mut is_always_the_same = has_only_plain_parameters(query);
    for other in custom.iter().copied().map(Some).chain(tried) {
        if other.is_some_and(is_worth_planning) {
            return generic.cost + REFUSED;
        }
        is_always_the_same &= other.is_some_and(|other| other.exact_shape == generic.exact_shape);
    }
    if !is_always_the_same || custom.is_empty() {
        return generic.cost;
    }
    // The server adds a charge for planning to the custom plans' mean, so it will prefer this.
    generic.cost.min(custom.iter().map(|plan| plan.cost).sum::<f64>() / custom.len() as f64)
}
