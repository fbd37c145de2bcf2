//! Chooses among the forms of a query, before the server's planner sees any.
//!
//! Rules that cannot lose fire first, and the result is planned. If that plan is expensive enough, the other rules give
//! further forms. Each is planned whole, so that its cost takes in all that is around the part that changed.

#![forbid(unsafe_code)]

mod aggregates;
mod block;
mod factors;
mod grouping;
mod joins;
mod proofs;
mod rules;

use crate::estimate::join::block::BlockEstimates;
use crate::pg::errors::{self, Caught};
use crate::pg::planner_hooks::PlannerCall;
use crate::pg::plans::{Plan, Planned};
use crate::pg::query::Query;
use crate::pg::{allowance, compat, server_settings, session, surroundings};
use crate::{settings, trace};
use block::Block;
use cardinal_core::cost::NANOSECONDS_PER_UNIT;
use cardinal_core::rewrite::{self as search, Forms, Rule, Rules, Sites};
use pgrx::pg_sys::{self, NodeTag, RTEKind};
use rules::Facts;
use strum::IntoEnumIterator;

const FREE_RULES: [Rule; 3] = [Rule::KeysetBound, Rule::DropForeignKeyJoin, Rule::DropLeftJoin];

/// What planning a form takes for each table that it names, with its samples already loaded.
const PLANNING_NANOSECONDS: f64 = 250_000.0;

/// A subquery that runs for each key is costed for an average one. But the keys that arrive are mostly the common ones.
const PER_KEY_RISK: f64 = 5.0;

/// A form that is this many times cheaper than another by the catalog's estimates wins by any.
const CLEAR_RATIO: f64 = 2.0;

/// A form of the query, and the rules that have led to it.
#[derive(Clone, Copy)]
pub struct Form {
    /// It has not been planned: only copies are.
    pub query: Query,
    pub rules: Rules,
}

/// A form with its plan, and with whatever else its planner keeps of it.
pub struct Costed<T> {
    pub form: Form,
    pub planned: Planned,
    pub planning: T,
}

pub struct Chosen<T> {
    pub winner: Costed<T>,
    pub losers: Vec<(Form, f64)>,
}

/// What a planner keeps of a form.
pub trait Planning {
    fn estimates(&self) -> Vec<BlockEstimates>;
}

/// Plans a query, and changes it in doing so.
pub type Planner<'a, T> = &'a dyn Fn(Query) -> Result<(Planned, T), Caught>;

struct Memo<'a, T> {
    plan: Planner<'a, T>,
    /// The first needs the privileges that the query does as written.
    forms: Vec<Costed<T>>,
}

/// A cursor may be updated through, and a user who pins the written order of joins has chosen the plan.
pub fn is_allowed(call: PlannerCall) -> bool {
    settings::REWRITES.get()
        && call.query.commandType == pg_sys::CmdType::CMD_SELECT
        && !call.is_for_cursor()
        && server_settings::join_collapse_limit() > 1
}

/// Whether the statement has nothing that could tell one form from another.
fn is_pure(query: Query) -> bool {
    let has_effects =
        |block: &Block| block.query.hasModifyingCTE || block.query.hasRecursive || !block.query.rowMarks.is_null();
    !Block::top(query).any(&mut |block| has_effects(block)) && !query.to_node().is_volatile()
}

fn enabled(rules: impl IntoIterator<Item = Rule>) -> Vec<Rule> {
    let disabled = settings::disabled_rules();
    rules.into_iter().filter(|&rule| !disabled.contains(rule)).collect()
}

impl Form {
    fn with(self, rule: Rule, sites: Sites, facts: &Facts) -> Form {
        rules::apply(self, rule, sites, facts)
    }

    /// With each of these rules applied wherever it can be.
    fn with_all(self, rules: &[Rule], facts: &Facts) -> Form {
        rules.iter().fold(self, |form, &rule| {
            let applies = rules::count_sites(form.query, rule, facts) > 0 && is_pure(form.query);
            if applies { form.with(rule, Sites::All, facts) } else { form }
        })
    }

    fn planning_cost(self) -> f64 {
        let mut tables = 0;
        Block::top(self.query).any(&mut |block| {
            tables += block.query.range_table().filter(|entry| entry.rtekind == RTEKind::RTE_RELATION).count();
            false
        });
        tables.max(1) as f64 * PLANNING_NANOSECONDS / NANOSECONDS_PER_UNIT
    }
}

