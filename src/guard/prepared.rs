//! Decides whether a prepared statement may switch to its generic plan.
//!
//! After five custom plans the server makes one without the parameters' values, and keeps to it if it looks cheaper.
//! But a plan for an average value looks cheap even when it is bad for every real one. So we compare the plans
//! themselves, and tell the server our verdict through the generic plan's top cost, which is all that it reads.
//!
//! Custom plans are the safe choice. We talk the server out of them only where no value can change the plan.

use crate::pg::nodes::{Node, Ptr};
use crate::pg::optimizer::{Rel, Root};
use crate::pg::planner_hooks::{Parameters, PlannerCall};
use crate::pg::plans::{Plan, Planned};
use crate::stats::catalog::ColumnStatistics;
use pgrx::pg_sys::{self, Datum, NodeTag::*, Oid, Query};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::cell::RefCell;
use std::hash::BuildHasher;

/// As many as the server makes before it tries a generic plan.
const CUSTOM_PLANS: usize = 5;

/// The statements remembered. One is needed only for its first few executions, so all go at once beyond this.
const MAX_STATEMENTS: usize = 4096;

/// About what planning costs per table and once more for the statement: 50 µs.
const PLANNING_COST: f64 = 20.0;

/// A column is skewed if its commonest value has this many times the rows of a rare one.
const SKEW: f64 = 10.0;

/// Each probe plans the statement once more, once per connection.
const MAX_PROBES: usize = 6;

/// More than any custom plan will cost, and less than the mark of a disabled operator.
const REFUSED: f64 = 1e9;

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
}

/// What tells two plans apart, and what may be lost by running the wrong one.
#[derive(Clone, Copy)]
struct Outline {
    /// The indexes and their numbers of conditions, the join order and the join methods.
    shape: u64,
    /// The same with every node, and the way in which each index is read.
    exact_shape: u64,
    cost: f64,
    /// The cost of its dearest node, which a LIMIT above may have hidden.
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
        let exact_shape = planned.shape(|plan| Some(conditions(plan) | plan.type_ as u64));
        Outline { shape: planned.shape(kind), exact_shape, cost: planned.top().total_cost, stake }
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

/// A value from the statistics, to see what it would do to the plan.
#[derive(Clone, Copy, PartialEq)]
pub struct TrialParameter {
    parameter: i32,
    of_type: Oid,
    value: Datum,
}

impl Purpose {
    pub fn is_generic(self) -> bool {
        matches!(self, Purpose::Generic(_))
    }
}

pub fn purpose(PlannerCall { query, text, parameters, .. }: PlannerCall) -> Purpose {
    // SAFETY: a setting, read on the server's only thread.
    let is_open = unsafe { pg_sys::plan_cache_mode } == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as i32;
    let key = || FxBuildHasher.hash_one((text, query.stmt_location, query.commandType));
    match (is_open && text.is_some(), parameters.is_none()) {
        (true, false) => Purpose::Custom(key()),
        (true, true) => CUSTOM
            .with_borrow(|custom| (!custom.is_empty()).then(key).filter(|key| custom.contains_key(key)))
            .map_or(Purpose::Other, Purpose::Generic),
        _ => Purpose::Other,
    }
}

/// The commonest and a rare value of each skewed column that a relation's filters equate with a parameter.
pub fn trial_parameters(root: Root, rel: Rel) -> Vec<TrialParameter> {
    let of_filter = |filter: crate::pg::optimizer::Clause| {
        let equality = filter.expression().comparison().filter(|_| !filter.mergeopfamilies.is_null())?;
        let (column, parameter) = [(equality.left, equality.right), (equality.right, equality.left)]
            .into_iter()
            .find_map(|(column, other)| Some((column, other.without_relabel().downcast::<pg_sys::Param>()?)))?;
        let column = ColumnStatistics::examine(root, column);
        let (shares, common) = (column.distribution(), column.common_values());
        let others = (1.0 - shares.nulls - shares.common.iter().map(|&share| f64::from(share)).sum::<f64>())
            / (shares.distinct - common.len() as f64).max(1.0);
        let uncommon = column.histogram().values();
        let (rare, rare_share) = match uncommon.get(uncommon.len() / 2) {
            Some(&value) => (value, others),
            None => (*common.last()?, f64::from(*shares.common.last()?)),
        };
        let (of_type, mut length, mut by_value) = (column.expression.result_type(), 0, false);
        // The value may end up in any function of the query, so the user must be allowed to read it.
        // SAFETY: catalog look-ups; the values are of the column's type, and are copied to the planner's memory.
        unsafe {
            let is_usable = parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN
                && column.is_table_column()
                && column.is_readable()
                && pg_sys::IsBinaryCoercible(of_type, parameter.paramtype);
            pg_sys::get_typlenbyval(of_type, &mut length, &mut by_value);
            let probe = |value: Datum| TrialParameter {
                parameter: parameter.paramid,
                of_type: parameter.paramtype,
                value: pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(value, by_value, length.into())),
            };
            (is_usable && f64::from(*shares.common.first()?) >= SKEW * rare_share).then(|| [common[0], rare].map(probe))
        }
    };
    rel.filters().into_iter().filter_map(of_filter).flatten().collect()
}

