//! Skip scans: for the first rows of each key, and for a condition on a later column of an index.
//!
//! The prefix may have more columns than the query has keys. The first row for each `(a, b)` is among them the first for
//! each `b`.

use super::demand::Demand;
use super::index_search::{IndexSearch, Values};
use crate::executor::{Operator, Skipping, Tail};
use crate::pg::optimizer::{Path, PathKeys};
use crate::pg::orders::{SortKey, TopRows};
use crate::stats::catalog;
use pgrx::pg_sys::CmdType;

/// A key takes about as long to find as this many rows take to read.
const ROWS_PER_SEARCH: f64 = 50.0;

/// It stops jumping only after this many times the expected keys.
const UNLUCKY_KEYS: f64 = 3.0;

/// So few that the tests see it stop.
const FORCED_MOST_KEYS: f64 = 4.0;

/// A scan in either direction will do.
const EITHER: &[&[bool]] = &[&[false], &[true]];

/// One scan of the index for each of `directions`, which are true for backward.
fn path(search: &IndexSearch, columns: usize, rows: u32, tail: Tail, directions: &[bool]) -> Option<Path> {
    let (table, model) = (search.costing.table, search.costing.model);
    let is_read_from_row = tail == Tail::Nothing || search.index.key_column(columns)?.column > 0;
    // Two scans would share one subplan, and only the first would learn that its parameters have changed.
    let shares_subplan = directions.len() > 1 && table.filters.iter().any(|it| it.expression().has_subplan());
    if !is_read_from_row || shares_subplan || (0..columns).all(|at| search.values(at) == Values::One) {
        return None;
    }
    let searches = search.searches(columns)?;
    let per_key = searches.scan.rows / searches.keys;
    let tail_column = || search.index.expression(columns as i16 + 1);
    let wanted = match tail {
        _ if rows == 0 => per_key,
        Tail::Nothing => f64::from(rows),
        Tail::Nulls => 1.0 + per_key * catalog::null_fraction(table.root, tail_column()?).get(),
        Tail::Ties => f64::from(rows) + 1.0 + per_key * catalog::self_join_selectivity(table.root, tail_column()?),
    };
    let most_keys = match super::are_forced() {
        _ if !search.can_read_ranges(columns) => f64::MAX,
        true => FORCED_MOST_KEYS,
        false => (UNLUCKY_KEYS * searches.keys).max(searches.index.entries / ROWS_PER_SEARCH),
    };
    let scans: Vec<Path> = directions.iter().map(|&is_backward| search.scan(columns, is_backward)).collect();
    let order = match directions {
        &[is_backward] => table.root.index_order(search.index, is_backward),
        _ => PathKeys::NONE,
    };
    let skipping = Skipping { columns, rows, tail, most_keys: most_keys as u32 };
    let path = Operator::SkipScan(skipping).path(table.rel, &scans, order);
    let (count, cost) = (scans.len() as f64, searches.skip_scan(model, wanted.max(1.0), scans.len() as f64));
    for &part in scans.iter().chain([&path]) {
        let share = if part == path { 1.0 } else { 1.0 / count };
        part.set_cost(cost.startup * share, cost.total * share);
        part.set_rows(searches.keys * wanted.min(per_key) * count * share);
    }
    Some(path)
}

/// Backward only if that gives an order which is of use.
fn paths(search: &IndexSearch, columns: usize, rows: u32, tail: Tail, choices: &[&[bool]]) -> Vec<Path> {
    let is_of_use = |at: usize| at == 0 || !search.costing.table.root.index_order(search.index, true).is_none();
    let useful = choices.iter().enumerate().filter(|&(at, _)| is_of_use(at));
    useful.filter_map(|(_, directions)| path(search, columns, rows, tail, directions)).collect()
}

/// The leading columns that it takes to hold all these keys.
fn covering(search: &IndexSearch, keys: &[SortKey]) -> Option<usize> {
    keys.iter().try_fold(0, |columns, key| Some(search.place(key)?.max(columns.max(1) - 1) + 1))
}

fn first_rows(search: &IndexSearch, wanted: &TopRows) -> Option<Vec<Path>> {
    let least = covering(search, &wanted.partition)?;
    let is_fixed = |key: &SortKey| search.place(key).is_some_and(|at| at < least);
    let order: Vec<SortKey> = wanted.order.iter().copied().filter(|key| !is_fixed(key)).collect();
    let Some(first) = order.first() else {
        return (!wanted.with_ties).then(|| paths(search, least, wanted.rows, Tail::Nothing, EITHER));
    };
    let columns = search.place(first)?;
    let (count, is_backward) = search.ordered_keys(columns, &order)?;
    let tail = if wanted.with_ties || count < order.len() { Tail::Ties } else { Tail::Nothing };
    Some(paths(search, columns, wanted.rows, tail, &[&[is_backward]]))
}

fn extremes(search: &IndexSearch, keys: &[SortKey], orders: &[SortKey]) -> Option<Vec<Path>> {
    let columns = covering(search, keys)?.max(covering(search, orders)?.saturating_sub(1));
    let needs = |is_backward| orders.iter().any(|order| search.is_backward_for(columns, order) == Some(is_backward));
    let directions: Vec<bool> = [false, true].into_iter().filter(|&is_backward| needs(is_backward)).collect();
    Some(match directions[..] {
        [] => paths(search, columns, 1, Tail::Nothing, EITHER),
        _ => paths(search, columns, 1, Tail::Nulls, &[&directions]),
    })
}

pub(super) fn for_first_rows(search: &IndexSearch, demand: &Demand) -> Vec<Path> {
    match demand {
        Demand::First(wanted) => first_rows(search, wanted),
        Demand::Extremes { keys, orders } => extremes(search, keys, orders),
    }
    .unwrap_or_default()
}

/// All rows, if a column with a condition comes after one that may have any value.
pub(super) fn for_later_column(search: &IndexSearch) -> Vec<Path> {
    let root = search.costing.table.root;
    let locks_rows = root.query().commandType != CmdType::CMD_SELECT || !root.rowMarks.is_null();
    let is_after_gap = |&at: &usize| (0..at).any(|before| search.values(before) == Values::Any);
    let later = search.all_clauses().into_iter().map(|used| used.indexcol as usize).find(is_after_gap);
    later.filter(|_| !locks_rows).map_or_else(Vec::new, |columns| paths(search, columns, 0, Tail::Nothing, EITHER))
}