fn costed_rules() -> Vec<Rule> {
    enabled(Rule::iter().filter(|rule| !FREE_RULES.contains(rule) && *rule != Rule::EvaluateOnce))
}

impl<'a, T: Planning> Memo<'a, T> {
    fn new(form: Form, (planned, planning): (Planned, T), plan: Planner<'a, T>) -> Memo<'a, T> {
        Memo { plan, forms: vec![Costed { form, planned, planning }] }
    }

    fn cost_of(&self, form: Form) -> f64 {
        let risk = if form.rules.contains(Rule::PushJoinKeys) { PER_KEY_RISK } else { 1.0 };
        self.forms[self.position(form)].planned.top().total_cost * risk
    }

    fn search(&mut self, start: Form, rules: &[Rule]) -> Form {
        let cost = self.cost_of(start);
        let best = search::best(self, rules, start, cost, start.planning_cost());
        if search::can_afford(self.cost_of(best), best.planning_cost(), 0) { self.with_values_kept(best) } else { best }
    }

    fn force(&mut self, start: Form) -> Form {
        let form = start.with_all(&[costed_rules(), enabled([Rule::EvaluateOnce])].concat(), &Facts::default());
        if form.rules != start.rules && self.add(form).is_some() { form } else { start }
    }

    /// Plans a form, and keeps it if it can be used. An error that it alone raises rules it out.
    fn add(&mut self, form: Form) -> Option<&Costed<T>> {
        let (planned, planning) = match errors::try_subtransaction(|| (self.plan)(form.query.copy())) {
            Ok(planned) => planned,
            Err(error) if error.is_interruption() || error.is_internal() || error.is_lack_of_room() => error.raise(),
            Err(_) => return None,
        };
        // The server asks for no privilege on a subquery that it has folded away, and it may fold one form only.
        if compat::privileges(planned) != compat::privileges(self.forms[0].planned) {
            return None;
        }
        // Conditions from outside a grouping no longer prune its shards, and one of those may be down.
        if form.rules.contains(Rule::GroupOnShards) && planned.needs_more_servers_than(self.forms[0].planned) {
            return None;
        }
        self.forms.push(Costed { form, planned, planning });
        self.forms.last()
    }

    fn position(&self, form: Form) -> usize {
        self.forms.iter().position(|costed| costed.form.query == form.query).unwrap_or(0)
    }

    fn facts(&self, form: Form) -> Facts {
        let Costed { planned, planning, .. } = &self.forms[self.position(form)];
        Facts { is_parallel: planned.nodes().into_iter().any(Plan::is_gather), estimates: planning.estimates() }
    }

    /// Computing a value once hides it from the estimates. So that form is taken only if it gets the same plan.
    fn with_values_kept(&mut self, best: Form) -> Form {
        let before = self.forms[self.position(best)].planned;
        let form = best.with_all(&enabled([Rule::EvaluateOnce]), &self.facts(best));
        if form.rules == best.rules {
            return best;
        }
        let shape =
            |planned: Planned| planned.shape(|plan| (plan.type_ != NodeTag::T_Result).then_some(plan.type_ as u64));
        match self.add(form) {
            Some(after) if shape(after.planned) == shape(before) => {
                after.planned.take_estimates_of(before);
                form
            }
            _ => best,
        }
    }
}

impl<T: Planning> Forms for Memo<'_, T> {
    type Form = Form;

    fn count_sites(&mut self, form: Form, rule: Rule) -> usize {
        if allowance::is_spent() { 0 } else { rules::count_sites(form.query, rule, &self.facts(form)) }
    }

    fn apply(&mut self, form: Form, rule: Rule, sites: Sites) -> Form {
        let new = form.with(rule, sites, &self.facts(form));
        // The search for groupings has counted on this.
        let has_final_groups = rule == Rule::GroupBeforeJoin && new.rules.contains(Rule::DropGrouping);
        if has_final_groups { new.with_all(&enabled([Rule::LimitBeforeLookup]), &Facts::default()) } else { new }
    }

    fn is_same(&self, a: Form, b: Form) -> bool {
        a.query.to_node().equals(b.query.to_node())
    }

    /// Once the allowance is spent a form gets other estimates than the first, and their costs do not compare.
    fn cost(&mut self, form: Form) -> Option<f64> {
        if allowance::is_spent() {
            return None;
        }
        self.add(form)?;
        Some(self.cost_of(form)).filter(|_| !allowance::is_spent())
    }
}

