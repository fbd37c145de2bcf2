use super::*;
use crate::graph::{Edge, Graph, Relation, Term};
use crate::synopsis::{self, Codes, Dictionary, Weights};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::rc::Rc;

/// A row's value on the edge to the table before, on the edge to the table after, and whether it passes.
#[derive(Clone, Copy)]
struct Row {
    before: Option<u64>,
    after: Option<u64>,
    passes: bool,
}

type Table = Vec<Row>;

/// Whole tables in a chain, in which edge `n` joins table `n` to the next.
struct Chain(Vec<Table>);

fn whole(rows: usize) -> Rc<Weights> {
    Rc::new(Weights { weights: vec![1.0; rows].into() })
}

impl Statistics for Chain {
    fn keys(&mut self, pairs: &[(TermRef, TermRef)]) -> Option<(Rc<KeyIndex>, Rc<KeyIndex>)> {
        let key = |column: TermRef| {
            let rows = &self.0[column.edge as usize + column.term];
            let values: Vec<_> = rows.iter().map(|row| if column.term == 0 { row.after } else { row.before }).collect();
            Rc::new(KeyIndex::from_sample(&values, &whole(rows.len()), true, true))
        };
        Some((key(pairs[0].0), key(pairs[0].1)))
    }

    fn selectivity(&mut self, _: &[(TermRef, TermRef)]) -> (Selectivity, Sources) {
        panic!("whole samples need no catalog")
    }

    fn null_fraction(&mut self, _: TermRef) -> Selectivity {
        panic!("whole samples need no catalog")
    }
}

fn random_tables(seed: u64, count: usize) -> Vec<Table> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut row = |_| {
        let (a, b) = (rng.random_range(0..6_u64).pow(2) / 4, rng.random_range(0..8));
        Row { before: Some(a), after: (b > 0).then_some((a + b) / 2), passes: a < 2 || rng.random_bool(0.3) }
    };
    (0..count).map(|table| (0..20 + 15 * (table % 3)).map(&mut row).collect()).collect()
}

fn estimator(tables: &[Table]) -> (Rc<Graph>, Estimator) {
    let edge = |at: usize| Edge {
        rels: RelSet::single(at).with(at + 1),
        terms: [at, at + 1]
            .map(|rel| Term { rels: RelSet::single(rel), sort_class: 0, distinct: 6.0, unique: false, operators: 0.0 })
            .into(),
        transitive: true,
        hashable: true,
        ..Edge::default()
    };
    let graph = Rc::new(Graph {
        relations: vec![Relation::default(); tables.len()],
        edges: (0..tables.len() - 1).map(edge).collect(),
        ..Graph::default()
    });
    let facts = |rows: &Table| {
        let mut selection = Selection::all(rows.len());
        selection.keep_rows(|row| rows[row].passes.into());
        let estimate = Estimate::new(Rows::new(selection.count() as f64), 1.0, Rows::UNBOUNDED, Sources::SYNOPSIS);
        TableFacts {
            hides_rows: false,
            is_empty: false,
            rows_per_call: Rows::ONE,
            estimate,
            all_rows: Rows::new(rows.len() as f64),
            sample: Some(Rc::new(selection.to_sample(whole(rows.len()), true, 1.0, 1.0))),
        }
    };
    (graph.clone(), Estimator::new(graph, tables.iter().map(facts).collect(), Box::new(Chain(tables.into()))))
}

/// The rows of the join of `tables` whose first has this value.
fn matches(tables: &[Table], value: Option<u64>) -> usize {
    let Some((first, rest)) = tables.split_first() else { return 1 };
    first
        .iter()
        .filter(|row| row.passes && value.is_some() && row.before == value)
        .map(|row| matches(rest, row.after))
        .sum()
}

fn ask(graph: &Graph, estimator: &mut Estimator, left: RelSet, right: RelSet, kind: JoinKind) -> f64 {
    estimator
        .join(&JoinQuestion { left, right, kind, complete: true, conditions: &graph.conditions(left, right) })
        .rows
        .get()
}

