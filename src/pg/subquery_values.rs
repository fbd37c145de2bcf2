//! The values of uncorrelated subqueries, for the estimates of the conditions that use them.
//!
//! By the time that a condition is estimated, the server has turned its subquery into a parameter and a plan that cannot
//! run yet. So each subquery is numbered before planning, and its untouched query is planned again and run if its value
//! is wanted.
//!
//! A subquery that reads a table with the rights of a view's owner is left out: its value might reach a function of the
//! user's that the view would never have shown it to.

use super::nodes::{Node, Ptr, cells, items};
use super::optimizer::Root;
use super::parameters::TypedValue;
use super::planner_hooks::PlannerCall;
use super::query::{Nesting, Query, Subquery};
use super::row_receiver::FirstColumn;
use super::shadow_run::{self, Shadow};
use super::{compat, lookup, make, sandbox};
use pgrx::pg_sys::{self, NodeTag, SubLinkType};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::time::Duration;

/// A list of more values than this is not fetched.
const MAX_ROWS: usize = 1000;

/// A subquery is run only if it is expected to take a small part of this.
const PATIENCE: Duration = Duration::from_millis(50);

/// The server's own search plans it again, and nothing stops that.
const MAX_TABLES: usize = 8;

/// The first number that marks a subquery. Its `stmt_location` has no other use, is otherwise -1 or more, and does not
/// count when the server compares two queries.
const FIRST_MARK: i32 = -2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    Estimated,
    Exact,
}

#[derive(Default)]
struct Subqueries {
    marked: Vec<Query>,
    /// By the block of its subplan, which all copies of that share. `None` for one that was tried in vain.
    values: FxHashMap<Root, Option<(Node, Certainty)>>,
}

thread_local!(static CURRENT: RefCell<Subqueries> = RefCell::default());

/// Numbers the subqueries whose values may be asked for. Tells whether all subqueries of `query` are read with the
/// user's own rights: a write through a view, or a rewrite, can have taken one out of its view.
fn mark(query: Query, is_in_view: bool, marked: &mut Vec<Query>) -> bool {
    let mut reads_as_user = true;
    for Subquery { query, nesting } in query.subqueries() {
        let is_users = mark(query, is_in_view || nesting == Nesting::View, marked)
            && compat::reading_roles(query).into_iter().all(lookup::is_current_user);
        reads_as_user &= is_users;
        if nesting == Nesting::Expression {
            let is_open = (is_only_an_expression(query) || (is_users && !is_in_view)) && is_self_contained(query);
            // SAFETY: the query is about to be planned, and so is ours to change.
            unsafe { (*query.raw()).stmt_location = if is_open { FIRST_MARK - marked.len() as i32 } else { 0 } };
            marked.extend(is_open.then_some(query));
        }
    }
    reads_as_user
}

fn count_tables(query: Query) -> usize {
    let own = query.range_table().filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION).count();
    own + query.subqueries().into_iter().map(|below| count_tables(below.query)).sum::<usize>()
}

/// Runs the planning of `query`.
pub fn during<T>(query: Query, plan: impl FnOnce() -> T) -> T {
    let mut subqueries = Subqueries::default();
    mark(query, false, &mut subqueries.marked);
    let _outer = scopeguard::guard(CURRENT.replace(subqueries), |outer| CURRENT.set(outer));
    plan()
}

/// As `(SELECT current_setting('app.user'))` is.
fn is_only_an_expression(query: Query) -> bool {
    query.rtable.is_null()
        && query.where_clause().is_none()
        && query.having().is_none()
        && query.limits().next().is_none()
        && !(query.is_grouped() || query.hasSubLinks || query.hasTargetSRFs || query.hasWindowFuncs)
}

fn is_self_contained(query: Query) -> bool {
    let mut is_contained = true;
    query.to_node().visit_all(&mut |node, depth| {
        let column = node.downcast::<pg_sys::Var>().map(|it| it.varlevelsup);
        let call = node.downcast::<pg_sys::Aggref>().map(|it| it.agglevelsup);
        let cte = node.downcast::<pg_sys::RangeTblEntry>().map(|it| it.ctelevelsup);
        let is_planned = matches!(node.type_, NodeTag::T_PlaceHolderVar | NodeTag::T_GroupingFunc);
        is_contained &= !is_planned && column.or(call).or(cte).is_none_or(|levels| levels < depth);
    });
    is_contained
}

/// The subplan that a node stands for, if that does not depend on the row.
fn subplan_of(root: Root, node: Node) -> Option<Ptr<pg_sys::SubPlan>> {
    let Some(parameter) = node.downcast::<pg_sys::Param>() else { return node.uncorrelated_any() };
    let blocks = std::iter::successors(Some(root), |block| block.parent());
    // SAFETY: the fields are a list of subplans, and each one's list of the parameters that it sets.
    unsafe {
        let sets_it =
            |plan: &Ptr<pg_sys::SubPlan>| matches!(cells(plan.setParam), [only] if only.int_value == parameter.paramid);
        let mut plans = blocks.flat_map(|block| items::<pg_sys::SubPlan>(block.init_plans));
        plans.find(sets_it).filter(|_| parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC)
    }
}