/// Plans the query as it is. `original` is a copy of it, which stays untouched.
pub fn as_written<T>(call: PlannerCall, original: Query, plan: Planner<T>) -> Result<Chosen<T>, Caught> {
    let (planned, planning) = plan(call.query)?;
    let form = Form { query: original, rules: Rules::default() };
    Ok(Chosen { winner: Costed { form, planned, planning }, losers: Vec::new() })
}

/// Plans the best form of the query. `original` is a copy of it, which stays untouched.
pub fn best<T: Planning>(call: PlannerCall, original: Query, plan: Planner<T>) -> Result<Chosen<T>, Caught> {
    // A function may run in the middle of a statement that writes, when foreign keys need not hold.
    let keys_hold = call.text.is_some_and(session::is_clients_own) || trace::is_capturing();
    let free_rules = enabled(FREE_RULES.into_iter().filter(|&rule| keys_hold || rule != Rule::DropForeignKeyJoin));
    let start = Form { query: original, rules: Rules::default() }.with_all(&free_rules, &Facts::default());
    let is_forced = settings::FORCE_REWRITES.get();
    let may_search = || surroundings::allow_sandbox() && is_pure(original);
    let has_grouped_input = || {
        !enabled([Rule::PushJoinKeys]).is_empty()
            && rules::count_sites(start.query, Rule::PushJoinKeys, &Facts::default()) > 0
    };
    let tries_keys_first = !is_forced && has_grouped_input() && may_search();
    let clear_winner = if tries_keys_first { pushed_if_clear(start, plan)? } else { None };
    let (mut memo, start) = match clear_winner {
        Some(found) => found,
        None => {
            (Memo::new(start, plan(if start.rules.is_empty() { call.query } else { start.query.copy() })?, plan), start)
        }
    };
    if let Some(winner) = original_if_it_asks_for_more(original, &memo.forms[0], plan)? {
        return Ok(Chosen { winner, losers: Vec::new() });
    }
    let is_worth_a_look =
        is_forced || search::can_afford(memo.cost_of(start), PLANNING_NANOSECONDS / NANOSECONDS_PER_UNIT, 0);
    let best = match is_worth_a_look && may_search() {
        true if is_forced => memo.force(start),
        true => {
            let mut rules = costed_rules();
            rules.retain(|&rule| !tries_keys_first || rule != Rule::PushJoinKeys);
            memo.search(start, &rules)
        }
        false => start,
    };
    let winner = memo.forms.remove(memo.position(best));
    if winner.form.rules.contains(Rule::GroupOnShards) {
        compat::remove_waived_checks(winner.planned);
    }
    Ok(Chosen { winner, losers: memo.forms.iter().map(|lost| (lost.form, lost.planned.top().total_cost)).collect() })
}

/// A rule that cannot lose may let the server fold a subquery away, and with it the check of its privileges. Only if some
/// check is missing from the plan is the query planned as written too.
fn original_if_it_asks_for_more<T>(
    original: Query,
    first: &Costed<T>,
    plan: Planner<T>,
) -> Result<Option<Costed<T>>, Caught> {
    if first.form.rules.is_empty() {
        return Ok(None);
    }
    let asked = compat::privileges(first.planned);
    if !Block::top(original).any(&mut |block| !compat::written_privileges(block.query).is_subset(&asked)) {
        return Ok(None);
    }
    let (planned, planning) = plan(original.copy())?;
    let form = Form { query: original, rules: Rules::default() };
    Ok((compat::privileges(planned) != asked).then_some(Costed { form, planned, planning }))
}

/// Estimating all the groups of a subquery from its samples can take longer than computing the few that a join wants. So
/// such a query is first costed by the catalog alone, and never planned in full if pushing the keys clearly wins.
fn pushed_if_clear<T: Planning>(start: Form, plan: Planner<T>) -> Result<Option<(Memo<T>, Form)>, Caught> {
    let mut memo = Memo::new(start, allowance::suspended(|| plan(start.query.copy()))?, plan);
    let cost = memo.cost_of(start);
    if !search::can_afford(cost, start.planning_cost(), 0) {
        return Ok(None);
    }
    let pushed = start.with(Rule::PushJoinKeys, Sites::All, &Facts::default());
    Ok(memo.cost(pushed).is_some_and(|pushed| pushed * CLEAR_RATIO < cost).then_some((memo, pushed)))
}
