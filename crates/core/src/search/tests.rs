use super::legality;
use super::*;
use crate::cost::{Calibrated, Constants, Cost, CostModel, Join, Postgres, Settings, Stream, SystemR};
use crate::estimate::{Estimate, Estimates, JoinQuestion, Sources};
use crate::graph::{Edge, Graph, JoinKind, Relation, SpecialJoin, Term};
use crate::relset::RelSet;
use crate::{Rows, Selectivity};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::cell::Cell;

/// Tables and equalities whose join sizes follow from independence, so that they depend on the set alone.
#[derive(Clone)]
struct World {
    graph: Graph,
    rows: Vec<f64>,
}

fn set(members: &[usize]) -> RelSet {
    members.iter().copied().collect()
}

impl World {
    fn new(rows: &[f64], joins: &[(usize, usize, f64)]) -> World {
        let edge = |(&(a, b, selectivity), class): (&(usize, usize, f64), u32)| Edge {
            rels: set(&[a, b]),
            terms: [a, b]
                .map(|rel| Term {
                    rels: set(&[rel]),
                    sort_class: class,
                    distinct: rows[rel],
                    unique: false,
                    operators: 0.0,
                })
                .into(),
            transitive: true,
            hashable: true,
            mergeable: true,
            operators: 1.0,
            selectivity: Selectivity::new(selectivity),
            ..Edge::default()
        };
        let relations = vec![Relation { output_width: 8.0, ..Relation::default() }; rows.len()];
        World {
            graph: Graph { relations, edges: joins.iter().zip(0..).map(edge).collect(), ..Graph::default() },
            rows: rows.into(),
        }
    }

    /// A connected graph with `extra` edges beyond a tree.
    fn random(seed: u64, count: usize, extra: usize) -> World {
        let mut rng = SmallRng::seed_from_u64(seed);
        let rows: Vec<f64> = (0..count).map(|_| 10_f64.powf(rng.random_range(1.0..5.0)).round()).collect();
        let mut joins = Vec::new();
        for a in (1..count).chain((1..count).rev().cycle().take(extra)) {
            let b = rng.random_range(0..a);
            joins.push((a, b, rng.random_range(0.2..2.0) / rows[a].max(rows[b])));
        }
        World::new(&rows, &joins)
    }

    fn size(&self, set: RelSet) -> f64 {
        let edges = self.graph.edges.iter().filter(|edge| edge.rels.is_subset(set));
        (set.iter().map(|rel| self.rows[rel]).product::<f64>()
            * edges.map(|edge| edge.selectivity.get()).product::<f64>())
        .max(1.0)
    }

    fn scan(&self, rel: usize) -> Cost {
        Cost::new(0.0, self.rows[rel] * 0.02)
    }

    fn problem<'a>(&'a self, model: &'a dyn CostModel) -> Problem<'a> {
        let input = |rel: usize| Input {
            rels: set(&[rel]),
            estimate: Estimate::new(Rows::new(self.rows[rel]), 1.0, Rows::UNBOUNDED, Sources::CATALOG),
            accesses: vec![Access { tag: rel as u32, cost: self.scan(rel), rows: self.rows[rel], ..Access::default() }],
            parameterized_scans: Vec::new(),
        };
        Problem {
            graph: &self.graph,
            model,
            inputs: (0..self.rows.len()).map(input).collect(),
            wanted: Order::NONE,
            stops_early: false,
            allowed: Allowed::default(),
            exceptions: Default::default(),
            check_interrupts: &|| {},
        }
    }

    fn special(mut self, kind: JoinKind, left: &[usize], right: &[usize]) -> World {
        let (left, right) = (set(left), set(right));
        self.graph.specials.push(SpecialJoin {
            kind,
            min_left: left,
            min_right: right,
            written_left: left,
            written_right: right,
            strict_left: true,
            can_deduplicate: kind == JoinKind::Semi,
        });
        self
    }

    /// Every tree over `rels` without a cross product.
    fn trees(&self, rels: RelSet, left_deep: bool) -> Vec<Tree> {
        if let Some(rel) = rels.only() {
            return vec![Tree::Input(rel)];
        }
        let mut all = Vec::new();
        for inner in rels.subsets().filter(|&inner| inner != rels && (!left_deep || inner.len() == 1)) {
            if !self.graph.conditions(rels - inner, inner).is_empty() {
                for outer in self.trees(rels - inner, left_deep) {
                    all.extend(
                        self.trees(inner, left_deep)
                            .into_iter()
                            .map(|inner| Tree::Join { inputs: Box::new([outer.clone(), inner]), directed: true }),
                    );
                }
            }
        }
        all
    }

