//! Chooses how to search, by the graph's shape and by what the query is worth.
//!
//! A greedy plan comes first. Its cost bounds every later step, and sets the budget: a query that runs in 50 µs
//! cannot repay a millisecond of search. Budgets count work, never time, so the same input gives the same plan.

use super::exact::{self, Nodes};
use super::{EntryId, Memo, Operator, PlanId, Problem, greedy, linear};
use crate::cost::DISABLED;
use crate::estimate::Estimates;
use crate::graph::components;
use crate::relset::RelSet;

/// Pairs that a query may try per unit of its greedy plan's cost: search then takes at most about a fifth of the run.
const PAIRS_PER_COST: f64 = 0.5;

/// Pairs that any query may try.
const MIN_PAIRS: usize = 200;

/// With this few inputs a greedy plan would look at nearly every set anyway.
const ALWAYS_EXACT: usize = 4;

/// The estimator handles about this many sampled rows in the time of one pair.
const SAMPLED_ROWS_PER_PAIR: usize = 600;

/// Pairs per input that no query may exceed, which keeps the search well below the server's own.
const MAX_PAIRS_PER_INPUT: usize = 2500;

/// The budget of a strategy that the user has chosen: a few seconds at most.
const FORCED_PAIRS: usize = 3_000_000;

/// The estimate and the plans of one more set cost about as much as this many pairs.
const PAIRS_PER_SET: usize = 4;

/// A set takes about a kilobyte with its plans, so a forced search counts it more expensive to bound its memory.
const FORCED_PAIRS_PER_SET: usize = 40;
/// A linearized search that the user has chosen has a tenth of [`FORCED_PAIRS`].
const FORCED_LINEAR_PAIRS: usize = FORCED_PAIRS / 10;
/// The inputs of one piece of a greedy tree that is planned again. Two leave no choice, and ten make too many pairs.
const WINDOWS: std::ops::RangeInclusive<u32> = 3..=9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Strategy {
    Auto,
    Bushy,
    LeftDeep,
    Linearized,
    Greedy,
}

/// A join order that is fixed beforehand.
#[derive(Clone, Debug, PartialEq)]
pub enum Tree {
    /// A place in [`Problem::inputs`].
    Input(usize),
    /// If `directed`, the first is the outer input.
    Join { inputs: Box<[Tree; 2]>, directed: bool },
}

/// What the rest of the query does with the joined rows.
#[derive(Clone, Copy)]
pub struct Need {
    /// The fraction that it reads, if they come in the wanted order.
    pub fraction: f64,
    /// Whether that order is wanted only to group them.
    pub is_grouping: bool,
}

pub struct Solution<'a> {
    pub memo: Memo<'a>,
    /// The entry of all inputs.
    pub root: EntryId,
    /// The least thorough strategy that had a part in it.
    pub strategy: Strategy,
    /// Whether the fixed tree was possible.
    pub followed: bool,
}

impl Solution<'_> {
    /// What its cheapest plan costs, and what it costs to give the rest of the query what that needs.
    pub fn costs(&self, need: Need) -> [f64; 2] {
        let Solution { memo, root, .. } = self;
        let (entry, cheapest) = (memo.entry(*root), memo.cost(*root));
        let plans = entry.plans.iter().map(|&plan| memo.plan(plan));
        let ordered = plans.filter(|plan| plan.workers == 0 && plan.order.satisfies(memo.problem.wanted));
        let mut served =
            ordered.map(|plan| plan.cost.part(need.fraction)).fold(memo.cost_in_wanted_order(*root), f64::min);
        if need.is_grouping {
            // Hashing adds little to what grouping sorted rows takes, unless the groups are very many.
            served = served.min(cheapest);
        }
        [cheapest, served]
    }

    /// The same for a fixed tree, in a problem that differs from this one's only in what it allows.
    pub fn costs_of(&mut self, problem: &Problem, tree: &Tree, need: Need) -> Option<[f64; 2]> {
        let other = solve(problem, &mut *self.memo.estimates, Strategy::Auto, Some(tree))?;
        other.followed.then(|| other.costs(need))
    }

    /// The order of the cheapest plan.
    pub fn tree(&self) -> Option<Tree> {
        fn of(memo: &Memo, plan: PlanId) -> Option<Tree> {
            match memo.plan(plan).operator {
                Operator::Join { outer, inner, .. } => {
                    Some(Tree::Join { inputs: Box::new([of(memo, outer)?, of(memo, inner)?]), directed: true })
                }
                Operator::Gather(input) => of(memo, input),
                _ => memo.entry(memo.plan(plan).entry).input.map(Tree::Input),
            }
        }
        of(&self.memo, self.memo.entry(self.root).cheapest?)
    }
}

/// Plans the join of all inputs, with `fixed` as a subtree if that is legal.
pub fn solve<'a>(
    problem: &'a Problem<'a>,
    estimates: &'a mut dyn Estimates,
    strategy: Strategy,
    fixed: Option<&Tree>,
) -> Option<Solution<'a>> {
    let mut search = Search { memo: Memo::new(problem, estimates), asked: strategy, used: Strategy::Bushy };
    let mut fixed = fixed;
    let mut root = search.run(fixed);
    if root.is_none() && fixed.take().is_some() {
        search.memo = Memo::new(problem, search.memo.estimates);
        root = search.run(None);
    }
    let root = root?;
    let has_workers = problem.inputs.iter().flat_map(|input| &input.accesses).any(|access| access.workers > 0);
    if has_workers && search.memo.cost(root) > problem.model.settings().parallel_setup {
        search.memo.parallel = true;
        search.memo.add_accesses();
        search.run(fixed);
    }
    let Search { mut memo, used, .. } = search;
    let best = memo.cost(root);
    memo.losers.retain(|plan| plan.cost.total > best && plan.cost.total < DISABLED);
    Some(Solution { memo, root, strategy: used, followed: fixed.is_some() })
}

