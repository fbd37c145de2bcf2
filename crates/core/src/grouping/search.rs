//! Orders a block's joins with groupings among them, by dynamic programming (Eich, Fender and Moerkotte 2018).
//!
//! A set keeps several plans, since one that costs more may give fewer rows. Only the winner's groupings are used: the
//! query is rewritten with them and planned in full, so this search knows only hash joins and index look-ups.

use super::dependencies::ungrouped;
use super::{Block, Column, Condition, Options, Plan, Sizes};
use crate::cost::{Cost, CostModel, IndexMethod, IndexUse, Join, Scan, Stream, UpperStep};
use crate::feedback::hash_combine;
use crate::relset::RelSet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// With more inputs than this, only neighbours in one order are joined.
const MAX_EXHAUSTIVE: usize = 10;

/// The plans with groupings that a set keeps.
const MAX_PLANS: usize = 3;

/// Groupings that are predicted to gain less than this are not worth planning in full.
const LEAST_GAIN: f64 = 1.1;

/// Neither a grouping nor a semi join is tried that leaves more than this fraction of its rows.
const MOST_KEPT: f64 = 0.75;

/// What a row takes, in simple operators: for each aggregate, and for each weight that it is multiplied by.
const AGGREGATE_OPERATORS: f64 = 1.5;
const WEIGHT_OPERATORS: f64 = 4.0;

/// The part of a remote scan's cost that is not for sending rows.
const REMOTE_WORK: f64 = 0.1;

/// The bytes of a row, and of a group's state.
const WIDTH: f64 = 16.0;

type Sets = SmallVec<[(RelSet, Option<usize>); 4]>;

#[derive(Clone, Default)]
struct SubPlan {
    cost: f64,
    rows: f64,
    /// The weights that each row has.
    weights: f64,
    sets: Sets,
}

struct Entry {
    /// The join's rows without any grouping.
    rows: f64,
    /// The first has no grouping.
    plans: Vec<SubPlan>,
}

/// One side of a join.
struct Side {
    set: RelSet,
    rows: f64,
    /// The columns that it is joined on, and their values.
    columns: Vec<Column>,
    values: f64,
}

struct Search<'a> {
    block: &'a Block,
    sizes: &'a Sizes<'a>,
    model: &'a dyn CostModel,
    options: Options,
    /// By condition, the inputs that it waits for.
    awaited: Vec<RelSet>,
    entries: FxHashMap<RelSet, Entry>,
}

impl SubPlan {
    fn stream(&self) -> Stream {
        Stream { cost: Cost::new(0.0, self.cost), rows: self.rows, width: WIDTH }
    }
}

impl Entry {
    fn add(&mut self, plan: SubPlan) {
        let beats = |a: &SubPlan, b: &SubPlan| a.cost <= b.cost && a.rows <= b.rows;
        if plan.sets.is_empty() {
            self.plans[0].cost = self.plans[0].cost.min(plan.cost);
        } else if !self.plans.iter().any(|known| beats(known, &plan)) {
            self.plans.retain(|known| known.sets.is_empty() || !beats(&plan, known));
            self.plans.push(plan);
            self.plans[1..].sort_by(|a, b| a.cost.total_cmp(&b.cost));
            // The cheapest stay, and the one with the fewest rows.
            if self.plans.len() > MAX_PLANS + 1 {
                self.plans.remove(MAX_PLANS);
            }
        }
    }
}