    /// The cost of a tree of hash joins, straight from the model.
    fn hash_cost(&self, model: &dyn CostModel, tree: &Tree) -> (RelSet, Stream) {
        let (rels, cost) = match tree {
            Tree::Input(rel) => (set(&[*rel]), self.scan(*rel)),
            Tree::Join { inputs, .. } => {
                let ((a, outer), (b, inner)) = (self.hash_cost(model, &inputs[0]), self.hash_cost(model, &inputs[1]));
                let (keys, rows) = (self.graph.conditions(a, b).len() as f64, self.size(a | b));
                (a | b, model.hash_join(&Join { outer, inner, keys, pairs: rows, operators: 0.0, rows }, 1.0))
            }
        };
        (rels, Stream { cost, rows: self.size(rels), width: 8.0 * rels.len() as f64 })
    }
}

impl Estimates for World {
    fn table_rows(&self, rel: usize) -> Rows {
        Rows::new(self.rows[rel])
    }

    fn join(&mut self, question: &JoinQuestion) -> Estimate {
        Estimate::new(Rows::new(self.size(question.left | question.right)), 1.0, Rows::UNBOUNDED, Sources::CATALOG)
    }
}

fn models() -> [Box<dyn CostModel>; 3] {
    let settings = Settings::default();
    [
        Box::new(Postgres::new(settings)),
        Box::new(SystemR(settings)),
        Box::new(Calibrated::new(settings, &Constants::SHIPPED)),
    ]
}

/// The best plan's cost, its order, and the strategy that found it.
fn best(world: &World, problem: &Problem, strategy: Strategy, fixed: Option<&Tree>) -> (f64, Tree, Strategy) {
    let mut estimates = world.clone();
    let solution = solve(problem, &mut estimates, strategy, fixed).unwrap();
    (solution.memo.cost(solution.root), solution.tree().unwrap(), solution.strategy)
}

/// The sets that a tree joins, the whole last.
fn joined_sets(tree: &Tree) -> Vec<RelSet> {
    match tree {
        Tree::Input(rel) => vec![set(&[*rel])],
        Tree::Join { inputs, .. } => {
            let [a, b] = [0, 1].map(|side| joined_sets(&inputs[side]));
            let whole = *a.last().unwrap() | *b.last().unwrap();
            [a, b, vec![whole]].concat()
        }
    }
}

#[test]
fn exact_search_equals_brute_force_over_hash_joins() {
    for (seed, model) in (0..60).zip(models().iter().cycle()) {
        let world = World::random(seed, 3 + seed as usize % 4, seed as usize % 3);
        let problem = Problem {
            allowed: Allowed { nested_loop: false, merge: false, ..Allowed::default() },
            ..world.problem(&**model)
        };
        for (strategy, left_deep) in [(Strategy::Bushy, false), (Strategy::LeftDeep, true)] {
            let trees = world.trees(RelSet::below(world.rows.len()), left_deep);
            let least = trees.iter().map(|tree| world.hash_cost(&**model, tree).1.cost.total).fold(f64::MAX, f64::min);
            let (cost, _, used) = best(&world, &problem, strategy, None);
            assert!((cost / least - 1.0).abs() < 1e-7, "seed {seed}, {strategy:?}: {cost} against {least}");
            assert_eq!(used, strategy);
        }
    }
}

#[test]
fn exact_search_equals_the_best_of_all_trees_with_every_operator() {
    for (seed, model) in (0..24).zip(models().iter().cycle()) {
        let world = World::random(seed, 4 + seed as usize % 2, seed as usize % 3);
        let problem = world.problem(&**model);
        let trees = world.trees(RelSet::below(world.rows.len()), false);
        let least =
            trees.iter().map(|tree| best(&world, &problem, Strategy::Bushy, Some(tree)).0).fold(f64::MAX, f64::min);
        assert!((best(&world, &problem, Strategy::Bushy, None).0 / least - 1.0).abs() < 1e-7, "seed {seed}");
    }
}

#[test]
fn a_join_with_more_rows_than_pairs_is_no_plain_loop() {
    let (world, model) = (World::new(&[3.0, 3.0], &[(0, 1, 10_000.0)]), &*models()[2]);
    let cost = |nested_loop: bool| {
        let allowed = Allowed { nested_loop, hash: !nested_loop, merge: false, ..Allowed::default() };
        best(&world, &Problem { allowed, ..world.problem(model) }, Strategy::Bushy, None).0
    };
    assert!(cost(true) > cost(false));
}

#[test]
fn heuristics_stay_near_the_optimum() {
    let model = &models()[2];
    for strategy in [Strategy::Auto, Strategy::Linearized, Strategy::Greedy] {
        let ratio = |seed| {
            let world = World::random(seed, 12, 1);
            let problem = world.problem(&**model);
            best(&world, &problem, strategy, None).0 / best(&world, &problem, Strategy::Bushy, None).0
        };
        let mut ratios: Vec<f64> = (0..15).map(ratio).collect();
        ratios.sort_by(f64::total_cmp);
        assert!(ratios[0] > 0.999 && ratios[7] < 1.1, "{strategy:?}: {ratios:?}");
    }
}