struct Search<'a> {
    memo: Memo<'a>,
    asked: Strategy,
    used: Strategy,
}

impl Search<'_> {
    fn run(&mut self, fixed: Option<&Tree>) -> Option<EntryId> {
        let mut entries: Vec<EntryId> = (0..self.memo.problem.inputs.len() as EntryId).collect();
        self.memo.bound = f64::INFINITY;
        if let Some(tree) = fixed {
            let joined = self.follow(tree)?;
            entries.retain(|&entry| !self.memo.rels(entry).overlaps(self.memo.rels(joined)));
            entries.push(joined);
        }
        // Cross products come last: each connected part is planned first. If that is not legal, anything goes.
        let nodes = Nodes::new(&self.memo, entries.clone(), false);
        let parts = components(RelSet::below(entries.len()), |node| nodes.neighbours[node]);
        let parts: Option<Vec<EntryId>> =
            parts.map(|part| self.connect(part.iter().map(|node| entries[node]).collect(), false)).collect();
        parts.and_then(|parts| self.connect(parts, true)).or_else(|| self.connect(entries, true))
    }

    fn follow(&mut self, tree: &Tree) -> Option<EntryId> {
        match tree {
            Tree::Input(at) => Some(*at as EntryId),
            Tree::Join { inputs, directed } => {
                let (outer, inner) = (self.follow(&inputs[0])?, self.follow(&inputs[1])?);
                self.memo.forced_outer = directed.then_some(outer);
                let joined = self.memo.join(outer, inner);
                self.memo.forced_outer = None;
                joined
            }
        }
    }

    fn connect(&mut self, entries: Vec<EntryId>, cross: bool) -> Option<EntryId> {
        if let [only] = entries[..] {
            return Some(only);
        }
        let nodes = Nodes::new(&self.memo, entries, cross);
        self.memo.bound = f64::INFINITY;
        let left_deep = self.asked == Strategy::LeftDeep;
        if (left_deep || self.asked == Strategy::Bushy) && nodes.fits(FORCED_PAIRS, FORCED_PAIRS_PER_SET, left_deep) {
            self.memo.left_deep = left_deep;
            let root = exact::search(&mut self.memo, &nodes);
            self.memo.left_deep = false;
            if root.is_some() {
                return self.found(root, self.asked);
            }
        }
        let is_free = self.asked <= Strategy::LeftDeep;
        if nodes.entries.len() <= 2 || (is_free && nodes.entries.len() <= ALWAYS_EXACT) {
            let root = exact::search(&mut self.memo, &nodes);
            return self.found(root, if is_free { Strategy::Bushy } else { self.asked });
        }
        let count = nodes.entries.len();
        let most = MAX_PAIRS_PER_INPUT * count;
        let Some(greedy_tree) = greedy::search(&mut self.memo, &nodes) else {
            if !nodes.fits(most, PAIRS_PER_SET, false) {
                return None;
            }
            let root = exact::search(&mut self.memo, &nodes);
            return self.found(root, Strategy::Bushy);
        };
        let root = Some(greedy_tree.root);
        self.tighten(greedy_tree.root);
        if !self.memo.parallel {
            self.memo.estimates.expect_cost(self.memo.bound);
        }
        let worth = ((self.memo.cost(greedy_tree.root) * PAIRS_PER_COST) as usize).clamp(MIN_PAIRS, most);
        let mut budget = if self.asked == Strategy::Auto { worth } else { FORCED_LINEAR_PAIRS };
        let per_set = PAIRS_PER_SET + self.memo.estimates.rows_handled_per_set() / SAMPLED_ROWS_PER_PAIR;
        if is_free && nodes.fits(budget, per_set, false) {
            exact::search(&mut self.memo, &nodes);
            return self.found(root, Strategy::Bushy);
        }
        // A star has about as many connected stretches as inputs, and a chain a sixth of their cube.
        if self.asked == Strategy::Linearized || (is_free && count * count <= budget) {
            let order = linear::ikkbz_order(&mut self.memo, &nodes);
            let by_rank = linear::search(&mut self.memo, &nodes, &order, cross, &mut budget);
            self.tighten(greedy_tree.root);
            // The greedy tree's order is legal whatever the outer joins are, and its stretches differ.
            if linear::search(&mut self.memo, &nodes, &greedy_tree.leaf_order(), cross, &mut budget)
                .or(by_rank)
                .is_some()
            {
                return self.found(root, Strategy::Linearized);
            }
            budget = worth / 2;
        }
        // The widest window whose pieces would fit the budget even as cliques, which have 3^n / 2 pairs.
        if let Some(window) =
            WINDOWS.rev().find(|&window| 3_usize.pow(window) / 2 * count.div_ceil(window as usize - 1) <= budget)
        {
            greedy_tree.improve(&mut self.memo, &nodes, window as usize, cross);
        }
        self.found(root, Strategy::Greedy)
    }

    fn tighten(&mut self, root: EntryId) {
        self.memo.bound = self.memo.cost_in_wanted_order(root);
    }

    fn found(&mut self, root: Option<EntryId>, strategy: Strategy) -> Option<EntryId> {
        self.used = self.used.max(strategy);
        root
    }
}