impl Search<'_> {
    /// The conditions by which `right` is joined to `left`. `None` if it cannot be, or only as a cross product.
    fn conditions(&self, left: RelSet, right: RelSet) -> Option<Vec<&Condition>> {
        let head = self.block.head(right);
        let is_ready = |at: usize| self.awaited[at].is_subset(left | right);
        let all = self.block.conditions.iter().enumerate().filter(|(_, condition)| condition.on == head);
        let mut joining = Vec::new();
        for (at, condition) in all {
            if is_ready(at) && self.awaited[at].overlaps(left) && self.awaited[at].overlaps(right) {
                joining.push(condition);
            } else if head.is_some() && !is_ready(at) {
                return None;
            }
        }
        let is_legal = head.is_some() || self.block.head(left).is_none();
        (is_legal && !joining.is_empty()).then_some(joining)
    }

    fn side(&self, set: RelSet, conditions: &[&Condition]) -> Side {
        let equated = conditions.iter().filter(|condition| condition.is_equality).flat_map(|it| &it.columns).copied();
        let columns: Vec<Column> = equated.filter(|&column| set.contains(self.block.columns[column].input)).collect();
        let rows = self.entries[&set].rows;
        let values: f64 = columns.iter().map(|&column| self.sizes.values(self.block, set, column, rows)).product();
        Side { set, rows, columns, values: values.min(rows).max(1.0) }
    }

    /// The cost of looking up an input by an index for each of `calls` rows, to find `found` rows in all.
    fn lookups(&self, inner: &Side, calls: f64, found: f64) -> Option<f64> {
        let input = inner.set.only()?;
        let size = &self.sizes.inputs[input];
        inner.columns.iter().find(|column| size.indexed.contains(column))?;
        let (rows, entries) = (found / calls, found / calls * size.all_rows / size.rows.max(1.0));
        let scan = Scan { table_rows: size.all_rows, pages: size.pages, all_visible: 1.0, rows, ..Scan::default() };
        let index = IndexUse {
            index_rows: size.all_rows,
            descents: 1.0,
            entries,
            fetched: entries,
            loops: calls,
            ..IndexUse::default()
        };
        let has_one_column = self.block.columns.iter().filter(|column| column.input == input).count() == 1;
        let method = if has_one_column { IndexMethod::IndexOnly } else { IndexMethod::Plain };
        Some(calls * self.model.index_scan(&scan, &index, method).total)
    }

    fn join_cost(&self, sides: [&Side; 2], plans: [&SubPlan; 2], rows: f64) -> f64 {
        let cost = |outer: usize, inner: usize| {
            let pairs = if sides[inner].columns.is_empty() { plans[0].rows * plans[1].rows } else { rows };
            let (outer_rows, inner_rows) = (plans[outer].stream(), plans[inner].stream());
            let join = Join { outer: outer_rows, inner: inner_rows, keys: 1.0, pairs, operators: 0.0, rows };
            let may_look_up = plans[inner].sets.is_empty() && (inner == 1 || self.block.head(sides[1].set).is_none());
            let lookups = self.lookups(sides[inner], plans[outer].rows, rows).filter(|_| may_look_up);
            self.model.hash_join(&join, 1.0).total.min(lookups.map_or(f64::MAX, |cost| cost + plans[outer].cost))
        };
        cost(0, 1).min(cost(1, 0))
    }

    /// Each grouping shrinks the join as it has shrunk its side. A side's groups have about as many rows for each key.
    fn join_rows(&self, sides: [&Side; 2], plans: [&SubPlan; 2], ungrouped: f64) -> f64 {
        let mut rows = ungrouped * (plans[0].rows / sides[0].rows) * (plans[1].rows / sides[1].rows);
        for (own, other) in [(0, 1), (1, 0)] {
            if !plans[own].sets.is_empty() {
                rows = rows.min(plans[other].rows * (plans[own].rows / sides[own].values).max(1.0));
            }
        }
        rows.max(if self.block.head(sides[1].set).is_some() { plans[0].rows } else { 1.0 })
    }

    fn join(&self, left: RelSet, right: RelSet, entry: &mut Option<Entry>) {
        let (Some(first), Some(second)) = (self.entries.get(&left), self.entries.get(&right)) else { return };
        let Some(conditions) = self.conditions(left, right) else { return };
        let sides = [&self.side(left, &conditions), &self.side(right, &conditions)];
        let entry = entry.get_or_insert_with(|| {
            let by_keys = first.rows * second.rows / sides[0].values.max(sides[1].values);
            let least = if self.block.head(right).is_some() { first.rows } else { 1.0 };
            let rows = (self.sizes.joins)(left | right).unwrap_or(by_keys.max(least));
            Entry { rows, plans: vec![SubPlan { cost: f64::MAX, rows, ..SubPlan::default() }] }
        });
        for plans in first.plans.iter().flat_map(|a| second.plans.iter().map(move |b| [a, b])) {
            let sets: Sets = plans[0].sets.iter().chain(&plans[1].sets).copied().collect();
            let rows = if sets.is_empty() { entry.rows } else { self.join_rows(sides, plans, entry.rows) };
            let weights = plans[0].weights + plans[1].weights;
            entry.add(SubPlan { cost: self.join_cost(sides, plans, rows), rows, weights, sets });
        }
    }

    /// What it adds to a plan's cost to aggregate its rows. `groups` is `None` if there are no keys.
    fn aggregation_cost(&self, plan: &SubPlan, keys: usize, groups: Option<f64>) -> f64 {
        let aggregates = self.block.aggregates.len() as f64;
        let operators = aggregates * (AGGREGATE_OPERATORS + plan.weights * WEIGHT_OPERATORS);
        let step = match groups {
            Some(groups) => UpperStep::HashGroups { keys: keys as f64, groups, state_bytes: WIDTH },
            None => UpperStep::SortedGroups { keys: 0.0 },
        };
        let operator = self.model.settings().cpu_operator * plan.rows;
        operators * operator + self.model.upper_step(step, &plan.stream()).map_or(keys as f64 * operator, |it| it.total)
    }

    /// The plan with only the rows that have a partner in another input, if that drops enough of them.
    fn reduced(&self, set: RelSet, plan: &SubPlan, condition: &Condition) -> Option<(SubPlan, f64)> {
        let [_, other] = self.block.reducing_columns(set, condition)?;
        let reducer = self.block.inputs_of(&[other]);
        let sides = [&self.side(reducer, &[condition]), &self.side(set, &[condition])];
        let by_values = (sides[0].values / sides[1].values).min(1.0);
        let partners = (sides[0].rows / sides[0].values).max(1.0);
        let kept = (self.sizes.joins)(set | reducer).map_or(by_values, |rows| rows / partners / sides[1].rows);
        let rows = (plan.rows * kept).max(1.0);
        let cost = self.join_cost(sides, [&self.entries[&reducer].plans[0], plan], rows);
        (kept < MOST_KEPT).then(|| (SubPlan { cost, rows, ..plan.clone() }, by_values))
    }

    /// Whether a set's groups are the block's own, so that `HAVING` and `LIMIT` can come before the other joins.
    fn has_final_groups(&self, set: RelSet) -> bool {
        let block = self.block;
        block.head(set).is_none()
            && block.aggregates.iter().all(|aggregate| block.inputs_of(&aggregate.columns).is_subset(set))
            && Plan::new(block, &[(set, None)], self.options).is_some_and(|plan| plan.has_one_row_per_group(block))
    }

    fn group(&mut self, set: RelSet) {
        let block = self.block;
        let Some(keys) = likely_keys(block, set, self.options) else { return };
        let entry = &self.entries[&set];
        let all_groups = self.sizes.groups(block, set, &keys, entry.rows);
        let present: f64 = block.needed_columns(set).iter().map(|&column| 1.0 - self.sizes.nulls[column]).product();
        let wanted = if self.sizes.wanted < 1.0 && self.has_final_groups(set) { self.sizes.wanted } else { 1.0 };
        let mut grouped = Vec::new();
        for plan in entry.plans.iter().filter(|plan| all_groups * wanted <= MOST_KEPT * plan.rows) {
            let reduce = |(at, condition)| self.reduced(set, plan, condition).map(|reduced| (reduced, Some(at)));
            let reductions = block.conditions.iter().enumerate().filter(|_| self.options.reduces).filter_map(reduce);
            for ((mut plan, values_kept), reduced_by) in reductions.chain([((plan.clone(), 1.0), None)]) {
                let groups = (all_groups * values_kept).max(1.0);
                plan.rows *= if reduced_by.is_none() { present } else { 1.0 };
                if groups * wanted > MOST_KEPT * plan.rows {
                    continue;
                }
                plan.cost += self.aggregation_cost(&plan, keys.len(), Some(groups));
                if reduced_by.is_none() && set.only().is_some_and(|input| self.sizes.inputs[input].is_remote) {
                    plan.cost *= REMOTE_WORK + groups / plan.rows;
                }
                plan.sets.push((set, reduced_by));
                grouped.push(SubPlan { rows: (groups * wanted).max(1.0), weights: 1.0, ..plan });
            }
        }
        let entry = self.entries.get_mut(&set).expect("it has been joined");
        for plan in grouped {
            entry.add(plan);
        }
    }

    /// The whole cost of a plan for all inputs.
    fn finish(&self, joined: &SubPlan) -> Option<(f64, Plan)> {
        let (block, keys) = (self.block, &self.block.outputs);
        let plan = Plan::new(block, &joined.sets, self.options)?;
        if !joined.sets.is_empty() && plan.has_one_row_per_group(block) {
            return Some((joined.cost, plan));
        }
        let groups = (!keys.is_empty()).then(|| self.sizes.groups(block, block.all(), keys, joined.rows));
        let is_sorted = |&at: &usize| joined.sets.is_empty() || plan.counts[at] == Default::default();
        let sort = self.model.sort(&joined.stream(), 1.0).total - joined.cost;
        let sorts = block.distinct_counts().filter(is_sorted).count() as f64 * sort;
        Some((joined.cost + self.aggregation_cost(joined, keys.len(), groups) + sorts, plan))
    }

    /// An order of the inputs in which each is joined to one before it, as far as there is one.
    fn connected_order(&self) -> Vec<usize> {
        let (mut order, mut joined) = (vec![0], RelSet::single(0));
        while let Some(first) = (self.block.all() - joined).first() {
            let is_next = |&input: &usize| self.conditions(joined, RelSet::single(input)).is_some();
            let next = (self.block.all() - joined).iter().find(is_next).unwrap_or(first);
            order.push(next);
            joined = joined.with(next);
        }
        order
    }

    fn add_set(&mut self, set: RelSet, left_sides: impl Iterator<Item = RelSet>) {
        if set.len() > 1 && self.block.can_join_first(set) {
            let mut entry = None;
            // Both ways round of an inner join are costed together.
            for left in left_sides.filter(|&left| left != set) {
                if left.first() == set.first() {
                    self.join(left, set - left, &mut entry);
                }
            }
            self.entries.extend(entry.map(|entry| (set, entry)));
        }
        if set != self.block.all() && self.entries.contains_key(&set) {
            self.group(set);
        }
    }
}

