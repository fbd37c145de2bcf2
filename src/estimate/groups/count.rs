//! Counts groups on the samples. Keys whose tables one sample leads to are counted together, so that their
//! correlation shows; the rest are taken to be independent of those.

use super::keys;
use crate::estimate::InnerBlocks;
use crate::pg::nodes::Node;
use crate::pg::optimizer::Root;
use crate::sampling::{Budget, Joined};
use crate::stats::{catalog, privacy};
use cardinal_core::estimate::{Sources, groups};

/// A sample that keeps this fraction of a table's rows is taken to keep all of a key's values.
const NEARLY_ALL: f64 = 0.99;

pub struct GroupCount {
    /// The groups of the keys below. Keys of tables without a sample are left to the server.
    pub groups: f64,
    /// Each key with its own number of values.
    pub keys: Vec<(Node, f64)>,
    pub source: Sources,
}

/// A view may show an expression and hide the columns that it reads, so those never stand in for it.
fn as_columns(root: Root, key: Node) -> impl Iterator<Item = Node> {
    let is_open = move |index: usize| root.rel(index).is_some_and(|rel| !privacy::may_hide_columns(root, rel));
    key.columns().into_iter().filter(move |var| is_open(var.varno as usize)).map(|var| var.as_node())
}

/// The groups of keys that one sample covers, and each key's own values.
fn on_sample(root: Root, joined: &Joined, keys: &[Node], rows: f64, budget: Budget) -> Option<(f64, Vec<f64>)> {
    /// A sample that stands for a smaller part of the rows has missed them, and says nothing of their groups.
    const MIN_COVERAGE: f64 = 0.001;
    // That of a lateral relation stands for one call.
    if joined.total() < MIN_COVERAGE * rows && !root.hasLateralRTEs {
        return None;
    }
    let table = &joined.table;
    let own = |key: &Node| key.column().filter(|var| var.varno as u32 == table.rel.relid).map(|var| var.varattno);
    let counted = keys.iter().map(own).collect::<Option<Vec<_>>>().and_then(|columns| table.counted_values(&columns));
    // A key with nearly as many values as rows gains values as the table grows.
    let counted = counted.map(|(values, rows)| values * (1.0 + (table.growth - 1.0) * values / rows));
    let by_sketch = || {
        let [key] = keys else { return None };
        Some(table.distinct(own(key)?)? + f64::from(catalog::null_fraction(root, *key).get() > 0.0))
    };
    let counted = counted.or_else(by_sketch);
    let keeps_all =
        || joined.rows.len() == table.sample_rows() && rows.min(joined.total()) >= NEARLY_ALL * table.rows();
    if let Some(values) = counted.filter(|_| keys.len() == 1 && joined.counts.iter().all(|&n| n >= 1.0) && keeps_all())
    {
        return Some((values, vec![values]));
    }
    let grouped = joined.groups(keys, rows, true, budget)?;
    let by_catalog = if grouped.is_sound { f64::MAX } else { root.stock_groups(keys, rows) };
    let tally = &grouped.tally;
    let groups = counted.map_or_else(|| tally.count().total(), |values| tally.count_among(values, table.rows()));
    let groups = groups.min(by_catalog);
    Some((groups, if keys.len() > 1 { grouped.apart } else { vec![groups] }))
}

/// The groups among a block's `rows` rows.
pub fn groups(blocks: &dyn InnerBlocks, root: Root, keys: &[Node], rows: f64, budget: Budget) -> Option<GroupCount> {
    if keys.iter().any(|key| key.returns_set() || key.is_volatile()) {
        return None;
    }
    // What cannot be run has at most as many values as the columns that it reads.
    let runnable = |&key: &Node| if key.pure_inputs().is_some() { vec![key] } else { as_columns(root, key).collect() };
    let (keys, determined) = keys::essential(root, keys);
    let mut counted = GroupCount {
        groups: 1.0,
        keys: determined.into_iter().map(|key| (key, 1.0)).collect(),
        source: Sources::default(),
    };
    if keys.is_empty() {
        return Some(GroupCount { source: Sources::CATALOG, ..counted });
    }
    if let [key] = keys[..]
        && keys::identifies_joined_rows(root, key)
    {
        counted.keys.push((key, rows));
        return Some(GroupCount { groups: rows, source: Sources::UNIQUE_KEY, ..counted });
    }
    let stand_ins: Vec<Node> = keys.iter().map(|&key| keys::referring(root, key)).collect();
    let written = |counted: Node| stand_ins.iter().position(|&it| it == counted).map_or(counted, |at| keys[at]);
    let mut open: Vec<Node> = stand_ins.iter().flat_map(runnable).filter(|&key| !key.columns().is_empty()).collect();
    let mut parts = Vec::new();
    while !open.is_empty() {
        let wanted: Vec<u32> = open.iter().flat_map(|&key| key.columns()).map(|var| var.varno as u32).collect();
        let joined = blocks.block_sample(root, &wanted, true, budget);
        let Some(joined) = joined.filter(|joined| wanted.iter().any(|&index| joined.covers(index))) else { break };
        let is_covered = |key: &Node| key.columns().iter().all(|var| joined.covers(var.varno as u32));
        let splits = |key: &Node| !is_covered(key) && as_columns(root, *key).any(|column| is_covered(&column));
        let whole =
            open.into_iter().flat_map(|key| if splits(&key) { as_columns(root, key).collect() } else { vec![key] });
        let covered: Vec<Node>;
        (covered, open) = whole.partition(is_covered);
        if covered.is_empty() {
            break;
        }
        if let Some((groups, apart)) = on_sample(root, &joined, &covered, rows, budget) {
            parts.push(groups);
            counted.keys.extend(covered.into_iter().map(written).zip(apart));
            counted.source |= joined.table.source;
        }
    }
    counted.groups = groups::combined(&parts, rows);
    (!parts.is_empty()).then_some(counted)
}