impl TrialParameter {
    /// A list in which only this parameter has a value. The planner leaves those without a type alone.
    fn parameters(self) -> Parameters {
        // SAFETY: the list has room for that many entries.
        unsafe {
            let list = pg_sys::makeParamList(self.parameter);
            let entries = (&raw mut (*list).params).cast::<pg_sys::ParamExternData>();
            entries.write_bytes(0, self.parameter as usize);
            let (value, ptype, pflags) = (self.value, self.of_type, pg_sys::PARAM_FLAG_CONST as u16);
            entries.add(self.parameter as usize - 1).write(pg_sys::ParamExternData {
                value,
                isnull: false,
                pflags,
                ptype,
            });
            Ptr::of(list)
        }
    }
}

/// Whether each parameter is only equated with a column, passed on as it is, or a `LIMIT`. Anywhere else the server
/// can make more of a value than of a parameter: a range from a pattern, a hash table from a list, a folded call.
fn has_only_plain_parameters(query: Ptr<Query>) -> bool {
    let is_parameter =
        |node: Node| node.downcast::<pg_sys::Param>().is_some_and(|it| it.paramkind == pg_sys::ParamKind::PARAM_EXTERN);
    let is_plain_use = |node: Node| {
        if let Some(output) = node.downcast::<pg_sys::TargetEntry>() {
            return is_parameter(output.expression().without_relabel());
        }
        node.comparison().is_some_and(|comparison| {
            let sides = [comparison.left, comparison.right];
            sides.iter().any(|side| side.column().is_some())
                && sides.iter().any(|side| is_parameter(side.without_relabel()))
                // SAFETY: a catalog look-up.
                && unsafe { pg_sys::op_mergejoinable(comparison.operator, comparison.left.result_type()) }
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

/// Remembers a custom plan, or judges a generic one. `replan` plans the statement again, for other values.
pub fn review(
    purpose: Purpose,
    query: Ptr<Query>,
    planned: Planned,
    probes: &[TrialParameter],
    replan: impl Fn(Parameters) -> Option<Planned>,
) {
    match purpose {
        Purpose::Other => {}
        Purpose::Custom(key) => {
            let outline = Outline::of(planned);
            CUSTOM.with_borrow_mut(|custom| {
                if custom.len() >= MAX_STATEMENTS {
                    custom.clear();
                }
                let latest = custom.entry(key).or_default();
                latest.truncate(CUSTOM_PLANS - 1);
                latest.insert(0, outline);
            });
        }
        Purpose::Generic(key) => {
            // They are used once: by the time that the plan is made again, the indexes or the data have changed.
            let Some(custom) = CUSTOM.with_borrow_mut(|custom| custom.remove(&key)) else { return };
            let generic = Outline::of(planned);
            let tables = planned.nodes().iter().filter(|plan| plan.scanned().is_some()).count();
            let planning = PLANNING_COST * (tables.min(10) + 1) as f64;
            let is_worth_planning =
                |other: Outline| other.shape != generic.shape && other.stake.max(generic.stake) > planning;
            let mut is_the_same_plan = has_only_plain_parameters(query);
            let probed = probes.iter().take(MAX_PROBES).map(|probe| replan(probe.parameters()).map(Outline::of));
            let is_refused = custom.iter().copied().map(Some).chain(probed).any(|other| {
                is_the_same_plan &= other.is_some_and(|other| other.exact_shape == generic.exact_shape);
                other.is_some_and(is_worth_planning)
            });
            let cost = if is_refused {
                generic.cost + REFUSED
            } else if is_the_same_plan {
                // The server adds a charge for planning to the custom plans' mean, so it will prefer this.
                generic.cost.min(custom.iter().map(|plan| plan.cost).sum::<f64>() / custom.len() as f64)
            } else {
                generic.cost
            };
            // SAFETY: plain numbers.
            unsafe {
                let top = &mut *planned.top().raw();
                (top.startup_cost, top.total_cost) = (top.startup_cost.min(cost), cost);
            }
        }
    }
}