/// A set's keys if it counts the distinct values that it has for itself. Whether it can also depends on the other sets.
fn likely_keys(block: &Block, set: RelSet, options: Options) -> Option<Vec<Column>> {
    let mut keys = block.keys(set, &|_| options.counts_alone)?;
    let is_own = |&at: &usize| options.counts_alone && block.has_columns_of(set, &block.aggregates[at]);
    let is_stuck = |&at: &usize| !block.shared_by_value(at, &block.group_keys, &ungrouped(block.all())).has_all(&keys);
    let stuck: Vec<usize> = block.distinct_counts().filter(is_own).filter(is_stuck).collect();
    if !stuck.is_empty() {
        keys = block.keys(set, &|at| !stuck.contains(&at))?;
    }
    Some(keys).filter(|keys| !keys.is_empty())
}

/// The groupings that make a block cheapest, if they make it clearly cheaper than none.
pub fn best(block: &Block, sizes: &Sizes, model: &dyn CostModel, options: Options) -> Option<Plan> {
    let awaited = |it: &Condition| it.on.into_iter().fold(block.inputs_of(&it.columns), RelSet::with);
    let awaited = block.conditions.iter().map(awaited).collect();
    let mut search = Search { block, sizes, model, options, awaited, entries: FxHashMap::default() };
    for (input, size) in sizes.inputs.iter().enumerate() {
        let rows = size.rows.max(1.0);
        let plans = vec![SubPlan { cost: size.cost, rows, ..SubPlan::default() }];
        search.entries.insert(RelSet::single(input), Entry { rows, plans });
    }
    if block.inputs.len() <= MAX_EXHAUSTIVE {
        for set in block.all().subsets() {
            search.add_set(set, set.subsets());
        }
    } else {
        let order = search.connected_order();
        let set_of = |inputs: &[usize]| inputs.iter().copied().collect::<RelSet>();
        for run in (1..=order.len()).flat_map(|length| order.windows(length)) {
            let sides = (1..run.len()).flat_map(|cut| [set_of(&run[..cut]), set_of(&run[cut..])]);
            search.add_set(set_of(run), sides);
        }
    }
    let (without, with) = search.entries.get(&block.all())?.plans.split_first()?;
    let (cost, plan) = with.iter().filter_map(|plan| search.finish(plan)).min_by(|a, b| a.0.total_cmp(&b.0))?;
    (cost * LEAST_GAIN < search.finish(without)?.0).then_some(plan)
}