#[test]
fn whole_tables_give_exact_join_sizes() {
    for seed in 0..20 {
        let tables = random_tables(seed, 4);
        let (graph, mut estimator) = estimator(&tables);
        for last in 1..4 {
            let actual: usize =
                tables[0].iter().filter(|row| row.passes).map(|row| matches(&tables[1..=last], row.after)).sum();
            assert_eq!(
                ask(&graph, &mut estimator, RelSet::below(last), RelSet::single(last), JoinKind::Inner),
                actual.max(1) as f64
            );
        }
    }
}

#[test]
fn whole_tables_give_exact_outer_semi_and_anti_joins() {
    for seed in 0..20 {
        let tables = random_tables(seed, 2);
        let counts: Vec<usize> =
            tables[0].iter().filter(|row| row.passes).map(|row| matches(&tables[1..], row.after)).collect();
        let alone = counts.iter().filter(|&&count| count == 0).count();
        for (kind, actual) in [
            (JoinKind::Left, counts.iter().sum::<usize>() + alone),
            (JoinKind::Semi, counts.len() - alone),
            (JoinKind::Anti, alone),
        ] {
            let (graph, mut estimator) = estimator(&tables);
            let rows = ask(&graph, &mut estimator, RelSet::single(0), RelSet::single(1), kind);
            assert!((rows - actual.max(1) as f64).abs() < 1e-3, "seed {seed}, {kind:?}: {rows} for {actual}");
        }
    }
}

#[test]
fn a_parameterized_scan_is_sized_by_the_keys_that_reach_it() {
    let outer = (1..=3).map(|key| Row { before: None, after: Some(key), passes: key == 1 }).collect();
    let inner: Table =
        [1; 98].into_iter().chain([2, 3]).map(|key| Row { before: Some(key), after: None, passes: key > 1 }).collect();
    assert_eq!(
        estimator(&[outer, inner]).1.rows_per_key(RelSet::single(0), RelSet::single(1), &[0]),
        Some(Rows::new(98.0))
    );
}

#[test]
fn a_merge_stops_at_the_other_sides_last_key_and_at_nulls() {
    let limit: Table = (0..100).map(|key| Row { before: None, after: Some(key), passes: key < 25 }).collect();
    let read: Table =
        (0..100).map(|key| Row { before: (key % 2 == 0).then_some(key), after: None, passes: true }).collect();
    let fraction = estimator(&[limit, read]).1.fraction_up_to_last_key(0, 1, true, RelSet::single(0)).get();
    assert!((fraction - 0.13).abs() < 0.01, "{fraction}");
}

#[test]
fn code_ranges_select_as_a_plain_loop_does() {
    for values in [3_u32, 255, 300, 70_000] {
        let codes: Vec<u32> = (0..1000).map(|row| row * 7919 % (values + 1)).collect();
        let column = synopsis::Column {
            codes: Codes::new(codes.clone()),
            dictionary: Dictionary::Words(vec![0; values as usize].into()),
            sorted: true,
            has_unknown: false,
        };
        let end = values as usize;
        for (range, outside) in [0..0, 0..end, 1..2, end / 2..end, end..end]
            .into_iter()
            .flat_map(|range| [(range.clone(), false), (range, true)])
        {
            let mut selection = Selection::all(1000);
            selection.keep_range(&column, range.clone(), outside);
            let expected: Vec<u32> = (0..1000)
                .filter(|&row| {
                    codes[row as usize] < values && range.contains(&(codes[row as usize] as usize)) != outside
                })
                .collect();
            assert_eq!(selection.rows(), expected, "{values} values, {range:?}, {outside}");
        }
    }
}

#[test]
fn untested_rows_pass_at_the_rate_of_the_tested() {
    let mut selection = Selection::all(1000);
    assert!(selection.keep_rows(|row| if row < 200 { (row % 4 == 0).into() } else { crate::Verdict::Unknown }));
    assert!((selection.total(&whole(1000)) - 250.0).abs() < 2.0);
}
