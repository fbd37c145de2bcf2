use super::*;
use crate::cost::{Calibrated, Constants, Settings};

const ALL: Options = Options { counts_alone: true, reduces: true };

/// Each input has a unique `id`, and a `parent`.
fn id(input: usize) -> Column {
    2 * input
}

fn parent(input: usize) -> Column {
    2 * input + 1
}

fn set(inputs: &[usize]) -> RelSet {
    inputs.iter().copied().collect()
}

/// `count(*)` of input 0, and of one more input for each of `parents`, joined to that one.
fn tree(parents: &[usize], is_left_joined: bool) -> Block {
    let mut block = Block::default();
    for input in 0..=parents.len() {
        let is_left_joined = is_left_joined && input > 0;
        block.inputs.push(Input { is_left_joined, unique_keys: vec![vec![id(input)]], is_repeatable: true });
        let column = |is_not_null| ColumnFacts { input, is_not_null, is_exact: true, can_be_key: true };
        block.columns.extend([column(true), column(false)]);
        if input > 0 {
            let columns = vec![parent(input), id(parents[input - 1])];
            block.conditions.push(Condition { columns, on: is_left_joined.then_some(input), is_equality: true });
        }
    }
    block.aggregates.push(Aggregate { columns: Vec::new(), placement: Placement::Split });
    block
}

fn grouped_by(block: Block, key: Column) -> Block {
    Block { outputs: vec![key], group_keys: vec![key], ..block }
}

fn counting_distinct(block: Block, columns: &[Column]) -> Block {
    let count = |&column| Aggregate { columns: vec![column], placement: Placement::DistinctCount(Some(column)) };
    Block { aggregates: columns.iter().map(count).collect(), ..block }
}

fn plan(block: &Block, sets: &[&[usize]]) -> Plan {
    Plan::new(block, &sets.iter().map(|inputs| (set(inputs), None)).collect::<Vec<_>>(), ALL).unwrap()
}

/// The sets that are grouped, if each input has so many rows in all and after its filters, and 1,000 parents.
fn chosen(block: &Block, rows: &[(f64, f64)]) -> Vec<(RelSet, bool)> {
    chosen_for(1.0, block, rows)
}

fn chosen_for(wanted: f64, block: &Block, rows: &[(f64, f64)]) -> Vec<(RelSet, bool)> {
    let size = |(input, &(all_rows, rows)): (usize, &(f64, f64))| InputSize {
        rows,
        all_rows,
        pages: all_rows / 100.0,
        cost: all_rows / 100.0,
        indexed: vec![id(input), parent(input)],
        is_remote: false,
    };
    let sizes = Sizes {
        inputs: rows.iter().enumerate().map(size).collect(),
        distinct: rows.iter().flat_map(|&(all_rows, _)| [all_rows, all_rows.min(1000.0)]).collect(),
        nulls: vec![0.0; 2 * rows.len()],
        wanted,
        joins: &|_| None,
    };
    let model = Calibrated::new(Settings::default(), &Constants::SHIPPED);
    let groupings = best(block, &sizes, &model, ALL).map(|plan| plan.groupings).unwrap_or_default();
    let mut sets: Vec<_> = groupings.iter().map(|it| (it.inputs, it.reduced_by.is_some())).collect();
    sets.sort();
    sets
}

#[test]
fn children_that_multiply_each_other_are_grouped_however_many_there_are() {
    for children in [2, 4, 14] {
        let rows = [vec![(1e3, 1e3)], vec![(1e5, 1e5); children]].concat();
        let sets = chosen(&tree(&vec![0; children], false), &rows);
        let grouped: RelSet = sets.iter().map(|(inputs, _)| *inputs).collect();
        assert!(grouped.without(0).len() >= children - 1, "{sets:?}");
    }
}

#[test]
fn join_without_fan_out_and_a_few_lookups_are_not_grouped() {
    assert_eq!(chosen(&tree(&[0], false), &[(1e3, 1e3), (1e3, 1e3)]), []);
    assert_eq!(chosen(&tree(&[0], false), &[(1e3, 2.0), (1e5, 1e5)]), []);
}

#[test]
fn grouping_that_hardly_shrinks_pays_if_few_of_the_final_groups_are_wanted() {
    let (by_parent, rows) = (grouped_by(tree(&[0], false), id(0)), [(1e5, 1e5), (1.2e3, 1.2e3)]);
    assert_eq!(chosen_for(1.0, &by_parent, &rows), []);
    assert_eq!(chosen_for(0.01, &by_parent, &rows), [(set(&[1]), false)]);
    assert_eq!(chosen_for(0.01, &grouped_by(tree(&[0], false), parent(0)), &rows), []);
}

#[test]
fn selective_filter_reduces_the_left_joined_children() {
    let sets = chosen(&grouped_by(tree(&[0, 0], true), id(0)), &[(1e3, 5.0), (1e6, 1e6), (1e6, 1e6)]);
    assert!(!sets.is_empty() && sets.iter().all(|&(inputs, is_reduced)| is_reduced || inputs.contains(0)), "{sets:?}");
}

#[test]
fn left_joins_go_together_only_along_an_equality() {
    let mut block = tree(&[0, 1, 0], true);
    assert!(block.can_join_first(set(&[1, 2])) && block.can_join_first(set(&[0, 3])));
    assert!(!block.can_join_first(set(&[1, 3])) && !block.can_join_first(set(&[0, 2])));
    block.conditions[1].is_equality = false;
    assert!(!block.can_join_first(set(&[1, 2])) && block.can_join_first(set(&[0, 1, 2])));
}

#[test]
fn key_whose_equal_values_differ_may_only_be_joined_on() {
    let mut block = tree(&[0], false);
    block.columns[parent(1)].is_exact = false;
    assert_eq!(block.keys(set(&[1]), &|_| false), Some(vec![parent(1)]));
    assert_eq!(grouped_by(block, parent(1)).keys(set(&[1]), &|_| false), None);
}

#[test]
fn children_and_grandchildren_are_counted_alone() {
    let block = counting_distinct(grouped_by(tree(&[0, 0, 2], true), id(0)), &[id(1), id(2), id(3), parent(3)]);
    let plan = plan(&block, &[&[1], &[3], &[2, 3]]);
    let count = |inputs, is_summed, is_plain| DistinctCount { place: Some(set(inputs)), is_summed, is_plain };
    let expected =
        [count(&[1], false, true), count(&[2, 3], false, true), count(&[3], true, true), count(&[3], true, false)];
    assert_eq!(plan.counts, expected);
    assert!(plan.has_one_row_per_group(&block));
}

#[test]
fn counts_are_not_added_up_if_a_sibling_repeats_them() {
    let block = counting_distinct(grouped_by(tree(&[0, 0], false), parent(0)), &[id(1)]);
    assert!(plan(&block, &[&[1], &[2]]).counts[0].is_summed);
    let repeated = plan(&block, &[&[1]]);
    assert_eq!((repeated.counts[0], repeated.groupings[0].keys.len()), (DistinctCount::default(), 2));
    assert!(!repeated.has_one_row_per_group(&block));
}

#[test]
fn dependencies_follow_keys_and_equalities_but_not_nulls() {
    let (inner, mut left) = (tree(&[0], false), tree(&[0], true));
    assert!(inner.determine(&[id(1)], parent(0)) && !inner.determine(&[id(0)], id(1)));
    // All parents without a child have the same NULL.
    assert!(left.determine(&[id(1)], parent(1)) && !left.determine(&[id(1)], id(0)));
    left.columns[id(1)].is_not_null = false;
    assert!(!left.determine(&[id(1)], parent(1)));
}