/// Some groupings that are valid, whatever they cost. Any change to the block gives others.
pub fn arbitrary(block: &Block, options: Options) -> Option<Plan> {
    let read = block.conditions.iter().map(|it| &it.columns).chain(block.aggregates.iter().map(|it| &it.columns));
    let seed = read.flatten().fold(0, |hash, &column| hash_combine(hash, column as u64));
    let draw = |set: RelSet| set.iter().fold(seed, |hash, input| hash_combine(hash, input as u64)) >> 32;
    let few = RelSet::below(block.inputs.len().min(MAX_EXHAUSTIVE));
    let is_valid = |&set: &RelSet| block.can_join_first(set) && likely_keys(block, set, options).is_some();
    let mut candidates: Vec<RelSet> = few.subsets().filter(|&set| set != block.all()).filter(is_valid).collect();
    candidates.sort_by_key(|&set| draw(set));
    let mut sets = Sets::new();
    for set in candidates {
        let fits = |&(other, _): &(RelSet, _)| !set.overlaps(other) || set.is_subset(other) || other.is_subset(set);
        if sets.is_empty() || (draw(set) % 3 > 0 && sets.iter().all(fits)) {
            let reducer = block.conditions.iter().position(|it| block.reducing_columns(set, it).is_some());
            sets.push((set, reducer.filter(|_| options.reduces && draw(set) % 4 == 0)));
        }
    }
    Plan::new(block, &sets, options).filter(|plan| !plan.groupings.is_empty())
}