/// A condition with the values that have been found, as far as they are that certain.
pub fn substitute(root: Root, condition: Node, least: Certainty) -> Node {
    if CURRENT.with_borrow(|known| known.values.is_empty()) {
        return condition;
    }
    condition.replacing(|node| {
        let plan = subplan_of(root, node)?;
        let block = root.block_of_subplan(plan.plan_id)?;
        let (value, _) = CURRENT.with_borrow(|known| *known.values.get(&block)?).filter(|value| value.1 >= least)?;
        if plan.subLinkType != SubLinkType::ANY_SUBLINK {
            return Some(value);
        }
        let test = plan.test()?.comparison()?;
        let is_plain = test.right.downcast::<pg_sys::Param>().is_some();
        is_plain.then(|| make::any_element(test.operator, test.collation, test.left, value))
    })
}

/// A subquery whose value may be asked for.
#[derive(Clone, Copy)]
pub struct Uncorrelated {
    plan: Ptr<pg_sys::SubPlan>,
    pub block: Root,
    untouched: Query,
}

impl Uncorrelated {
    pub fn all_in(root: Root, condition: Node) -> Vec<Uncorrelated> {
        let mut all = Vec::new();
        if CURRENT.with_borrow(|known| !known.marked.is_empty()) {
            condition.any(|node| {
                all.extend(subplan_of(root, node).and_then(|plan| Uncorrelated::of(root, plan)));
                false
            });
        }
        all
    }

    fn of(root: Root, plan: Ptr<pg_sys::SubPlan>) -> Option<Uncorrelated> {
        let block = root.block_of_subplan(plan.plan_id)?;
        let place = usize::try_from(FIRST_MARK - block.query().stmt_location).ok()?;
        let untouched = CURRENT.with_borrow(|known| known.marked.get(place).copied())?;
        Some(Uncorrelated { plan, block, untouched })
    }

    pub fn is_scalar(self) -> bool {
        self.plan.subLinkType == SubLinkType::EXPR_SUBLINK
    }

    pub fn is_list(self) -> bool {
        self.plan.subLinkType == SubLinkType::ANY_SUBLINK
    }

    pub fn has_value(self) -> bool {
        CURRENT.with_borrow(|known| known.values.get(&self.block).is_some_and(Option::is_some))
    }

    /// Finds its value, unless that has been tried: by running it if it costs at most `max_cost`, else by `estimate`.
    pub fn resolve(self, max_cost: f64, estimate: impl FnOnce() -> Option<Node>) {
        if CURRENT.with_borrow(|known| known.values.contains_key(&self.block)) {
            return;
        }
        let exact = self.block.in_lasting_memory(|| self.exact_value(max_cost)).map(|value| (value, Certainty::Exact));
        let value = exact.or_else(|| Some((estimate()?, Certainty::Estimated)));
        CURRENT.with_borrow_mut(|known| known.values.insert(self.block, value));
    }

    fn exact_value(self, max_cost: f64) -> Option<Node> {
        if self.is_scalar() && is_only_an_expression(self.untouched) {
            return self.block.outputs().first().copied()?.filter(|output| !output.is_volatile());
        }
        if self.plan.startup_cost + self.plan.per_call_cost > max_cost || count_tables(self.untouched) > MAX_TABLES {
            return None;
        }
        if self.plan.subLinkType == SubLinkType::EXISTS_SUBLINK {
            let has_rows = !self.run(None, 1)?.is_empty();
            return Some(if has_rows { make::truth() } else { make::not(make::truth()) });
        }
        let [output] = self.untouched.outputs()[..] else { return None };
        let (of_type, collation) = (output.result_type(), output.collation());
        let max_rows = if self.is_scalar() { 1 } else { MAX_ROWS };
        let values = self.run(Some(of_type), max_rows + 1).filter(|values| values.len() <= max_rows)?;
        let constants: Vec<Node> = values.iter().map(|value| value.to_constant(collation)).collect();
        match self.plan.subLinkType {
            SubLinkType::EXPR_SUBLINK => constants.first().copied().or_else(|| Some(make::null_like(output))),
            // The server turns a correlated `EXISTS` into a list too, but that is not self-contained.
            SubLinkType::ANY_SUBLINK | SubLinkType::ARRAY_SUBLINK => make::array(of_type, collation, &constants),
            _ => None,
        }
    }

    /// `of_type` is that of its one column, if the values are wanted.
    fn run(self, of_type: Option<pg_sys::Oid>, max_rows: usize) -> Option<Vec<TypedValue>> {
        // SAFETY: the statement's parameters, if it has any, last as long as its planning.
        let parameters = unsafe { Ptr::new(self.block.global().boundParams) };
        let call = PlannerCall { query: self.untouched, text: None, options: 0, parameters };
        // SAFETY: it gets that query's rows, and the current memory context is the planner's.
        let rows = unsafe { FirstColumn::new(of_type, max_rows) };
        // The run needs the locks that its planning takes, so both are rolled back together.
        let outcome = sandbox::run(|| {
            let planned = PlannerCall { query: call.query.copy(), ..call }.plan_without_hooks();
            shadow_run::only_reads(call.query, planned)
                .then(|| shadow_run::run(call, planned, PATIENCE, Some(&rows)))?
        })??;
        rows.into_values().filter(|_| matches!(outcome, Shadow::Finished(_)))
    }
}
