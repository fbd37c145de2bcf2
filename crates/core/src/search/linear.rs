//! Linearized search (Neumann and Radke, 2018): put the inputs in a good order, then find the best bushy tree in
//! which every subtree is a stretch of that order.
//!
//! The order comes from IKKBZ, which minimises the sum of intermediate sizes of a left-deep plan on a tree-shaped
//! graph.

use super::exact::Nodes;
use super::{EntryId, Memo};

/// IKKBZ is run from this many starting points, the smallest inputs; a large one rarely leads the best order.
const STARTS: usize = 16;
/// Sizes are held below this, so that the product of any two is finite.
const MAX_GROWTH: f64 = 1e150;
/// And above this, so that it is not zero.
const MIN_GROWTH: f64 = 1e-150;

/// Inputs that follow each other, with the factor by which they grow one row and the rows that they produce for it.
#[derive(Clone)]
struct Run {
    nodes: Vec<usize>,
    growth: f64,
    cost: f64,
}

impl Run {
    /// Runs are best taken in ascending rank.
    fn rank(&self) -> f64 {
        (self.growth - 1.0) / self.cost
    }

    fn append(&mut self, next: Run) {
        self.cost = (self.cost + self.growth * next.cost).min(MAX_GROWTH);
        self.growth = (self.growth * next.growth).clamp(MIN_GROWTH, MAX_GROWTH);
        self.nodes.extend(next.nodes);
    }
}

/// Per node, its neighbours in the spanning tree of the most selective joins, with the selectivity.
fn spanning_tree(memo: &mut Memo, nodes: &Nodes, rows: &[f64]) -> Vec<Vec<(usize, f64)>> {
    let mut joins = Vec::new();
    for (a, neighbours) in nodes.neighbours.iter().enumerate() {
        for b in neighbours.iter().filter(|&b| b > a) {
            // A pair that cannot be joined on its own is taken to keep the larger input's size.
            let joined = memo.rows_of_join(nodes.entries[a], nodes.entries[b]).unwrap_or(rows[a].max(rows[b]));
            joins.push((joined / (rows[a] * rows[b]), [a, b]));
        }
    }
    joins.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut group: Vec<usize> = (0..rows.len()).collect();
    let mut tree = vec![Vec::new(); rows.len()];
    for (selectivity, [a, b]) in joins {
        let (from, to) = (group[a], group[b]);
        if from != to {
            for member in &mut group {
                if *member == from {
                    *member = to;
                }
            }
            tree[a].push((b, selectivity));
            tree[b].push((a, selectivity));
        }
    }
    tree
}

/// The best order of the subtree at `node`, as runs of ascending rank.
fn runs(tree: &[Vec<(usize, f64)>], rows: &[f64], node: usize, parent: usize, selectivity: f64) -> Vec<Run> {
    let children = tree[node].iter().filter(|(child, _)| *child != parent);
    let mut below: Vec<Run> =
        children.flat_map(|&(child, selectivity)| runs(tree, rows, child, node, selectivity)).collect();
    below.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
    let growth = (rows[node] * selectivity).max(crate::TINY);
    let mut head = Run { nodes: vec![node], growth, cost: growth };
    // What would rather come before this node cannot, so it follows at once.
    let mut below = below.into_iter().peekable();
    while let Some(next) = below.next_if(|next| next.rank() < head.rank()) {
        head.append(next);
    }
    std::iter::once(head).chain(below).collect()
}

pub(super) fn ikkbz_order(memo: &mut Memo, nodes: &Nodes) -> Vec<usize> {
    let rows: Vec<f64> = nodes.entries.iter().map(|&entry| memo.entry(entry).rows).collect();
    let tree = spanning_tree(memo, nodes, &rows);
    let mut starts: Vec<usize> = (0..rows.len()).collect();
    starts.sort_by(|&a, &b| rows[a].total_cmp(&rows[b]));
    let whole = |&start: &usize| {
        runs(&tree, &rows, start, start, 1.0).into_iter().reduce(|mut all, next| {
            all.append(next);
            all
        })
    };
    starts
        .iter()
        .take(STARTS)
        .filter_map(whole)
        .min_by(|a, b| a.cost.total_cmp(&b.cost))
        .map_or_else(Vec::new, |run| run.nodes)
}

/// The best tree over stretches of `order`. It gives up after `budget` joins, and takes what it used off the budget.
pub(super) fn search(
    memo: &mut Memo,
    nodes: &Nodes,
    order: &[usize],
    cross: bool,
    budget: &mut usize,
) -> Option<EntryId> {
    let count = order.len();
    // stretches[first][length - 1]
    let mut stretches: Vec<Vec<Option<EntryId>>> = order.iter().map(|&node| vec![Some(nodes.entries[node])]).collect();
    for length in 2..=count {
        for first in 0..=count - length {
            let mut best = None;
            for cut in 1..length {
                if let (Some(a), Some(b)) = (stretches[first][cut - 1], stretches[first + cut][length - cut - 1])
                    && (cross || memo.adjacent(a, b))
                {
                    *budget = budget.checked_sub(1)?;
                    best = memo.join(a, b).or(best);
                }
            }
            stretches[first].push(best);
        }
    }
    *stretches.first()?.get(nodes.entries.len() - 1)?
}