#[test]
fn cross_product_waits_until_no_predicate_is_left() {
    // Crossing the two single rows first would be cheapest.
    let world = World::new(&[1.0, 1e5, 1.0, 1e5], &[(0, 1, 0.1), (2, 3, 0.1)]);
    let sets = joined_sets(&best(&world, &world.problem(&*models()[0]), Strategy::Bushy, None).1);
    assert!(sets.contains(&set(&[0, 1])) && sets.contains(&set(&[2, 3])), "{sets:?}");
}

#[test]
fn a_more_expensive_scan_survives_for_its_interesting_order() {
    let world = World::new(&[1e6, 1e6], &[(0, 1, 1e-6)]);
    let model = &models()[0];
    let mut problem = Problem { wanted: Order::NONE.then(0, 0), ..world.problem(&**model) };
    for input in &mut problem.inputs {
        input.accesses.push(Access {
            tag: 9,
            cost: Cost::new(0.0, 3e4),
            order: problem.wanted,
            ..input.accesses[0].clone()
        });
    }
    let mut estimates = world.clone();
    let Solution { memo, root, .. } = solve(&problem, &mut estimates, Strategy::Bushy, None).unwrap();
    let ordered = memo
        .useful_plans(root, 0.0)
        .into_iter()
        .map(|plan| *memo.plan(plan))
        .find(|plan| plan.order == problem.wanted)
        .unwrap();
    let Operator::Join { method, outer, inner, .. } = ordered.operator else { panic!("{ordered:?}") };
    assert!(matches!(method, Method::Merge { sort_outer: false, .. }));
    assert!([outer, inner].iter().all(|&input| matches!(memo.plan(input).operator, Operator::Access(9))));
}

#[test]
fn a_loop_that_is_cheap_only_at_one_row_needs_a_sure_estimate() {
    let (world, model) = (World::new(&[1.0, 1e5], &[(0, 1, 1e-5)]), &models()[2]);
    let method = |high: f64| {
        let mut problem = world.problem(&**model);
        problem.inputs[0].estimate.high = Rows::new(high);
        let mut estimates = world.clone();
        let Solution { memo, root, .. } = solve(&problem, &mut estimates, Strategy::Bushy, None).unwrap();
        let Operator::Join { method, outer, .. } = memo.plan(memo.useful_plans(root, 0.0)[0]).operator else {
            unreachable!()
        };
        (method, memo.rels(memo.plan(outer).entry))
    };
    assert_eq!(method(1.0), (Method::NestedLoop, set(&[0])));
    assert_eq!(method(50.0).0, Method::Hash { shared: false });
}

#[test]
fn outer_joins_reorder_only_as_the_identities_allow() {
    let chain = World::new(&[10.0; 3], &[(0, 1, 0.1), (1, 2, 0.1)]);
    let kind = |world: &World, a: &[usize], b: &[usize]| {
        legality::check(&world.graph, set(a), set(b), false).map(|legal| legal.kind)
    };
    let nested = chain.clone().special(JoinKind::Left, &[0], &[1, 2]);
    assert_eq!(
        [kind(&nested, &[0], &[1]), kind(&nested, &[1], &[2]), kind(&nested, &[1, 2], &[0])],
        [None, Some(JoinKind::Inner), Some(JoinKind::Left)]
    );
    let mut twice = chain.clone().special(JoinKind::Left, &[0], &[1]).special(JoinKind::Left, &[1], &[2]);
    assert_eq!(kind(&twice, &[1], &[2]), Some(JoinKind::Left));
    twice.graph.specials[1].strict_left = false;
    assert_eq!(kind(&twice, &[1], &[2]), None);
    assert_eq!(kind(&chain.clone().special(JoinKind::Full, &[0], &[1]), &[1], &[2]), None);
    let semi = chain.special(JoinKind::Semi, &[0, 2], &[1]);
    let early = legality::check(&semi.graph, set(&[0]), set(&[1]), false).unwrap();
    assert!(early.deduplicated && !early.direct);
}

#[test]
fn two_hundred_tables_get_the_same_plan_each_time_within_the_budget() {
    let world = World::random(1, 200, 20);
    let model = &models()[2];
    let checks = Cell::new(0);
    let count = || checks.set(checks.get() + 1);
    let problem = Problem { check_interrupts: &count, ..world.problem(&**model) };
    let first = best(&world, &problem, Strategy::Auto, None);
    // There is a check for every 64 pairs.
    assert!((1..1_000_000 / 64).contains(&checks.get()), "{checks:?}");
    assert_eq!(joined_sets(&first.1).last(), Some(&RelSet::below(200)));
    assert_eq!(best(&world, &problem, Strategy::Auto, None), first);
}
